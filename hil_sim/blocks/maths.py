"""Holds the arithmetic that the blocks share: filters, limits and conversions of form."""

import math
from typing import NamedTuple

from hil_sim.blocks.base import Ideal


class SetpointPath(NamedTuple):
    """Rate-limits and filters the setpoint on its way to the algorithm, in % of range."""

    filter_s: float
    ramp_per_s: float | None
    ramped: float
    working: float

    def towards(self, sp: float, scan_s: float) -> "SetpointPath":
        max_change = self.ramp_per_s * scan_s if self.ramp_per_s else math.inf
        ramped = within(sp, self.ramped - max_change, self.ramped + max_change)
        working = lagged(self.working, ramped, self.filter_s, scan_s)
        return SetpointPath(self.filter_s, self.ramp_per_s, ramped, working)


def within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def lagged(state: float, target: float, lag_s: float, scan_s: float) -> float:
    return target + (state - target) * math.exp(-scan_s / lag_s) if lag_s > 0 else target


def four_sample_rate(values: tuple[float, ...], scan_s: float) -> float:
    """Computes IEC 61131-3's DERIVATIVE block. The newest value comes first."""
    return (3 * (values[0] - values[3]) + values[1] - values[2]) / (10 * scan_s)


def from_series(gain: float, ti_s: float, td_s: float) -> Ideal:
    if ti_s <= 0:
        return Ideal(gain, 0.0, td_s)
    return Ideal(gain * (1 + td_s / ti_s), ti_s + td_s, ti_s * td_s / (ti_s + td_s))


def to_series(settings: Ideal) -> tuple[float, float, float]:
    """Returns the series form. With Ti under 4 Td there is none, so Td = Ti / 4 is taken."""
    kc, ti_s, td_s = settings
    if not ti_s:
        return settings
    share = (1 + math.sqrt(max(1 - 4 * td_s / ti_s, 0.0))) / 2
    return kc * share, ti_s * share, ti_s * (1 - share)


def from_parallel(kp: float, ki_per_s: float, kd_s: float) -> Ideal:
    return Ideal(kp, kp / ki_per_s if ki_per_s else 0.0, kd_s / kp if kp else 0.0)


def to_parallel(settings: Ideal) -> tuple[float, float, float]:
    kc, ti_s, td_s = settings
    return kc, kc / ti_s if ti_s else 0.0, kc * td_s
