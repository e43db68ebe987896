"""Finds the faults that a recording shows outright: an oscillation, saturation or a frozen PV.

It cannot tell a well-tuned loop from a sluggish one, so a loop without a finding is `unknown`.
"""

from collections.abc import Iterator

import numpy as np

from agent.analysis.overview import Overview, overview_of
from agent.analysis.sampling import stored_values
from agent.monitoring.findings import (
    Confidence,
    FindingKind,
    HealthFinding,
    HealthStatus,
    LoopHealth,
)
from agent.monitoring.recording import LoopRecording
from agent.presentation.numbers import figure
from agent.trends.trend import Trend

_MAX_SHARE_SATURATED = 0.05


def health_of(recording: LoopRecording) -> LoopHealth:
    """Returns what one loop's recording shows of its health."""
    good = np.isfinite(recording.pv + recording.op + (0 if recording.sp is None else recording.sp))
    if good.sum() < 2:
        return LoopHealth(recording.name, HealthStatus.UNKNOWN, {}, facts=recording.facts)
    time_s, sp = recording.time_s[good], None if recording.sp is None else recording.sp[good]
    trend = Trend(time_s - time_s[0], recording.pv[good], recording.op[good], sp)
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
    status = HealthStatus.POOR if findings else HealthStatus.UNKNOWN
    return LoopHealth(recording.name, status, metrics, findings, recording.notes, recording.facts)


def _findings(trend: Trend, overview: Overview, share_saturated: float) -> Iterator[HealthFinding]:
    if np.ptp(trend.op) and not np.ptp(trend.pv):
        yield HealthFinding(
            FindingKind.FROZEN,
            f"PV stays at {figure(trend.pv[0])} while the output moves.",
            "Check the transmitter, and that the right column was exported.",
            Confidence.MEDIUM,
            0.5,
        )
    if share_saturated > _MAX_SHARE_SATURATED:
        yield HealthFinding(
            FindingKind.SATURATED,
            f"The output is at a limit for {share_saturated:.0%} of the time.",
            "Check the valve's size, the output's limits and the load. No tuning cures this.",
            Confidence.MEDIUM,
            0.5,
        )
    if cycle := overview.oscillation:
        yield HealthFinding(
            FindingKind.OSCILLATION,
            f"PV oscillates by {figure(cycle.amplitude, 2)} either way, with a period of "
            f"{figure(cycle.period_s)} s.",
            "Put the loop in manual for a few periods. If PV still oscillates, the cause is "
            "outside the loop; if not, it is the tuning or the valve.",
            Confidence.MEDIUM,
            0.5,
        )
    if overview.stiction:
        yield HealthFinding(
            FindingKind.STICTION,
            "Stiction is suspected: the loop moves in square or saw-toothed waves.",
            "Have the valve and its positioner checked before tuning.",
            Confidence.MEDIUM,
            0.5,
        )
