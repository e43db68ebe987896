"""Which rows around a move a model is fitted to, and the record that is made of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.analysis.moves import Move
from agent.identification.record import DEFAULT_POINTS, FitRecord
from agent.lti.arrays import Array
from agent.signals.noise import Rest, measure_rest
from agent.trends.trend import Trend

# How long a move is followed: in times of its rise, and at least and at most in periods.
_RISES, _LEAST_PERIODS, _MOST_PERIODS = 4.0, 5.0, 40.0
_MOST_MOVES, _MOVES_TO_WARM_UP = 32, 3
# Of PV's range: more movement than this before the first move is no rest.
_RESTLESS = 0.15
_LEAST_BEFORE, _LEAST_AFTER, _LEAST_SAMPLES = 30, 50, 12
_POINTS_IN_A_PERIOD, _MOST_POINTS, _MOST_SAMPLES = 24, 760, 1800
# Of the rows: so many after a long pause are no outages.
_ON_CHANGE = 0.03
# A gap hides what the output did. It is in sample times, and in times of a move's rise.
_GAP_IN_SAMPLES, _GAP_OF_RISE = 5.0, 0.3


@dataclass(frozen=True)
class Pace:
    rise_s: float
    """How long PV took to answer a move."""
    period_s: float
    """Of a model at -150 degrees, or a guess."""


@dataclass(frozen=True)
class Segment:
    moves: tuple[Move, ...]
    start: int
    end: int
    warm_up: int = 0
    """The number of moves before PV counts."""

    @property
    def rows(self) -> slice:
        return slice(self.start, self.end)


class Segmenter:
    def __init__(self, trend: Trend, moves: Sequence[Move], sample_s: float) -> None:
        self._trend, self._moves, self._sample_s = trend, moves, sample_s
        self._unseen_s = _unseen_s(trend, sample_s)
        self._firsts = np.array([move.first for move in moves], dtype=np.intp)
        self._moves_s = trend.time_s[self._firsts]

    def around(self, index: int, pace: Pace, taken: Sequence[Segment], *, wide: bool) -> Segment:
        """A move joins if the last is still being followed; if `wide`, as long as there is room."""
        time_s, moves, moves_s = self._trend.time_s, self._moves, self._moves_s
        longest_s = max(_MOST_PERIODS * pace.period_s, _MOST_POINTS * self._sample_s)
        after_s = max(_RISES * pace.rise_s, _LEAST_PERIODS * pace.period_s)
        after_s = min(max(after_s, _LEAST_AFTER * self._sample_s), longest_s)
        low, high = self._room(moves[index], pace, taken)
        inside = range(*np.searchsorted(self._firsts, [low + 1, high]).tolist())
        first, last = self._joined(index, inside, longest_s if wide else after_s, longest_s)
        if first:
            low = max(low, min(moves[first - 1].last, moves[first].first - 1))
        if last + 1 < len(moves):
            high = min(high, moves[last + 1].first)
        end_s = min(time_s[moves[last].last] + after_s, moves_s[last] + longest_s, time_s[high - 1])
        before_s = max(_LEAST_BEFORE * self._sample_s, min(after_s, end_s - moves_s[first]) / 3)
        # Whatever went before has had the longest to die down just before the move.
        before_s = min(before_s, max((moves_s[first] - time_s[low]) / 2, pace.period_s))
        start = max(low, int(np.searchsorted(time_s, moves_s[first] - before_s)))
        end = int(np.searchsorted(time_s, end_s, "right"))
        start = max(min(start, moves[first].first - 1), low)
        window = Segment(tuple(moves[first : last + 1]), start, end)
        return self._warming_up(window, low)

    def _warming_up(self, window: Segment, low: int) -> Segment:
        """Where the loop is in mid-swing, the first moves only bring the model up to speed."""
        pv, first = self._trend.pv, window.moves[0].first
        if len(window.moves) < 2 * _MOVES_TO_WARM_UP + 1:
            return window
        # A shorter stillness than that between two moves may be only the dead time.
        hold = max((window.moves[-1].first - first) // (len(window.moves) - 1), 6)
        if first - hold >= low:
            thirds = [each.mean() for each in np.array_split(pv[first - hold : first], 3)]
            if np.ptp(thirds) < _RESTLESS * np.ptp(pv[window.rows]):
                return window
        return Segment(window.moves, window.start, window.end, _MOVES_TO_WARM_UP - 1)

    def _joined(self, index: int, inside: range, gap_s: float, span_s: float) -> tuple[int, int]:
        """From the start of a series of moves if that is near, since the loop was at rest there."""
        moves_s = self._moves_s
        first = last = index
        while first - 1 in inside and moves_s[first] - moves_s[first - 1] <= gap_s:
            if moves_s[index] - moves_s[first - 1] > span_s or index - first == _MOST_MOVES - 1:
                break
            first -= 1
        while last + 1 in inside and moves_s[last + 1] - moves_s[last] <= gap_s:
            if moves_s[last + 1] - moves_s[first] > span_s or last - first == _MOST_MOVES - 1:
                break
            last += 1
        return first, last

    def _room(self, move: Move, pace: Pace, taken: Sequence[Segment]) -> tuple[int, int]:
        """The rows between the gaps and the other windows on either side."""
        longest_s = max(_GAP_IN_SAMPLES * self._sample_s, _GAP_OF_RISE * pace.rise_s)
        gaps = np.flatnonzero(self._unseen_s > longest_s) + 1
        low = int(gaps[gaps <= move.first].max(initial=0))
        high = int(gaps[gaps > move.first].min(initial=len(self._trend.time_s)))
        for other in taken:
            if other.moves[0].first < move.first:
                low = max(low, other.moves[-1].first)
            else:
                high = min(high, other.moves[0].first)
        return low, high

    def record(self, window: Segment, sign: float, period_s: float) -> FitRecord | None:
        """None if there is nothing to fit."""
        trend, rows, first = self._trend, window.rows, window.moves[window.warm_up].first
        time_s, op, pv = _fewer(trend.time_s[rows], sign * trend.op[rows], trend.pv[rows])
        is_seen = window.start < first <= window.end - _LEAST_SAMPLES
        if not (is_seen and np.ptp(op) and np.ptp(pv)):
            return None
        points = max(_POINTS_IN_A_PERIOD * float(np.ptp(time_s)) / period_s, DEFAULT_POINTS)
        moved_s = float(trend.time_s[first])
        at_rest = None if window.warm_up else _rest(time_s, pv, moved_s)
        record = FitRecord(time_s, op, pv, moved_s, at_rest, round(min(points, _MOST_POINTS)))
        return record.in_motion() if window.warm_up else record


def _unseen_s(trend: Trend, sample_s: float) -> Array:
    """From each row to the next. Where rows are logged on change, silence means rest."""
    steps_s = np.diff(trend.time_s)
    if np.count_nonzero(steps_s > 2.5 * sample_s) < max(_ON_CHANGE * len(steps_s), 5):
        return steps_s
    return steps_s * (np.abs(np.diff(trend.pv)) > _RESTLESS * np.ptp(trend.pv))


def _rest(time_s: Array, pv: Array, moved_s: float) -> Rest | None:
    """What PV does by itself before the first move, unless that is the tail of a movement."""
    before = time_s < moved_s
    if before.sum() < _LEAST_SAMPLES:
        return None
    rest = measure_rest(time_s[before], pv[before])
    return rest if abs(rest.drift) < 4 * rest.noise_sd < 0.4 * np.ptp(pv) else None


def _fewer(time_s: Array, op: Array, pv: Array) -> tuple[Array, Array, Array]:
    """The output's mean until the next sample that is kept, and PV's mean around it."""
    if (half := math.ceil((len(time_s) / _MOST_SAMPLES - 1) / 2)) < 1:
        return time_s, op, pv
    group = 2 * half + 1
    count = (len(time_s) - half) // group

    def means(values: Array, start: int) -> Array:
        return np.asarray(values[start : start + count * group].reshape(-1, group).mean(axis=1))

    return means(time_s, 0), means(op, half), means(pv, 0)
