"""Finds the setpoint steps of a trend, and the peak and the undershoot of each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.presentation.numbers import NOTHING, TimeUnit, figure, seconds
from agent.presentation.table import Row, Table
from agent.signals.noise import noise_in_motion
from agent.signals.peaks import find_swing
from agent.trends.trend import Trend

_LEAST_SAMPLES, _SAMPLES_BEFORE, _MOST_STEPS = 12, 10, 12
# In noise, for the step, and as a share of the step, for the peak.
_LEAST_STEP, _PEAKS = 3.0, (0.2, 2.5)
# A peak comes within this many times the rise to this share. A later one is the load's doing.
_LATEST_PEAK, _RISEN = 3.5, 0.7


@dataclass(frozen=True)
class StepPoint:
    time_s: float
    pv: float


@dataclass(frozen=True)
class Step:
    at_s: float
    size: float
    peak: StepPoint
    undershoot: StepPoint | None
    """None if PV was still falling back when the step ended."""


def steps_of(
    trend: Trend, phases: Sequence[tuple[float, str]], noise_sd: float = 0.0
) -> list[Step]:
    """Those of the largest steps after which PV turned back by more than its noise."""
    if trend.sp is None:
        return []
    starts = np.flatnonzero(np.diff(trend.sp)) + 1
    ends = np.append(starts[1:], len(trend.sp))[: len(starts)]
    is_held = ends - starts >= _LEAST_SAMPLES
    starts, ends = starts[is_held], ends[is_held]
    sizes = trend.sp[starts] - trend.sp[starts - 1]
    # A new phase may bring a new gain, and with it a swing that is not this step's.
    breaks = np.searchsorted(trend.time_s, [at_s for at_s, _ in phases])
    noise_sd, found = max(noise_sd, noise_in_motion(trend.pv)), []
    for index in sorted(np.argsort(-np.abs(sizes), kind="stable")[:_MOST_STEPS].tolist()):
        start = int(starts[index])
        end = int(breaks[breaks > start + 2].min(initial=ends[index]))
        found.append(_step(trend, start, end, float(sizes[index]), noise_sd))
    return [step for step in found if step]


def _step(trend: Trend, start: int, end: int, size: float, noise_sd: float) -> Step | None:
    if end - start < _LEAST_SAMPLES or abs(size) < _LEAST_STEP * noise_sd:
        return None
    at_s = float(trend.time_s[start - 1])
    before = float(trend.pv[max(start - _SAMPLES_BEFORE, 0) : start].mean())
    response = (trend.pv[start:end] - before) / size
    since_s = trend.time_s[start:end] - at_s
    risen_s = since_s[np.argmax(response >= _RISEN * np.percentile(response, 90))]
    in_swing = since_s <= 3 * _LATEST_PEAK * risen_s
    swing = find_swing(since_s[in_swing], response[in_swing], noise_sd / abs(size))
    if (
        swing is None
        or swing.tp_s > _LATEST_PEAK * risen_s
        or not _PEAKS[0] < swing.peak < _PEAKS[1]
    ):
        return None
    peak = StepPoint(at_s + swing.tp_s, before + size * swing.peak)
    undershoot = StepPoint(at_s + swing.tu_s, before + size * swing.undershoot)
    return Step(at_s, size, peak, undershoot if swing.complete else None)


def steps_table(steps: list[Step], unit: TimeUnit) -> Table | None:
    rows = [
        Row(
            unit.of(step.at_s),
            [f"{step.size:+.4g}", *_cells(step, step.peak), *_cells(step, step.undershoot)],
        )
        for step in steps
    ]
    headings = [
        "Setpoint step at",
        "Size",
        "PV at the peak",
        "Time to it",
        "PV at the undershoot",
        "Time to it",
    ]
    return Table(headings, rows) if rows else None


def _cells(step: Step, point: StepPoint | None) -> list[str]:
    if point is None:
        return ["not reached", NOTHING]
    decimals = max(2 - int(np.floor(np.log10(abs(step.size)))), 0)
    return [figure(round(point.pv, decimals), 9), seconds(point.time_s - step.at_s)]
