"""The setpoint overshoot rule (Shamsuzzoha and Skogestad, 2010)."""

import math

from agent.core.features import Features, PdFeatures
from agent.lti.model import Model
from agent.lti.settings import Settings, from_series

VALID_OVERSHOOT = (0.10, 0.60)


def gain_factor(overshoot: float) -> float:
    """The paper's A."""
    return 1.152 * overshoot**2 - 1.607 * overshoot + 1.0


def pi_settings(features: Features, detune: float = 1.0) -> Settings:
    factor = gain_factor(features.overshoot)
    b, tp_s = features.b, features.tp_s
    loop_gain = math.inf if b == 1 else abs(b / (1 - b))
    return Settings(
        kc=features.kc0 * factor / detune,
        ti_s=min(0.86 * factor * loop_gain * tp_s, 2.44 * tp_s * detune),
    )


def derivative_time_s(p_only_tp_s: float) -> float:
    """For the PD test."""
    return 0.27 * p_only_tp_s


def pid_settings(features: PdFeatures, detune: float = 1.0) -> Settings:
    """The PI rule for the plant with the test's derivative action, which makes a series PID."""
    pi = pi_settings(features, detune)
    return from_series(pi.kc, pi.ti_s, features.td_s)


def rough_model(features: Features) -> Model:
    """`k exp(-theta s) / (tau s + 1)`, written so that b = 1 gives an integrator."""
    lag_s = 0.86 * gain_factor(features.overshoot) * features.tp_s
    per_loop_gain = abs(1 - features.b) / features.b
    return Model((1 / features.kc0,), (lag_s, per_loop_gain), 0.305 * features.tp_s)


def gain_for_overshoot(kc0: float, overshoot: float, wanted: float) -> float:
    """Kc0 x A hardly depends on the test gain, which tells the gain for another overshoot."""
    low, high = VALID_OVERSHOOT
    beyond_range = max(overshoot / high, 1.0)
    factor = gain_factor(min(max(overshoot, low), high)) / min(beyond_range, 2.0)
    return kc0 * factor / gain_factor(wanted)
