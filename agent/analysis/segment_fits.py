"""Fits a model around each of the best moves of a recording, and weighs the sign of its gain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agent.analysis.model_selection import parsimonious_model, quick_fit
from agent.analysis.moves import Move
from agent.analysis.response import rise_s
from agent.analysis.sampling import MIN_ROWS, Sampling
from agent.analysis.segment_record import record_of
from agent.analysis.segments import Segment, Segmenter, TimeScale
from agent.core.recording import MoveKind
from agent.identification.acceptance import can_be_shown
from agent.identification.hypotheses import TermKind
from agent.identification.identified_model import IdentifiedModel
from agent.identification.odds import EDGE_DEVIANCE, VERDICT_DEVIANCE
from agent.identification.record import MIN_POINTS_PER_CYCLE
from agent.identification.structure_search import Candidate
from agent.identification.structures import ZERO, as_model
from agent.lti.margins import response_period_s
from agent.signals.noise import noise_in_motion
from agent.signals.significance import is_significant
from agent.trends.trend import Trend

# The search stops once it has both, of segments in which PV responds.
_ENOUGH_SEGMENTS, _ENOUGH_MOVES = 3, 8
_MAX_FAILURES, _MAX_ROUGH_FITS = 3, 5
# A segment is chosen again if its model's period is off the guess by this factor.
_REFIT_PERIOD_RATIO = 2.0
# Of the largest of its kind: a move that is large enough to validate a model on.
_MIN_VALIDATION_MOVE = 0.3
_SHARES_OF_A_SAMPLE = (0.0, 0.3, 0.6, 0.9)


@dataclass(frozen=True)
class SegmentFit:
    """Holds the model of one segment."""

    segment: Segment
    sign: float
    """1 if PV rises with the output, and else -1."""
    identified: IdentifiedModel
    evidence_of_sign: float = math.inf
    """Its lead in deviance over the other sign, unless that is ruled out."""


class SegmentFitter:
    """Fits a model around each of the best moves, over as long as that model needs."""

    def __init__(
        self, trend: Trend, moves: list[Move], sampling: Sampling, signs: tuple[float, ...]
    ) -> None:
        self._trend, self._moves, self._signs, self._scan_s = trend, moves, signs, sampling.scan_s
        self._segmenter = Segmenter(trend, moves, sampling.sample_s)
        self._fitted: dict[tuple[Segment, float], SegmentFit | None] = {}

    def fitted(self, *, wide: bool) -> list[SegmentFit]:
        """Fits the segments around the largest moves, preferring the latest among equals."""
        by_size = sorted(self._moves, key=lambda move: abs(move.size))
        largest = {move.kind: abs(move.size) for move in by_size}
        shares = [round(math.log2(abs(move.size) / largest[move.kind])) for move in self._moves]
        left = sorted(range(len(shares)), key=lambda index: (shares[index], index), reverse=True)
        fits: list[SegmentFit] = []
        failures = 0
        while left and failures < _MAX_FAILURES and not _are_enough(fits):
            # Without a response its time scale is a guess, so a later segment may take its moves.
            taken = [each.segment for each in fits if each.identified.has_responded]
            if (fit := self._around(left.pop(0), taken, wide)) is None:
                failures += 1
                continue
            moves = fit.segment.moves
            fits = [*(each for each in fits if each.segment.moves[0] not in moves), fit]
            left = [index for index in left if self._moves[index] not in moves]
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
        if not (record := record_of(self._trend, replace(segment, end=move.first), sign, period_s)):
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
        scale, signs = TimeScale(rising_s, rising_s), self._signs
        for attempt in range(_MAX_ROUGH_FITS):
            segment = self._segmenter.around(index, scale, taken, wide=wide)
            signs, period_s = self._rough_fit(segment, scale.period_s)
            # A grid that is too coarse makes the period seem long, so it may take a few rounds.
            is_shrinking = _REFIT_PERIOD_RATIO * period_s < scale.period_s
            scale = TimeScale(rising_s, period_s)
            if attempt and not is_shrinking:
                break
        fit = None
        for _ in range(2):
            segment = self._segmenter.around(index, scale, taken, wide=wide)
            fit = self._likeliest(segment, signs, scale.period_s) or fit
            factor = fit.identified.period_s / scale.period_s if fit else 1.0
            if 1 / _REFIT_PERIOD_RATIO < factor < _REFIT_PERIOD_RATIO:
                break
            scale = TimeScale(rising_s, factor * scale.period_s)
        return fit

    def _rough_fit(self, segment: Segment, period_s: float) -> tuple[tuple[float, ...], float]:
        """Returns the signs that quick fits do not rule out, and the period of the best."""
        fits = [
            (fit.score, sign, as_model(fit.parameters, 1.0, record.step_s), record.step_s)
            for sign in self._signs
            if (record := record_of(self._trend, segment, sign, period_s / 2))
            if (fit := quick_fit(record, in_full=len(self._signs) > 1))
        ]
        if not fits:
            return self._signs, period_s
        best, _, model, step_s = min(fits, key=lambda each: each[0])
        signs = tuple(sign for score, sign, *_ in fits if score < best + 2 * VERDICT_DEVIANCE)
        period_s = response_period_s(model.sampled_every(self._scan_s))
        return signs, max(period_s, MIN_POINTS_PER_CYCLE * step_s)

    def _likeliest(
        self, segment: Segment, signs: tuple[float, ...], period_s: float
    ) -> SegmentFit | None:
        """Fits each sign in full, and returns the better fit with its lead."""
        found = (self._fit(self._timed(segment, each, period_s), each, period_s) for each in signs)
        fits = sorted(filter(None, found), key=lambda fit: fit.identified.fit.score)
        if fits and len(self._signs) > 1 and (mirrored := self._mirrored(fits[0], period_s)):
            rival = min([mirrored, *fits[1:]], key=lambda fit: fit.identified.fit.score)
            fits = sorted([fits[0], rival], key=lambda fit: fit.identified.fit.score)
        if not fits or len(self._signs) == 1:
            return next(iter(fits), None)
        best, *others = (each.identified.fit for each in fits)
        # With a load step at just the time of a move, either sign fits any recording.
        scores = [other.score for other in others if _loads(other) <= _loads(best)]
        rival_score = min([*scores, self._score_from_off(fits[0], period_s)])
        return replace(fits[0], evidence_of_sign=rival_score - best.score)

    def _score_from_off(self, fit: SegmentFit, period_s: float) -> float:
        """Scores the other sign, for an output that was switched on just as the recording began.

        PV's late answer to that would pass for an answer to switching it off.
        """
        trend, segment = self._trend, fit.segment
        off = float(trend.op[segment.rows].min())
        if segment.start or trend.op_before is not None or trend.op[0] == off:
            return math.inf
        moves = (Move(MoveKind.OUTPUT, 0, 0, float(trend.op[0]) - off), *segment.moves)
        from_off = replace(trend, op_before=off), replace(segment, moves=moves)
        record = record_of(*from_off, -fit.sign, period_s)
        found = quick_fit(record, in_full=True) if record and not segment.warm_up else None
        return found.score if found else math.inf

    def _mirrored(self, fit: SegmentFit, period_s: float) -> SegmentFit | None:
        """Fits the other sign from a fit's zero reversed. A strong lead looks much the same so."""
        parameters = fit.identified.fit.parameters.copy()
        record = record_of(self._trend, fit.segment, -fit.sign, period_s)
        if not (parameters[ZERO] and record):
            return None
        parameters[ZERO] *= -1
        hint = replace(fit.identified, fit=replace(fit.identified.fit, parameters=parameters))
        identified = parsimonious_model(record, self._scan_s / 2, hint)
        return SegmentFit(fit.segment, -fit.sign, identified) if identified else None

    def _timed(self, segment: Segment, sign: float, period_s: float) -> Segment:
        """Times the steps within their sample, if PV answers in the very row that shows one.

        Otherwise the dead time takes up whatever they came early.
        """
        if not any(self._is_answered_at_once(move, segment) for move in segment.moves):
            return segment
        scores = {
            timed: fit.score
            for timed in (replace(segment, early=share) for share in _SHARES_OF_A_SAMPLE)
            if (record := record_of(self._trend, timed, sign, period_s))
            if (fit := quick_fit(record, in_full=True))
        }
        bound = min(scores.values(), default=0.0) + EDGE_DEVIANCE
        return next((timed for timed, score in scores.items() if score < bound), segment)

    def _is_answered_at_once(self, move: Move, segment: Segment) -> bool:
        changes = np.diff(self._trend.pv[max(move.first - MIN_ROWS, 0) : move.first + 1])
        if not move.is_abrupt or len(changes) < 2:
            return False
        noise_sd = noise_in_motion(self._trend.pv[segment.rows])
        return is_significant(changes[-1], math.sqrt(2) * noise_sd, np.abs(changes[:-1]).max())

    def _fit(self, segment: Segment, sign: float, period_s: float) -> SegmentFit | None:
        if (segment, sign) not in self._fitted:
            record = record_of(self._trend, segment, sign, period_s)
            identified = parsimonious_model(record, self._scan_s / 2) if record else None
            self._fitted[segment, sign] = (
                SegmentFit(segment, sign, identified) if identified else None
            )
        return self._fitted[segment, sign]


def _loads(fit: Candidate) -> int:
    return sum(term.kind is TermKind.LOAD for term in fit.terms)


def _are_enough(fits: list[SegmentFit]) -> bool:
    answered = [fit for fit in fits if fit.identified.has_responded]
    moves = sum(len(fit.segment.moves) for fit in answered)
    has_both = len(answered) >= _ENOUGH_SEGMENTS and moves >= _ENOUGH_MOVES
    return has_both or len(fits) - len(answered) >= _ENOUGH_MOVES
