"""Spoils a recording in the ways that loggers, historians and people do."""

import itertools
import random
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array, filtered
from agent.trends.trend import Trend

_DECIMALS = 3


def with_a_late_output(trend: Trend, late_s: float) -> Trend:
    """Logs the output some rows later than PV and the setpoint."""
    rows = max(round(late_s / float(trend.time_s[1])), 1)
    return replace(trend, op=np.append(np.full(rows, trend.op[0]), trend.op[:-rows]))


def with_mixed_columns(trend: Trend, draw: random.Random) -> Trend:
    """Puts the setpoint, PV and the output in a wrong order."""
    assert trend.sp is not None
    sp, pv, op = draw.choice(list(itertools.permutations((trend.sp, trend.pv, trend.op)))[1:])
    return replace(trend, sp=sp, pv=pv, op=op)


def interpolated(trend: Trend, stored_s: float) -> Trend:
    """Keeps a value of each signal at even intervals, and draws lines between them."""
    assert trend.sp is not None
    kept = np.arange(0, len(trend.pv), max(round(stored_s / float(trend.time_s[1])), 4))
    sp, pv, op = (_on_lines(each, kept) for each in (trend.sp, trend.pv, trend.op))
    return replace(trend, sp=sp, pv=pv, op=op)


def compressed(trend: Trend, deviation: float) -> Trend:
    """Keeps what a swinging door of this half width would, and draws lines between."""
    pv, op = (_on_lines(each, _swinging_door(each, deviation)) for each in (trend.pv, trend.op))
    return replace(trend, pv=pv, op=op)


def _on_lines(values: Array, kept: NDArray[np.intp]) -> Array:
    return np.asarray(np.interp(np.arange(len(values)), kept, values[kept]).round(_DECIMALS))


def _swinging_door(values: Array, deviation: float) -> NDArray[np.intp]:
    kept, low, high = [0], -np.inf, np.inf
    for row in range(1, len(values)):
        rise, run = values[row] - values[kept[-1]], row - kept[-1]
        low, high = max(low, (rise - deviation) / run), min(high, (rise + deviation) / run)
        if low > high:
            kept.append(row - 1)
            low, high = values[row] - values[row - 1] + np.array([-deviation, deviation])
    return np.array([*kept, len(values) - 1])


def unrelated_signals(seed: int) -> Trend:
    """Draws a setpoint, a PV and an output that have nothing to do with each other.

    PV wanders, drifts, cycles or is another loop's. The output is stepped by hand two to four
    times, or once beside a PV that has no steps of its own, or else wanders too.
    """
    draw = np.random.default_rng(seed)
    count = int(draw.integers(300, 3000))
    rows = np.arange(count, dtype=np.float64)

    def lagged(signal: Array, order: int) -> Array:
        for lag in count * np.exp(draw.uniform(np.log(0.003), np.log(0.1), order)):
            signal = filtered(np.ones(1), np.array([lag + 1, -lag]), signal)
        return signal

    def steps(number: int) -> Array:
        at = np.sort(draw.uniform(0.1, 0.85, number)) * count
        sizes = draw.uniform(3, 8, number) * draw.choice((-1, 1)) * (-1) ** np.arange(number)
        return np.asarray(sizes @ (rows >= at[:, np.newaxis]), dtype=np.float64)

    def wandering() -> Array:
        white = draw.normal(size=count)
        wave = np.sin(draw.uniform(0.5, 8) * 2 * np.pi * rows / count + draw.uniform(0, 7))
        kinds = np.cumsum(white), lagged(np.cumsum(white), 1), lagged(white, 2), wave
        signal = kinds[draw.integers(len(kinds))]
        return np.asarray(2 * signal / signal.std(), dtype=np.float64)

    is_another_loops = draw.random() < 0.2
    pv = lagged(steps(int(draw.integers(2, 5))), 2) if is_another_loops else wandering()
    pv = 50 + pv + draw.normal(0, draw.choice((0.01, 0.05, 0.2)), count)
    if draw.random() < 0.6:
        return Trend(rows, pv, 40 + steps(int(draw.integers(1 + is_another_loops, 5))), None)
    sp = steps(int(draw.integers(1, 4))) if draw.random() < 0.5 else wandering()
    return Trend(rows, pv, 40 + wandering() + draw.normal(0, 0.05, count), 50 + sp)
