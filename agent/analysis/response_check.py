"""Checks that PV really responded to the moves of a segment, and in a known direction.

Some model fits any PV. It may follow another loop's steps, a slow wave, or the controller itself.
"""

import itertools
import math

import numpy as np

from agent.analysis.segment_fits import SegmentFit
from agent.analysis.segments import Segment
from agent.core.reasons import Reason, Stop
from agent.core.recording import MoveKind
from agent.core.remedies import Option
from agent.identification.acceptance import MAX_QUIET_MISFIT, MAX_VALIDATION_ERROR
from agent.identification.hypotheses import TermKind
from agent.identification.identified_model import IdentifiedModel
from agent.identification.odds import VERDICT_DEVIANCE
from agent.lti.arrays import Array
from agent.signals.oscillation import detrended
from agent.trends.trend import Trend

# Of the output's range.
_MAX_SETPOINT_OFFSET = 0.03
# Of the setpoint's range: how far PV goes in a loop that follows it.
_MIN_FOLLOWING, _MAX_FOLLOWING = 0.03, 8.0
# The odds assume a Gaussian disturbance. Another loop's steps have reached twice the usual bound.
_DISTURBED_EVIDENCE_RATIO = 2.5
# Of the output's movement.
_MIN_ACCIDENT = 0.3


def implausible_fit(trend: Trend, fit: SegmentFit, *, is_controlled: bool) -> Stop | None:
    """Returns a stop unless PV really responded to the segment's moves.

    A controller's law already ties the output to PV, if the loop `is_controlled`.
    """
    rows, identified, moves = fit.segment.rows, fit.identified, fit.segment.moves
    record = identified.record
    if np.array_equal(trend.pv[rows], trend.op[rows]):
        seen = "PV and the output hold the same values."
        remedy = f"Name the right columns with {Option('pv')} and {Option('op')}."
        return Stop(Reason.NO_RESPONSE, seen, remedy)
    if trend.sp is not None and all(move.kind is MoveKind.SETPOINT for move in moves):
        step = float(np.ptp(trend.sp[rows]))
        if not _MIN_FOLLOWING * step < record.pv_range < _MAX_FOLLOWING * step:
            seen = f"PV moved by {record.pv_range:.2g} for a setpoint move of {step:.2g}."
            return Stop(Reason.INCONSISTENT, seen, "")
    if trend.sp is not None and not _excites_the_loop(trend.time_s[rows], trend.sp[rows], fit):
        return Stop(
            Reason.NO_USABLE_PART,
            "the setpoint moves too slowly to show the process's time constant and dead time.",
            "Record a setpoint step, or an output step in manual.",
        )
    is_tied = is_controlled or _follows_its_setpoint(trend, fit.segment)
    if not (identified.has_clearly_responded if is_tied else _is_no_coincidence(trend, fit)):
        seen = f"PV did not clearly answer an output move of {np.ptp(record.op):.2g}."
        remedy = "Check the valve and the columns, or record larger steps."
        return Stop(Reason.NO_RESPONSE, seen, remedy)
    if 2 * identified.model.delay_s > record.observed_s:
        seen = "PV moves so late that the recording hardly shows a response."
        return Stop(Reason.NO_RESPONSE, seen, "Check the columns, or record for longer.")
    if fit.evidence_of_sign < VERDICT_DEVIANCE:
        seen = "it is not clear whether PV rises or falls with the output."
        remedy = "Record a step from a steady loop."
        if not fit.segment.start and trend.op_before is None:
            remedy += (
                f" Or give the output's value before the first row, with {Option('op_before')}."
            )
        return Stop(Reason.INCONSISTENT, seen, remedy)
    return None


def _follows_its_setpoint(trend: Trend, segment: Segment) -> bool:
    if trend.sp is None or not all(move.is_under_control for move in segment.moves):
        return False
    sp, pv = trend.sp[segment.rows], trend.pv[segment.rows]
    return bool(np.std(sp - pv) < np.std(sp) / 2)


def _is_no_coincidence(trend: Trend, fit: SegmentFit) -> bool:
    """Tells whether the fit alone shows that this PV belongs to this output.

    A model with a long dead time can match any one step of another loop's PV to a move. For the
    others it needs accidents: a load step, a valve that hides a move, or a large wandering load.
    """
    identified, end_s = fit.identified, trend.time_s[fit.segment.end - 1]
    moves_s = trend.time_s[[move.first for move in fit.segment.moves]]
    moves_s = moves_s[moves_s + 1.5 * identified.model.delay_s < end_s]
    # Moves in quick succession get one answer.
    answered = int(np.count_nonzero(np.diff(moves_s, prepend=-np.inf) > identified.period_s / 8))
    if any(move.is_under_control for move in fit.segment.moves):
        answered = min(answered, 1)  # Nothing shows that the output answered them.
    # Each accident can hide the answer to one move, and feign that to another.
    excused = 2 * _accidents(identified)
    excused += identified.misfit > MAX_VALIDATION_ERROR or _moves_by_itself(trend, fit.segment)
    is_disturbed = excused or identified.misfit > MAX_QUIET_MISFIT
    needed = VERDICT_DEVIANCE * (_DISTURBED_EVIDENCE_RATIO if is_disturbed else 1)
    return bool(excused < answered and identified.evidence_of_response > needed)


def _accidents(identified: IdentifiedModel) -> int:
    """Counts the fit's loads and valve terms that are about as large as its moves."""
    record, fit = identified.record, identified.fit
    sizes = (
        abs(term.size(record, weights))
        for term, weights in zip(fit.terms, fit.term_weights, strict=True)
        if term.is_valve_fault or term.kind in (TermKind.LOAD, TermKind.START_UP)
    )
    large = sum(size > _MIN_ACCIDENT * float(np.ptp(record.op)) for size in sizes)
    return large + bool(identified.rate_limit_per_s and len(fit.terms) > 1)


def _moves_by_itself(trend: Trend, segment: Segment) -> bool:
    """Tells whether PV moved as far before the first move, while the output stood still."""
    first = segment.moves[0].first
    start = max(first - 4 * (segment.end - first), 0)
    start += int(np.flatnonzero(np.diff(trend.op[start:first])).max(initial=0))
    # The response to an earlier move has had the first half of that time to end.
    before = trend.pv[(start + first) // 2 : first]
    return len(before) > 1 and bool(np.ptp(before) > np.ptp(trend.pv[first : segment.end]))


def _excites_the_loop(time_s: Array, sp: Array, fit: SegmentFit) -> bool:
    """Tells whether a setpoint without steps stands out from the noise where the loop will work.

    If it does not, the model there rests on the controller's answer to that noise.
    """
    if any(move.is_abrupt or move.kind is not MoveKind.SETPOINT for move in fit.segment.moves):
        return True
    record, variances = fit.identified.record, fit.identified.fit.disturbance.variances
    # The taper keeps the ends of a slow wave from passing for fast movement.
    tapered = detrended(np.interp(record.time_s, time_s, sp)) * np.hanning(record.count)
    is_fast = record.omega > math.pi * record.step_s / fit.identified.period_s
    return float(np.sum((record.cosines(tapered) ** 2 / variances)[is_fast])) > VERDICT_DEVIANCE


def follows_like_a_setpoint(trend: Trend, segment: Segment) -> bool:
    """Tells whether PV settles at the very values of the column that was taken for the output."""
    edges = [segment.start, *(move.first for move in segment.moves), segment.end]
    tails = (slice(end - 1 - (end - start) // 5, end) for start, end in itertools.pairwise(edges))
    errors = [abs(np.mean(trend.pv[tail] - trend.op[tail])) for tail in tails if tail.stop]
    return trend.sp is None and bool(
        max(errors) < _MAX_SETPOINT_OFFSET * np.ptp(trend.op[segment.rows])
    )
