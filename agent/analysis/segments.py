"""Chooses the rows around the moves of a recording, to which one model is fitted.

A segment runs for five of its model's periods after its last move where the recording allows, and
never across a gap. Where rows are logged on change, silence is no gap. A change of mode ends a
segment too, unless it comes while PV still responds to the last move.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.analysis.moves import Move
from agent.analysis.sampling import MIN_ROWS
from agent.core.recording import MoveKind
from agent.identification.record import MAX_PERIODS, MAX_POINTS
from agent.lti.arrays import Array
from agent.trends.trend import Trend

# How long a move is followed, in rise times or periods.
_MIN_PERIODS = 5.0
_MAX_MOVES, _MOVES_TO_WARM_UP = 32, 3
# Of PV's range: more movement than this is no steady state.
_MAX_STEADY_MOVEMENT = 0.15
# Of the rows: so many long pauses mean logging on change, and not outages.
_ON_CHANGE = 0.03
# A gap hides what the output did. Its length is in sample times, and in a move's rise times.
_GAP_IN_SAMPLES, _GAP_OF_RISE = 5.0, 0.3


@dataclass(frozen=True)
class TimeScale:
    """Holds two estimates of how fast the process is."""

    rise_s: float
    """How long PV took to respond to a move."""
    period_s: float
    """Of a model at -150 degrees, or a guess."""


@dataclass(frozen=True)
class Segment:
    """Names the rows around one or more moves, to which one model is fitted."""

    moves: tuple[Move, ...]
    start: int
    end: int
    warm_up: int = 0
    """The number of moves that only set the model's state, before PV is fitted."""
    early: float = 0.0
    """The share of a sample by which its steps came before the rows that show them."""
    starts_up: bool = False
    """True if it begins as the loop starts, from an output that is not known."""

    @property
    def rows(self) -> slice:
        return slice(self.start, self.end)


class Segmenter:
    """Chooses the rows around a move."""

    def __init__(self, trend: Trend, moves: Sequence[Move], sample_s: float) -> None:
        self._trend, self._moves, self._sample_s = trend, moves, sample_s
        self._unseen_s = _unseen_s(trend, sample_s)
        self._firsts = np.array([move.first for move in moves], dtype=np.intp)
        self._moves_s = trend.time_s[self._firsts]

    def around(
        self, index: int, scale: TimeScale, taken: Sequence[Segment], *, wide: bool
    ) -> Segment:
        """Returns the segment around a move, clear of those already `taken`.

        A neighbouring move joins if it comes during the response to the last; if `wide`, as long as
        the segment is not too long.
        """
        time_s, moves, moves_s = self._trend.time_s, self._moves, self._moves_s
        max_s = max(MAX_PERIODS * scale.period_s, MAX_POINTS * self._sample_s)
        after_s = _MIN_PERIODS * max(scale.rise_s, scale.period_s)
        after_s = min(max(after_s, 2 * MIN_ROWS * self._sample_s), max_s / 3)
        # With what comes before and after its moves, the fit's grid must still resolve a period.
        span_s = max(max_s - 4 / 3 * after_s, after_s)
        low, high = self._bounds(moves[index], scale, taken)
        inside = range(*np.searchsorted(self._firsts, [low + bool(low), high]).tolist())
        first, last = self._joined(
            index, inside, max(span_s / 2, after_s) if wide else after_s, after_s, span_s
        )
        if first:
            low = max(low, min(moves[first - 1].last, moves[first].first - 1))
        if last + 1 < len(moves):
            high = min(high, moves[last + 1].first)
        end_s = min(time_s[moves[last].last] + after_s, moves_s[last] + max_s, time_s[high - 1])
        before_s = max(MIN_ROWS * self._sample_s, min(after_s, end_s - moves_s[first]) / 3)
        # Whatever went before has had the longest to die down just before the move.
        before_s = min(before_s, max((moves_s[first] - time_s[low]) / 2, scale.period_s))
        start = max(low, int(np.searchsorted(time_s, moves_s[first] - before_s)))
        end = int(np.searchsorted(time_s, end_s, "right"))
        start = max(min(start, moves[first].first - 1), low)
        if not (first or low) and moves_s[0] - time_s[0] < span_s and self._starts_up():
            return Segment(tuple(moves[: last + 1]), 0, end, starts_up=True)
        segment = Segment(tuple(moves[first : last + 1]), start, end)
        return self._warming_up(segment, low)

    def _starts_up(self) -> bool:
        """Tells whether the recording begins far from its setpoint. That shows the process too."""
        sp, move = self._trend.sp, self._moves[0]
        is_far = sp is not None and abs(sp[0] - self._trend.pv[0]) > abs(move.size) / 2
        return bool(is_far and move.kind is MoveKind.SETPOINT and self._trend.op_before is None)

    def _warming_up(self, segment: Segment, low: int) -> Segment:
        """Sets the first moves aside as a warm-up, if the loop starts in mid-swing."""
        pv, first = self._trend.pv, segment.moves[0].first
        is_from_rest = not segment.start and self._trend.op_before is not None
        is_a_relay = segment.moves[-1].kind is MoveKind.RELAY
        if is_from_rest or len(segment.moves) < 2 * _MOVES_TO_WARM_UP + (-1 if is_a_relay else 1):
            return segment
        # PV may be still for less than the time between two moves merely through the dead time.
        hold = max((segment.moves[-1].first - first) // (len(segment.moves) - 1), 6)
        if first - hold >= low:
            thirds = [each.mean() for each in np.array_split(pv[first - hold : first], 3)]
            if np.ptp(thirds) < _MAX_STEADY_MOVEMENT * np.ptp(pv[segment.rows]):
                return segment
        return Segment(segment.moves, segment.start, segment.end, _MOVES_TO_WARM_UP - 1)

    def _joined(
        self, index: int, inside: range, gap_s: float, across_modes_s: float, span_s: float
    ) -> tuple[int, int]:
        """Returns the first and last move to include.

        It reaches back to the start of a series if that is near, since the loop was steady there.
        """
        moves_s, is_auto = self._moves_s, self._trend.is_auto

        def follows(later: int) -> bool:
            rows = slice(self._firsts[later - 1], self._firsts[later] + 1)
            is_one_mode = is_auto is None or is_auto[rows].all() or not is_auto[rows].any()
            longest_s = gap_s if is_one_mode else across_modes_s
            return bool(moves_s[later] - moves_s[later - 1] <= longest_s)

        first = last = index
        while first - 1 in inside and follows(first):
            if moves_s[index] - moves_s[first - 1] > span_s or index - first == _MAX_MOVES - 1:
                break
            first -= 1
        while last + 1 in inside and follows(last + 1):
            if moves_s[last + 1] - moves_s[first] > span_s or last - first == _MAX_MOVES - 1:
                break
            last += 1
        return first, last

    def _bounds(self, move: Move, scale: TimeScale, taken: Sequence[Segment]) -> tuple[int, int]:
        """Returns the rows between the gaps and the other segments on either side."""
        max_s = max(_GAP_IN_SAMPLES * self._sample_s, _GAP_OF_RISE * scale.rise_s)
        gaps = np.flatnonzero(self._unseen_s > max_s) + 1
        low = int(gaps[gaps <= move.first].max(initial=0))
        high = int(gaps[gaps > move.first].min(initial=len(self._trend.time_s)))
        for other in taken:
            if other.moves[0].first < move.first:
                low = max(low, other.moves[-1].first)
            else:
                high = min(high, other.moves[0].first)
        return low, high


def _unseen_s(trend: Trend, sample_s: float) -> Array:
    """Returns the unobserved time after each row.

    Under logging on change, silence is steady state.
    """
    steps_s = np.diff(trend.time_s)
    if np.count_nonzero(steps_s > 2.5 * sample_s) < max(_ON_CHANGE * len(steps_s), 5):
        return steps_s
    return steps_s * (np.abs(np.diff(trend.pv)) > _MAX_STEADY_MOVEMENT * np.ptp(trend.pv))
