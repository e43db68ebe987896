"""The setpoint overshoot rule (Shamsuzzoha and Skogestad, 2010)."""

import math
from dataclasses import dataclass

from agent.tuning.settings import Settings

VALID_OVERSHOOT = (0.10, 0.60)
BEST_OVERSHOOT = 0.30


@dataclass(frozen=True)
class Features:
    """What the rule needs from a P-only setpoint step."""

    kc0: float
    overshoot: float
    tp_s: float
    b: float


def estimated_final(peak: float, undershoot: float) -> float:
    """Where the response would settle, which spares the wait."""
    return 0.45 * (peak + undershoot)


def overshoot_of(peak: float, final: float) -> float:
    return (peak - final) / final if final > 0 else math.inf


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


def gain_for_best_overshoot(kc0: float, overshoot: float) -> float:
    """Kc0 x A hardly depends on the test gain, which tells the gain that overshoots by 30 %."""
    low, high = VALID_OVERSHOOT
    beyond_range = max(overshoot / high, 1.0)
    factor = gain_factor(min(max(overshoot, low), high)) / min(beyond_range, 2.0)
    return kc0 * factor / gain_factor(BEST_OVERSHOOT)
