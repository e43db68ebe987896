"""Finds an oscillation that goes on while nobody moves the loop, and looks at its shape.

A linear loop swings as a sine. A valve that sticks makes it square or saw-toothed.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, rfft

from agent.analysis.moves import Move
from agent.core.recording import Oscillation
from agent.lti.arrays import Array
from agent.signals.smoothing import thin
from agent.trends.trend import Trend

_MOST_STRETCHES, _LEAST_ROWS, _MOST_POINTS = 4, 30, 4096
_LEAST_CYCLES, _LEAST_POINTS_IN_A_CYCLE = 4.0, 4
# Of PV with itself, half a period, one period and two periods later.
_LEAST_CORRELATIONS = (0.45, 0.5, 0.25)
_CLEAR_OF_ZERO = 0.15
# Of PV's whole movement.
_LEAST_AMPLITUDE = 0.01
# A triangle's overtones are 12 % of its first harmonic, and a linear loop's under 2 %.
_TELLING_OVERTONES, _POINTS_FOR_A_SHAPE, _SHAPE_POINTS = 0.05, 12, 48


def find_oscillation(
    trend: Trend, moves: list[Move], is_clipped: NDArray[np.bool_]
) -> Oscillation | None:
    least = _LEAST_AMPLITUDE * np.ptp(trend.pv)
    found = (_in(trend, rows, is_clipped) for rows in _stretches(len(trend.pv), moves))
    telling = [each for each in found if each and each.amplitude > least]
    return max(telling, key=lambda each: each.end_s - each.start_s, default=None)


def _stretches(count: int, moves: list[Move]) -> Iterator[slice]:
    """The longest between moves, and ever shorter ends of them: a period may be of any length."""
    starts, ends = [0, *(move.last for move in moves)], [*(move.first for move in moves), count]
    spans = sorted(zip(starts, ends, strict=True), key=lambda span: span[0] - span[1])
    for start, end in spans[:_MOST_STRETCHES]:
        lengths = [round(share * (end - start)) for share in (1.0, 0.8, 0.5)]
        lengths += [length for power in range(1, 6) if (length := (end - start) // 4**power) > 200]
        yield from (slice(end - length, end) for length in lengths if length >= _LEAST_ROWS)


def _in(trend: Trend, rows: slice, is_clipped: NDArray[np.bool_]) -> Oscillation | None:
    time_s = trend.time_s[rows]
    even_s = np.linspace(time_s[0], time_s[-1], len(time_s))
    (grid_s, pv, _), (_, op, _) = (
        thin(even_s, np.interp(even_s, time_s, each[rows]), _MOST_POINTS)
        for each in (trend.pv, trend.op)
    )
    pv, op = _detrended(pv), _detrended(op)
    if (cycle := _cycle(pv)) is None:
        return None
    period, amplitude = cycle
    is_free = np.ptp(trend.op[rows]) > 0 and not is_clipped[rows].any()
    has_a_shape = is_free and period >= _POINTS_FOR_A_SHAPE and _cycle(op) is not None
    sticks = has_a_shape and _overtones(op, pv, period) > _TELLING_OVERTONES
    period_s = period * float(grid_s[1] - grid_s[0])
    return Oscillation(float(time_s[0]), float(time_s[-1]), period_s, amplitude, bool(sticks))


def _detrended(values: Array) -> Array:
    position = np.linspace(-1.0, 1.0, len(values))
    return np.asarray(values - np.polyval(np.polyfit(position, values, 1), position))


def _cycle(values: Array) -> tuple[float, float] | None:
    """The period in points, and the amplitude of a sine as strong."""
    count = len(values)
    products = irfft(np.abs(rfft(values, 2 * count)) ** 2)[:count] / np.arange(count, 0, -1)
    if products[0] <= 1e-20 * max(float(np.abs(values).max()), 1e-100) ** 2:
        return None
    likeness = products / products[0]
    clear = np.flatnonzero(np.abs(likeness) > _CLEAR_OF_ZERO)
    falls = clear[1:][(likeness[clear[:-1]] > 0) & (likeness[clear[1:]] < 0)]
    if len(falls) < 3:
        return None
    first, second = (int(a + np.argmax(likeness[a:b])) for a, b in itertools.pairwise(falls[:3]))
    period = second / 2
    seen = -likeness[:first].min(), likeness[first], likeness[second]
    is_regular = abs(period - first) <= 0.1 * period + 0.5 and period >= _LEAST_POINTS_IN_A_CYCLE
    is_clear = all(each > least for each, least in zip(seen, _LEAST_CORRELATIONS, strict=True))
    if not (is_regular and is_clear and count >= _LEAST_CYCLES * period):
        return None
    return period, math.sqrt(2 * products[first])


def _overtones(op: Array, pv: Array, period: float) -> float:
    """Of the mean cycle of either signal, beyond what noise would give it."""
    width = max(round(period / 4), 1)
    smooth = np.convolve(op, np.full(width, 1 / width), "same")
    ups = np.flatnonzero((smooth[:-1] < 0) & (smooth[1:] >= 0))
    at = ups + smooth[ups] / (smooth[ups] - smooth[ups + 1])
    cycles = [(a, b) for a, b in itertools.pairwise(at.tolist()) if 0.7 < (b - a) / period < 1.4]
    if len(cycles) < 3:
        return 0.0
    places = np.array([np.linspace(*cycle, _SHAPE_POINTS, endpoint=False) for cycle in cycles])
    shares = []
    for signal in (op, pv):
        spectra = rfft(np.interp(places, np.arange(len(signal)), signal))
        power = np.abs(spectra.mean(axis=0)) ** 2
        chance = spectra.var(axis=0, ddof=1) / len(cycles)
        # Only the odd ones: a swing that grows or dies down has even ones too.
        shares.append(math.sqrt(max((power - 2 * chance)[3:8:2].sum(), 0.0) / power[1]))
    return max(shares)
