"""Checks a model and its settings against what else the recording shows.

A fit can succeed on swapped columns, on a controller's reaction to a load, or on a valve's limit
cycle. These checks use evidence that the fit does not.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from agent.analysis.overview import Overview
from agent.analysis.segments import Segment, SegmentFit
from agent.core.comparison import SAME_IAE, SAME_MS, Comparison
from agent.core.reasons import Reason, Stop
from agent.core.recording import MoveKind
from agent.core.remedies import Option
from agent.identification.acceptance import FIX_THE_VALVE
from agent.lti.arrays import Array
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.trends.trend import Trend
from agent.tuning.design import UNSAFE_MS

# Of the output's range.
_MAX_SETPOINT_OFFSET = 0.03
# Of the setpoint's range: how far PV goes in a loop that follows it.
_MIN_FOLLOWING, _MAX_FOLLOWING = 0.03, 8.0

# Factors on Kc and Ti. A loop whose swings grow slowly is stable under one of them.
_STABILITY_ALLOWANCES = ((1.0, 1.0), (0.75, 1.0), (1.0, 1.5))
# A loop of this Ms and Mt is well damped, whatever robustness was asked for.
_WELL_DAMPED_PEAK = 1.7
_MAX_IAE_RATIO = 10.0


def implausible_fit(trend: Trend, fit: SegmentFit) -> Stop | None:
    """Returns a stop unless PV really responded to the segment's moves. Some model fits any PV."""
    rows, identified = fit.segment.rows, fit.identified
    record = identified.record
    if np.array_equal(trend.pv[rows], trend.op[rows]):
        seen = "PV and the output hold the same values."
        remedy = f"Name the right columns with {Option('pv')} and {Option('op')}."
        return Stop(Reason.NO_RESPONSE, seen, remedy)
    of_setpoint = all(move.kind is MoveKind.SETPOINT for move in fit.segment.moves)
    if trend.sp is not None and of_setpoint:
        step = float(np.ptp(trend.sp[rows]))
        if not _MIN_FOLLOWING * step < record.pv_range < _MAX_FOLLOWING * step:
            seen = f"PV moved by {record.pv_range:.2g} for a setpoint move of {step:.2g}."
            return Stop(Reason.INCONSISTENT, seen, "")
    if identified.has_clearly_responded:
        return None
    seen = f"PV did not clearly answer an output move of {np.ptp(record.op):.2g}."
    remedy = "Check the valve and the columns, or record larger steps."
    return Stop(Reason.NO_RESPONSE, seen, remedy)


def follows_like_a_setpoint(trend: Trend, segment: Segment) -> bool:
    """Tells whether PV settles at the very values of the column that was taken for the output."""
    edges = [segment.start, *(move.first for move in segment.moves), segment.end]
    tails = (slice(end - 1 - (end - start) // 5, end) for start, end in itertools.pairwise(edges))
    errors = [abs(np.mean(trend.pv[tail] - trend.op[tail])) for tail in tails]
    return trend.sp is None and bool(
        max(errors) < _MAX_SETPOINT_OFFSET * np.ptp(trend.op[segment.rows])
    )


def contradiction_by_the_loop(
    model: Model, spans_s: list[Array], overview: Overview, *, is_weak: bool
) -> Stop | None:
    """Returns a stop if the running loop contradicts the model.

    A limit cycle from the valve passes for a process with far too much gain. The evidence `is_weak`
    if the model fits loosely, or rests on one small move.
    """
    cycle = overview.oscillation
    if (
        cycle
        and cycle.looks_like_stiction
        and any(start_s < cycle.end_s and cycle.start_s < end_s for start_s, end_s in spans_s)
    ):
        return stiction_cycle()
    if overview.controller is None or overview.controller_has_changed or overview.saturation:
        return None
    old = overview.controller.settings
    near = (
        replace(old, kc=old.kc * of_kc, ti_s=old.ti_s * of_ti)
        for of_kc, of_ti in _STABILITY_ALLOWANCES
    )
    if all(math.isinf(peak_sensitivity(model, each)) for each in near):
        seen = "the best model would be unstable under the present settings, and the loop is not."
        return Stop(Reason.INCONSISTENT, seen, "")
    if is_weak and peak_sensitivity(model, old) > UNSAFE_MS:
        return Stop(
            Reason.VALVE_FAULT,
            "the loop oscillates in a way that valve stiction would cause as well as tight tuning.",
            "To tell which, record larger steps of the output in manual, there and back.",
        )
    return None


def stiction_cycle() -> Stop:
    """Returns the stop for an oscillation that has the shape of stiction."""
    return Stop(
        Reason.VALVE_FAULT,
        "the loop cycles as it would with a valve that sticks.",
        FIX_THE_VALVE,
    )


def compared_with_the_old(predicted: Comparison, ms: float | None) -> Comparison:
    """Says whether well-damped present settings can stay, and refuses far slower new ones.

    Caution for thin data must not pass for an improvement on a loop that runs well.
    """
    old, new = predicted.old, predicted.new
    if not (old and old.iae and new.iae and ms) or old.peak > min(ms + SAME_MS, _WELL_DAMPED_PEAK):
        return predicted
    if new.iae > _MAX_IAE_RATIO * old.iae:
        seen = "only settings far slower than the present ones suit all that the data allows."
        raise Stop(Reason.TOO_NOISY, seen, "")
    return replace(predicted, already_as_good=old.iae <= SAME_IAE * new.iae)
