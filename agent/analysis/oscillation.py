"""Finds an oscillation that goes on between the moves of a recording, and classifies its shape.

A linear loop oscillates as a sine wave. Valve stiction makes the wave square or triangular.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from agent.analysis.moves import Move
from agent.analysis.sampling import MIN_ROWS
from agent.core.recording import Oscillation
from agent.signals.oscillation import detrended, find_cycle, odd_harmonic_ratio
from agent.signals.smoothing import thin
from agent.trends.trend import Trend

_MAX_SPANS, _MAX_POINTS = 4, 4096
_MIN_AMPLITUDE_OF_PV_RANGE = 0.01
# A triangle's harmonics are 12 % of its fundamental, and a linear loop's under 2 %.
_STICTION_HARMONIC_RATIO = 0.05
_MIN_POINTS_FOR_SHAPE, _POINTS_FOR_SHAPE = 12, 40


def find_oscillation(
    trend: Trend, moves: list[Move], is_held: NDArray[np.bool_]
) -> Oscillation | None:
    """Returns the longest-lasting oscillation between the moves, or None if there is none."""
    min_amplitude = _MIN_AMPLITUDE_OF_PV_RANGE * np.ptp(trend.pv)
    found = (_oscillation_in(trend, rows, is_held) for rows in _windows(len(trend.pv), moves))
    large = [each for each in found if each and each.amplitude > min_amplitude]
    return max(large, key=lambda each: each.end_s - each.start_s, default=None)


def _windows(count: int, moves: list[Move]) -> Iterator[slice]:
    """Yields the longest spans between moves, and ever shorter ends of them for shorter periods."""
    starts, ends = [0, *(move.last for move in moves)], [*(move.first for move in moves), count]
    spans = sorted(zip(starts, ends, strict=True), key=lambda span: span[0] - span[1])
    for start, end in spans[:_MAX_SPANS]:
        lengths = [round(share * (end - start)) for share in (1.0, 0.8, 0.5)]
        lengths += [length for power in range(1, 6) if (length := (end - start) // 4**power) > 200]
        yield from (slice(end - length, end) for length in lengths if length >= MIN_ROWS)


def _oscillation_in(trend: Trend, rows: slice, is_held: NDArray[np.bool_]) -> Oscillation | None:
    time_s = trend.time_s[rows]
    even_s = np.linspace(time_s[0], time_s[-1], len(time_s))
    (grid_s, pv, _), (_, op, _) = (
        thin(even_s, np.interp(even_s, time_s, each[rows]), _MAX_POINTS)
        for each in (trend.pv, trend.op)
    )
    pv, op = detrended(pv), detrended(op)
    if (cycle := find_cycle(pv)) is None:
        return None
    period = cycle.period_samples
    period_s = period * float(grid_s[1] - grid_s[0])
    if len(time_s) > _MAX_POINTS and period < _POINTS_FOR_SHAPE:
        # The means of several rows have blurred the shape, which the last rows show as it is.
        last = _oscillation_in(trend, slice(rows.stop - len(time_s) // 2, rows.stop), is_held)
        return last and replace(last, start_s=float(time_s[0]))
    # Saturation distorts the wave too.
    is_free = np.ptp(trend.op[rows]) > 0 and not is_held[rows].any()
    has_a_shape = is_free and period >= _MIN_POINTS_FOR_SHAPE and find_cycle(op) is not None
    sticks = has_a_shape and odd_harmonic_ratio(op, pv, period) > _STICTION_HARMONIC_RATIO
    return Oscillation(float(time_s[0]), float(time_s[-1]), period_s, cycle.amplitude, bool(sticks))
