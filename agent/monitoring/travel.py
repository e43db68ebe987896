"""Measures the wear on a valve: its travel, its reversals, and the noise that causes them."""

import math

import numpy as np

from agent.lti.arrays import Array
from agent.monitoring.availability import Availability
from agent.monitoring.even_samples import EvenSamples
from agent.monitoring.findings import Confidence, FindingKind, HealthFinding
from agent.presentation.numbers import figure

# As shares of the output's range.
_REVERSAL_BAND, _MAX_TRAVEL_PER_SAMPLE = 0.005, 0.01
# A valve that follows noise turns at two of three samples; one that follows a load, at few.
_MIN_REVERSALS_PER_SAMPLE = 0.2


def travel_metrics(
    samples: EvenSamples, state: Availability, op_span: float | None
) -> dict[str, float]:
    """Returns figures for the time in auto. A slower log shows less travel and fewer reversals."""
    is_counted = (state.in_auto & ~samples.follows_a_gap)[1:] & state.in_auto[:-1]
    moves = np.diff(state.op)[is_counted]
    if len(moves) < 3:
        return {}
    hours = len(moves) * samples.step_s / 3600
    metrics = {"op_travel_per_h": float(np.abs(moves).sum()) / hours}
    if op_span:
        metrics["reversals_per_h"] = _reversals(moves, _REVERSAL_BAND * op_span) / hours
    return metrics


def _reversals(moves: Array, band: float) -> int:
    """Counts the turns of the output after which it goes back by more than the band."""
    moves = moves[moves != 0]
    is_a_turn = np.append(moves[:-1] * moves[1:] < 0, True)[: len(moves)]
    count, direction, extreme = 0, 0.0, 0.0
    for value in np.cumsum(moves)[is_a_turn].tolist():
        if (value - extreme) * direction > 0:
            extreme = value
        elif abs(value - extreme) > band:
            count += bool(direction)
            direction, extreme = math.copysign(1.0, value - extreme), value
    return count


def travel_finding(metrics: dict[str, float], op_span: float) -> HealthFinding | None:
    """Returns a finding if noise keeps the valve moving."""
    travel, reversals = (metrics.get(key, 0.0) for key in ("op_travel_per_h", "reversals_per_h"))
    hours = metrics["sample_s"] / 3600
    per_sample = travel * hours / op_span
    if per_sample <= _MAX_TRAVEL_PER_SAMPLE or reversals * hours < _MIN_REVERSALS_PER_SAMPLE:
        return None
    return HealthFinding(
        FindingKind.VALVE_TRAVEL,
        f"Noise moves the output by {figure(100 * per_sample, 2)} % at each sample. In an hour it "
        f"travels {figure(100 * travel / op_span)} % and reverses {figure(reversals)} times, which "
        "wears a valve.",
        "Filter PV, or lower the gain or the derivative time. On a heater it does no harm.",
        Confidence.HIGH,
        0.2 + 0.2 * (1 - _MAX_TRAVEL_PER_SAMPLE / per_sample),
        {"op_travel_per_h": travel, "reversals_per_h": reversals},
    )
