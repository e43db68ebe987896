"""Chooses the windows of a recording that the tests look at: unbroken, in auto, and at its pace."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.monitoring.availability import Availability
from agent.monitoring.even_samples import EvenSamples, long_runs, runs_of
from agent.monitoring.indices.controller import fit_controller
from agent.monitoring.indices.signals import LoopSignals
from agent.monitoring.indices.spectrum import strongest_peak

MIN_POINTS, MAX_POINTS = 200, 4500
"""The lengths that the diagnosis is calibrated for."""
_MAX_WINDOWS = 4
# Shorter runs of bad values are bridged, and shorter ones at a limit are part of how a loop swings.
_MIN_BAD_RUN, _MIN_SATURATED_RUN = 6, 100
_POINTS_PER_PERIOD, _POINTS_PER_TI = 48, 24
# A part of a window holds a transient if a signal ranges this much further than in most parts.
_PARTS, _OVER_THE_USUAL_RANGE = 24, 2.0


@dataclass(frozen=True)
class AutoWindow:
    """Holds evenly spaced points of a loop in auto, each the mean of `group` samples."""

    rows: slice
    group: int
    pv: Array
    op: Array
    sp: Array | None


def windows_of(samples: EvenSamples, state: Availability) -> list[AutoWindow]:
    """Returns a few windows in the order of time. They include the last and the most upset."""
    is_out = (
        long_runs(state.missing | state.spiked, _MIN_BAD_RUN)
        | long_runs(state.saturated, _MIN_SATURATED_RUN)
        | state.dead
        | state.frozen
        | state.manual
        | state.idle
    )
    edges = np.flatnonzero(samples.follows_a_gap | np.diff(is_out, prepend=False))
    stretches = [
        slice(start, end)
        for start, end in zip(edges.tolist(), [*edges[1:].tolist(), len(is_out)], strict=True)
        if end - start >= MIN_POINTS and not is_out[start]
    ]
    if not stretches:
        return []
    group = _samples_per_point(_window(state, max(stretches, key=_length), 1))
    windows = [each for rows in stretches for each in _cut(state, rows, group)]
    longest = max((_length(each.rows) for each in windows), default=0)
    # Short stretches say little of a loop that has long ones.
    windows = [each for each in windows if _length(each.rows) >= longest / 4]
    if len(windows) <= _MAX_WINDOWS:
        return windows
    chosen = {*np.linspace(0, len(windows) - 1, _MAX_WINDOWS - 1).round().astype(int).tolist()}
    chosen.add(int(np.argmax([_upset(each) for each in windows])))
    return [windows[index] for index in sorted(chosen)]


def between_transients(window: AutoWindow, state: Availability) -> AutoWindow | None:
    """Returns the longest part with no setpoint step or large load to hide a small cycle."""
    points = len(window.pv) // _PARTS
    is_usual = np.ones(_PARTS, dtype=np.bool_)
    for values in (window.pv, window.op):
        ranges = np.ptp(values[: points * _PARTS].reshape(_PARTS, points), axis=1)
        is_usual &= ranges <= _OVER_THE_USUAL_RANGE * np.median(ranges)
    runs = runs_of(is_usual)
    if is_usual.all() or np.diff(runs).max(initial=0) * points < MIN_POINTS:
        return None
    first, last = window.rows.start + runs[np.diff(runs).argmax()] * points * window.group
    part = _window(state, slice(int(first), int(last)), window.group)
    return part if np.ptp(part.pv) and np.ptp(part.op) else None


def thinned(window: AutoWindow, state: Availability, factor: float) -> AutoWindow | None:
    """Returns the window with fewer points by up to a factor, if it can spare half of them."""
    whole = min(int(factor), len(window.pv) // MIN_POINTS)
    return _window(state, window.rows, window.group * whole) if whole > 1 else None


def _length(rows: slice) -> int:
    return int(rows.stop - rows.start)


def _upset(window: AutoWindow) -> float:
    """Returns the error's usual size, which a setpoint step or one load hardly raises."""
    error = window.pv - (np.median(window.pv) if window.sp is None else window.sp)
    return float(np.median(np.abs(error)))


def _window(state: Availability, rows: slice, group: int) -> AutoWindow:
    rows = slice(rows.start + _length(rows) % group, rows.stop)

    def means(values: Array) -> Array:
        return np.asarray(values[rows].reshape(-1, group).mean(axis=1))

    sp = None if state.sp is None else means(state.sp)
    return AutoWindow(rows, group, means(state.pv), means(state.op), sp)


def _samples_per_point(whole: AutoWindow) -> int:
    """Returns how far a long stretch can be thinned and still show its cycle, or else its reset."""
    if len(whole.pv) <= MAX_POINTS:
        return 1
    signals = LoopSignals.of(whole.pv, whole.op, whole.sp)
    peak = strongest_peak(signals)
    if peak.is_clear:
        group = peak.period_samples / _POINTS_PER_PERIOD
    else:
        ti_samples = fit_controller(signals, peak.period_samples).ti_samples
        group = min(ti_samples, peak.period_samples) / _POINTS_PER_TI
    return max(min(int(group), math.ceil(len(whole.pv) / MAX_POINTS)), 1)


def _cut(state: Availability, rows: slice, group: int) -> Iterator[AutoWindow]:
    group = min(group, _length(rows) // MIN_POINTS)
    parts = math.ceil(_length(rows) / group / MAX_POINTS)
    edges = np.linspace(rows.start, rows.stop, parts + 1).astype(int).tolist()
    for start, end in itertools.pairwise(edges):
        window = _window(state, slice(start, end), group)
        if np.ptp(window.pv) and np.ptp(window.op) and not state.is_unreliable(window.rows):
            yield window
