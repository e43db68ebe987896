"""Finds the faults that a recording shows outright: an oscillation, saturation or a frozen PV.

It cannot tell a well-tuned loop from a sluggish one, so a loop without a finding is `unknown`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from agent.analysis.overview import Overview, overview_of
from agent.analysis.sampling import stored_values
from agent.presentation.numbers import figure
from agent.trends.trend import Trend

_MAX_SHARE_SATURATED = 0.05


@dataclass(frozen=True)
class HealthFinding:
    """Names a fault, with its evidence and the next step."""

    kind: Literal["frozen", "saturated", "oscillation", "stiction"]
    message: str
    advice: str


@dataclass(frozen=True)
class LoopHealth:
    """Holds a loop's findings, and the figures behind them."""

    loop: str
    status: Literal["poor", "unknown"]
    metrics: dict[str, float]
    findings: tuple[HealthFinding, ...]


def health_of(trend: Trend, name: str) -> LoopHealth:
    """Returns what one loop's recording shows of its health."""
    overview, duration_s = overview_of(*stored_values(trend, None)), float(trend.time_s[-1])
    saturated_s = overview.saturation.duration_s if overview.saturation else 0.0
    metrics = {
        "duration_s": duration_s,
        "pv_sd": float(trend.pv.std()),
        "op_travel_per_h": float(np.abs(np.diff(trend.op)).sum()) * 3600 / duration_s,
        "share_saturated": min(saturated_s / duration_s, 1.0),
    }
    if cycle := overview.oscillation:
        metrics |= {"period_s": cycle.period_s, "amplitude": cycle.amplitude}
    findings = tuple(_findings(trend, overview, metrics["share_saturated"]))
    return LoopHealth(name, "poor" if findings else "unknown", metrics, findings)


def _findings(trend: Trend, overview: Overview, share_saturated: float) -> Iterator[HealthFinding]:
    if np.ptp(trend.op) and not np.ptp(trend.pv):
        yield HealthFinding(
            "frozen",
            f"PV stays at {figure(trend.pv[0])} while the output moves.",
            "Check the transmitter, and that the right column was exported.",
        )
    if share_saturated > _MAX_SHARE_SATURATED:
        yield HealthFinding(
            "saturated",
            f"The output is at a limit for {share_saturated:.0%} of the time.",
            "Check the valve's size, the output's limits and the load. No tuning cures this.",
        )
    if cycle := overview.oscillation:
        yield HealthFinding(
            "oscillation",
            f"PV oscillates by {figure(cycle.amplitude, 2)} either way, with a period of "
            f"{figure(cycle.period_s)} s.",
            "Put the loop in manual for a few periods. If PV still oscillates, the cause is "
            "outside the loop; if not, it is the tuning or the valve.",
        )
    if overview.stiction:
        yield HealthFinding(
            "stiction",
            "Stiction is suspected: the loop moves in square or saw-toothed waves.",
            "Have the valve and its positioner checked before tuning.",
        )
