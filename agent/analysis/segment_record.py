"""Turns a segment of a recording into a record for the fitter.

The output has times of its own there: a step may fall between two rows, or before the first.
"""

import math

import numpy as np

from agent.analysis.segments import Segment
from agent.identification.record import MIN_POINTS_PER_CYCLE, FitRecord
from agent.lti.arrays import Array
from agent.trends.trend import Trend

_MAX_SAMPLES = 1800
# Of the process's period. Laguerre filters with this time constant span about three periods.
_LAGUERRE_LAG, _LAGUERRE_FILTERS = 0.12, 12


def record_of(trend: Trend, segment: Segment, sign: float, period_s: float) -> FitRecord | None:
    """Returns the segment's samples for the fitter, or None if there is nothing to fit."""
    rows, first = segment.rows, segment.moves[segment.warm_up].first
    is_from_rest = not segment.start and trend.op_before is not None
    if not (is_from_rest or segment.start < first) or first > segment.end - MIN_POINTS_PER_CYCLE:
        return None
    time_s, held_s = trend.time_s[rows], _times_of_the_output(trend, segment)
    moved_s, op = float(held_s[first - segment.start]), sign * trend.op[rows]
    before = sign * trend.op_before if is_from_rest and trend.op_before is not None else op[0]
    group = rows_in_a_sample(segment)
    # The first sample holds the output's earlier value, for no time to speak of.
    held_s = np.append(held_s[0] - 1e-3 * (held_s[1] - held_s[0]), held_s)
    kept = np.union1d(
        np.arange(1, len(held_s), group), [0, first - segment.start + 1, len(held_s) - 1]
    )
    op, pv = _means(np.append(before, op), held_s, kept), _thinned(trend.pv[rows], group)
    if not (np.ptp(op) and np.ptp(pv)):
        return None
    record = FitRecord(_thinned(time_s, group), op, pv, moved_s, period_s, held_s[kept])
    record.op_sign = sign
    if trend.disturbance is not None:
        load = trend.disturbance[rows] - trend.disturbance[segment.start]
        record.load_responses = _responses(
            record, _means(np.append(0.0, load), held_s, kept), period_s
        )
    record.starts_up = segment.starts_up
    if is_from_rest:
        return record.from_steady_state()
    # In a steady cycle, a sinusoid cannot be told from the response itself.
    return record.in_motion().without(cycle=True) if segment.warm_up else record


def rows_in_a_sample(segment: Segment) -> int:
    """Returns how many rows are averaged into each sample of a segment's record."""
    return math.ceil((segment.end - segment.start) / _MAX_SAMPLES)


def _times_of_the_output(trend: Trend, segment: Segment) -> Array:
    held_s = trend.time_s[segment.rows].copy()
    for move in segment.moves:
        if move.is_abrupt and 0 < (row := move.first - segment.start) < len(held_s):
            held_s[row] -= segment.early * (held_s[row] - held_s[row - 1])
    return held_s


def _means(held: Array, time_s: Array, kept: np.typing.NDArray[np.intp]) -> Array:
    """Returns a held signal's mean from each kept sample to the next."""
    if len(kept) == len(held):
        return held
    areas = np.add.reduceat(held[:-1] * np.diff(time_s), kept[:-1])
    return np.append(areas / np.diff(time_s[kept]), held[-1])


def _thinned(values: Array, group: int) -> Array:
    return np.asarray(values[: len(values) // group * group].reshape(-1, group).mean(axis=1))


def _responses(record: FitRecord, load: Array, period_s: float) -> Array:
    """Returns signals that span a load's effect on PV, whatever its lag and dead time are."""
    s, lag = record.s, max(_LAGUERRE_LAG * period_s / record.step_s, 1.0)
    all_pass = (1 - lag * s) / (1 + lag * s)
    paths = [all_pass**power / (1 + lag * s) for power in range(_LAGUERRE_FILTERS)]
    slow = [1 / (1 + _LAGUERRE_FILTERS * lag * s), 1 / s]
    responses = record.signals(np.array([*paths, *slow]) * record.spectra(load))
    sizes = np.maximum(np.ptp(responses, axis=1, keepdims=True), 1e-100)
    return np.asarray(responses * record.pv_range / sizes, dtype=np.float64)
