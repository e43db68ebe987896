"""Picks the segments of a recording that can identify the process, and fits a model to each.

The largest moves, with their neighbours, give up to three segments. Each runs for five of its
model's periods after its last move where the recording allows, and never across a gap. Where rows
are logged on change, silence is no gap.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agent.analysis.model_selection import parsimonious_model, quick_fit
from agent.analysis.moves import Move
from agent.analysis.response import rise_s
from agent.analysis.sampling import MIN_ROWS
from agent.core.recording import MoveKind
from agent.identification.acceptance import can_be_shown
from agent.identification.identified_model import IdentifiedModel
from agent.identification.record import MAX_PERIODS, MAX_POINTS, MIN_POINTS_PER_CYCLE, FitRecord
from agent.identification.structures import as_model
from agent.lti.arrays import Array
from agent.lti.margins import response_period_s
from agent.trends.trend import Trend

# How long a move is followed, in rise times or periods.
_MIN_PERIODS = 5.0
_MAX_MOVES, _MOVES_TO_WARM_UP = 32, 3
# Of PV's range: more movement than this is no steady state.
_MAX_STEADY_MOVEMENT = 0.15
_MAX_SAMPLES = 1800
# Of the rows: so many long pauses mean logging on change, and not outages.
_ON_CHANGE = 0.03
# A gap hides what the output did. Its length is in sample times, and in a move's rise times.
_GAP_IN_SAMPLES, _GAP_OF_RISE = 5.0, 0.3

_MAX_SEGMENTS, _MAX_TRIES = 3, 6
# A segment is chosen again if its model's period is off the guess by this factor.
_REFIT_PERIOD_RATIO = 2.0
# Of the largest of its kind: a move that is large enough to validate a model on.
_MIN_VALIDATION_MOVE = 0.3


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

    @property
    def rows(self) -> slice:
        return slice(self.start, self.end)


class Segmenter:
    """Chooses the rows around a move, and turns them into a record for the fitter."""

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
        after_s = min(max(after_s, 2 * MIN_ROWS * self._sample_s), max_s)
        low, high = self._bounds(moves[index], scale, taken)
        inside = range(*np.searchsorted(self._firsts, [low + 1, high]).tolist())
        first, last = self._joined(index, inside, max_s if wide else after_s, max_s)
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
        segment = Segment(tuple(moves[first : last + 1]), start, end)
        return self._warming_up(segment, low)

    def _warming_up(self, segment: Segment, low: int) -> Segment:
        """Sets the first moves aside as a warm-up, if the loop starts in mid-swing."""
        pv, first = self._trend.pv, segment.moves[0].first
        if len(segment.moves) < 2 * _MOVES_TO_WARM_UP + 1:
            return segment
        # PV may be still for less than the time between two moves merely through the dead time.
        hold = max((segment.moves[-1].first - first) // (len(segment.moves) - 1), 6)
        if first - hold >= low:
            thirds = [each.mean() for each in np.array_split(pv[first - hold : first], 3)]
            if np.ptp(thirds) < _MAX_STEADY_MOVEMENT * np.ptp(pv[segment.rows]):
                return segment
        return Segment(segment.moves, segment.start, segment.end, _MOVES_TO_WARM_UP - 1)

    def _joined(self, index: int, inside: range, gap_s: float, span_s: float) -> tuple[int, int]:
        """Returns the first and last move to include.

        It reaches back to the start of a series if that is near, since the loop was steady there.
        """
        moves_s = self._moves_s
        first = last = index
        while first - 1 in inside and moves_s[first] - moves_s[first - 1] <= gap_s:
            if moves_s[index] - moves_s[first - 1] > span_s or index - first == _MAX_MOVES - 1:
                break
            first -= 1
        while last + 1 in inside and moves_s[last + 1] - moves_s[last] <= gap_s:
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

    def record(self, segment: Segment, sign: float, period_s: float) -> FitRecord | None:
        """Returns the segment's samples for the fitter, or None if there is nothing to fit."""
        trend, rows, first = self._trend, segment.rows, segment.moves[segment.warm_up].first
        time_s, op, pv = _decimated(trend.time_s[rows], sign * trend.op[rows], trend.pv[rows])
        is_seen = segment.start < first <= segment.end - MIN_POINTS_PER_CYCLE
        if not (is_seen and np.ptp(op) and np.ptp(pv)):
            return None
        record = FitRecord(time_s, op, pv, float(trend.time_s[first]), period_s)
        return record.in_motion() if segment.warm_up else record


def _unseen_s(trend: Trend, sample_s: float) -> Array:
    """Returns the unobserved time after each row.

    Under logging on change, silence is steady state.
    """
    steps_s = np.diff(trend.time_s)
    if np.count_nonzero(steps_s > 2.5 * sample_s) < max(_ON_CHANGE * len(steps_s), 5):
        return steps_s
    return steps_s * (np.abs(np.diff(trend.pv)) > _MAX_STEADY_MOVEMENT * np.ptp(trend.pv))


def _decimated(time_s: Array, op: Array, pv: Array) -> tuple[Array, Array, Array]:
    """Thins a long segment, to the output's mean until each kept sample and PV's mean around it."""
    if (half := math.ceil((len(time_s) / _MAX_SAMPLES - 1) / 2)) < 1:
        return time_s, op, pv
    group = 2 * half + 1
    count = (len(time_s) - half) // group

    def means(values: Array, start: int) -> Array:
        return np.asarray(values[start : start + count * group].reshape(-1, group).mean(axis=1))

    return means(time_s, 0), means(op, half), means(pv, 0)


@dataclass(frozen=True)
class SegmentFit:
    """Holds the model of one segment."""

    segment: Segment
    sign: float
    """1 if PV rises with the output, and else -1."""
    identified: IdentifiedModel


class SegmentFitter:
    """Fits a model around each of the best moves, over as long as that model needs."""

    def __init__(self, trend: Trend, moves: list[Move], sample_s: float, scan_s: float) -> None:
        self._trend, self._moves, self._scan_s = trend, moves, scan_s
        self._segmenter = Segmenter(trend, moves, sample_s)
        self._signs = _signs(trend, moves)
        self._fitted: dict[Segment, SegmentFit | None] = {}

    def fitted(self, *, wide: bool) -> list[SegmentFit]:
        """Fits the segments around the largest moves, preferring the latest among equals."""
        by_size = sorted(self._moves, key=lambda move: abs(move.size))
        largest = {move.kind: abs(move.size) for move in by_size}
        shares = [round(math.log2(abs(move.size) / largest[move.kind])) for move in self._moves]
        left = sorted(range(len(shares)), key=lambda index: (shares[index], index), reverse=True)
        fits: list[SegmentFit] = []
        for _ in range(_MAX_TRIES):
            if not left or len(fits) == _MAX_SEGMENTS:
                break
            if fit := self._around(left.pop(0), [each.segment for each in fits], wide):
                fits.append(fit)
                left = [index for index in left if self._moves[index] not in fit.segment.moves]
        return sorted(fits, key=lambda fit: fit.segment.start)

    def validation_pairs(
        self, fit: SegmentFit
    ) -> Iterator[tuple[IdentifiedModel, IdentifiedModel]]:
        """Yields pairs of a model from before the validation move, and a later one.

        So few samples cannot predict for longer than they last, so a shorter horizon comes second.
        """
        if (move := self._validation_move(fit)) is None:
            return
        segment, sign, period_s = fit.segment, fit.sign, fit.identified.period_s
        if not (record := self._segmenter.record(replace(segment, end=move.first), sign, period_s)):
            return
        before = parsimonious_model(record, self._scan_s / 2, fit.identified)
        if before is None or not can_be_shown(before):
            return  # It is too uncertain to be proved wrong.
        yield before, fit.identified
        end = 2 * move.first - segment.moves[segment.warm_up].first
        if end < segment.end and (now := self._fit(replace(segment, end=end), sign, period_s)):
            yield before, now.identified

    def _validation_move(self, fit: SegmentFit) -> Move | None:
        """Returns the last large move that has half a period of samples on either side."""
        time_s, segment, period_s = self._trend.time_s, fit.segment, fit.identified.period_s
        first_s, end_s = time_s[[segment.moves[segment.warm_up].first, segment.end - 1]]
        for move in reversed(segment.moves[1:]):
            largest = max(abs(each.size) for each in segment.moves if each.kind is move.kind)
            is_watched = first_s + period_s / 2 < time_s[move.first] < end_s - period_s / 2
            if is_watched and abs(move.size) > _MIN_VALIDATION_MOVE * largest:
                return move
        return None

    def _around(self, index: int, taken: list[Segment], wide: bool) -> SegmentFit | None:
        """Fits around one move. The segment and the model's period are refined in turn."""
        moves = self._moves
        end = moves[index + 1].first if index + 1 < len(moves) else None
        rising_s = rise_s(self._trend, moves[index], moves[index - 1].first if index else 0, end)
        scale, sign = TimeScale(rising_s, rising_s), 0.0
        for _ in range(2):
            segment = self._segmenter.around(index, scale, taken, wide=wide)
            sign, period_s = self._rough_fit(segment, scale.period_s) or (sign, scale.period_s)
            scale = TimeScale(rising_s, period_s)
        fit = None
        for _ in range(2 if sign else 0):
            segment = self._segmenter.around(index, scale, taken, wide=wide)
            fit = self._fit(segment, sign, scale.period_s) or fit
            factor = fit.identified.period_s / scale.period_s if fit else 1.0
            if 1 / _REFIT_PERIOD_RATIO < factor < _REFIT_PERIOD_RATIO:
                break
            scale = TimeScale(rising_s, factor * scale.period_s)
        return fit

    def _rough_fit(self, segment: Segment, period_s: float) -> tuple[float, float] | None:
        """Returns the sign and the period of the best quick fit."""
        fits = [
            (fit.score, sign, as_model(fit.parameters, 1.0, record.step_s), record.step_s)
            for sign in self._signs
            if (record := self._segmenter.record(segment, sign, period_s))
            if (fit := quick_fit(record, for_the_sign=len(self._signs) > 1))
        ]
        if not fits:
            return (self._signs[0], period_s) if len(self._signs) == 1 else None
        _, sign, model, step_s = min(fits, key=lambda each: each[0])
        period_s = response_period_s(model.sampled_every(self._scan_s))
        return sign, max(period_s, MIN_POINTS_PER_CYCLE * step_s)

    def _fit(self, segment: Segment, sign: float, period_s: float) -> SegmentFit | None:
        if segment not in self._fitted:
            record = self._segmenter.record(segment, sign, period_s)
            identified = parsimonious_model(record, self._scan_s / 2) if record else None
            self._fitted[segment] = SegmentFit(segment, sign, identified) if identified else None
        return self._fitted[segment]


def _signs(trend: Trend, moves: list[Move]) -> tuple[float, ...]:
    """Returns the possible signs of the process gain.

    A working controller first moves its output the way that takes PV to a new setpoint. A relay
    turns PV back, which no fit could tell from the other sign half a cycle later.
    """
    op, pv, votes = trend.op, trend.pv, 0.0
    for earlier, switch in itertools.pairwise(moves):
        if switch.kind is earlier.kind is MoveKind.RELAY:
            lately = pv[switch.first] - pv[(earlier.first + 2 * switch.first) // 3]
            votes -= np.sign(switch.size) * lately
    ends = [*(move.first for move in moves[1:]), len(op)]
    for move, end in zip(moves, ends, strict=False):
        if move.kind is MoveKind.SETPOINT and move.is_abrupt:
            since = op[move.first - 1 : max(end, move.last + 1)] - op[move.first - 1]
            votes += move.size * np.sign(since[np.argmax(np.abs(since) >= 0.5 * abs(since).max())])
    return (math.copysign(1.0, votes),) if votes else (1.0, -1.0)
