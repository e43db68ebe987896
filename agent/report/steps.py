"""Finds the setpoint steps of a trend, and the peak and the undershoot of each.

Times count from the last sample before the step, so they can differ from a test's own by a sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.presentation.numbers import NOTHING, TimeUnit, figure, seconds
from agent.presentation.table import Row, Table
from agent.presentation.units import labelled
from agent.signals.noise import noise_in_motion
from agent.signals.peaks import find_prompt_swing
from agent.trends.trend import Trend

_MIN_SAMPLES, _SAMPLES_BEFORE, _MAX_STEPS = 12, 10, 12
_MIN_STEP_SIGMAS = 3.0
_PEAK_OF_STEP = (0.2, 2.5)


@dataclass(frozen=True)
class StepPoint:
    """Marks a peak or an undershoot on the trend."""

    time_s: float
    pv: float


@dataclass(frozen=True)
class Step:
    """Holds a setpoint step and the first swing of PV after it."""

    at_s: float
    size: float
    peak: StepPoint
    undershoot: StepPoint | None
    """None if PV was still falling back when the step ended."""


def steps_of(
    trend: Trend, phases: Sequence[tuple[float, str]], noise_sd: float = 0.0
) -> list[Step]:
    """Returns those of the largest steps after which PV turned back by more than its noise."""
    if trend.sp is None:
        return []
    starts = np.flatnonzero(np.diff(trend.sp)) + 1
    ends = np.append(starts[1:], len(trend.sp))[: len(starts)]
    is_held = ends - starts >= _MIN_SAMPLES
    starts, ends = starts[is_held], ends[is_held]
    sizes = trend.sp[starts] - trend.sp[starts - 1]
    # A new phase may bring a new gain, and with it a swing that is not this step's.
    breaks = np.searchsorted(trend.time_s, [at_s for at_s, _ in phases])
    noise_sd, found = max(noise_sd, noise_in_motion(trend.pv)), []
    for index in sorted(np.argsort(-np.abs(sizes), kind="stable")[:_MAX_STEPS].tolist()):
        start = int(starts[index])
        end = int(breaks[breaks > start + 2].min(initial=ends[index]))
        found.append(_step(trend, start, end, float(sizes[index]), noise_sd))
    return [step for step in found if step]


def _step(trend: Trend, start: int, end: int, size: float, noise_sd: float) -> Step | None:
    if end - start < _MIN_SAMPLES or abs(size) < _MIN_STEP_SIGMAS * noise_sd:
        return None
    at_s = float(trend.time_s[start - 1])
    before = float(trend.pv[max(start - _SAMPLES_BEFORE, 0) : start].mean())
    response = (trend.pv[start:end] - before) / size
    swing = find_prompt_swing(trend.time_s[start:end] - at_s, response, noise_sd / abs(size))
    if swing is None or not _PEAK_OF_STEP[0] < swing.peak < _PEAK_OF_STEP[1]:
        return None
    peak = StepPoint(at_s + swing.tp_s, before + size * swing.peak)
    undershoot = StepPoint(at_s + swing.tu_s, before + size * swing.undershoot)
    return Step(at_s, size, peak, undershoot if swing.complete else None)


def steps_table(steps: list[Step], unit: TimeUnit, pv_unit: str) -> Table | None:
    rows = [
        Row(
            unit.of(step.at_s),
            [f"{step.size:+.4g}", *_cells(step, step.peak), *_cells(step, step.undershoot)],
        )
        for step in steps
    ]
    headings = [
        "Setpoint step at",
        labelled("Size", pv_unit),
        labelled("PV at the peak", pv_unit),
        "Time to it",
        labelled("PV at the undershoot", pv_unit),
        "Time to it",
    ]
    return Table(headings, rows) if rows else None


def _cells(step: Step, point: StepPoint | None) -> list[str]:
    if point is None:
        return ["not reached", NOTHING]
    decimals = max(2 - int(np.floor(np.log10(abs(step.size)))), 0)
    return [figure(round(point.pv, decimals), 9), seconds(point.time_s - step.at_s)]
