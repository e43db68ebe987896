"""Implements the setpoint overshoot rule, for one P-only setpoint step.

Source: M. Shamsuzzoha and S. Skogestad, "The setpoint overshoot method" (2010).

The rule estimates the final value from the peak and the undershoot. With a strong lead, its Ti can
be far from what the settled value would give.
"""

import math

from agent.core.features import (
    AnyFeatures,
    Features,
    PdFeatures,
)
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Controller, Request
from agent.lti.model import Model
from agent.lti.settings import Settings, from_series
from agent.tuning.rules.base import RuleResult, needs_derivative_action

VALID_OVERSHOOT = (0.10, 0.60)


def overshoot_rule(features: AnyFeatures, model: Model | None, request: Request) -> RuleResult:
    """Returns the PI settings for a P-only step, or the PID settings for a PD step."""
    assert isinstance(features, Features)
    if request.controller is Controller.PI:
        p_only = features.p_only if isinstance(features, PdFeatures) else features
        if p_only is None:
            raise needs_derivative_action()
        return RuleResult(pi_settings(p_only, request.detune))
    if not isinstance(features, PdFeatures):
        raise Stop(
            Reason.WRONG_RULE,
            "the overshoot rule needs a PD test for PID settings, and this run has no usable one.",
            f"Use {Option('rule', 'simc')}, or test again with {Option('method', 'overshoot')} "
            f"and {Option('controller', 'pid')}.",
        )
    return RuleResult(pid_settings(features, request.detune))


def gain_factor(overshoot: float) -> float:
    """Returns the paper's A, the ratio of Kc to the test's gain."""
    return 1.152 * overshoot**2 - 1.607 * overshoot + 1.0


def pi_settings(features: Features, detune: float = 1.0) -> Settings:
    """Returns Kc = Kc0 A / F and Ti = min(0.86 A |b / (1 - b)| tp, 2.44 tp F), F the detuning."""
    factor = gain_factor(features.overshoot)
    b, tp_s = features.b, features.tp_s
    loop_gain = math.inf if b == 1 else abs(b / (1 - b))
    return Settings(
        kc=features.kc0 * factor / detune,
        ti_s=min(0.86 * factor * loop_gain * tp_s, 2.44 * tp_s * detune),
    )


def derivative_time_s(p_only_tp_s: float) -> float:
    """Returns the derivative time for the PD test."""
    return 0.27 * p_only_tp_s


def pid_settings(features: PdFeatures, detune: float = 1.0) -> Settings:
    """Applies the PI rule to the plant with the test's derivative action: a series PID."""
    pi = pi_settings(features, detune)
    return from_series(pi.kc, pi.ti_s, features.td_s)


def rough_model(features: Features) -> Model:
    """Returns the paper's FOPDT model of a step, written so that b = 1 gives an integrator."""
    lag_s = 0.86 * gain_factor(features.overshoot) * features.tp_s
    per_loop_gain = abs(1 - features.b) / features.b
    return Model((1 / features.kc0,), (lag_s, per_loop_gain), 0.305 * features.tp_s)


def gain_for_overshoot(kc0: float, overshoot: float, wanted: float) -> float:
    """Returns the gain for another overshoot, given that Kc0 A hardly depends on Kc0."""
    low, high = VALID_OVERSHOOT
    beyond_range = max(overshoot / high, 1.0)
    factor = gain_factor(min(max(overshoot, low), high)) / min(beyond_range, 2.0)
    return kc0 * factor / gain_factor(wanted)
