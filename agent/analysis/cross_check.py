"""Checks a model and its settings against the way that the recorded loop ran.

A fit can succeed on a controller's reaction to a load, or on a valve's limit cycle. These checks
use evidence that the fit does not.
"""

import math
from dataclasses import replace

import numpy as np
import scipy

from agent.analysis.overview import Overview
from agent.analysis.segments import Segment
from agent.core.comparison import SAME_IAE, SAME_MS, Comparison
from agent.core.reasons import Reason, Stop
from agent.core.recording import MoveKind
from agent.identification.record import MIN_POINTS
from agent.lti.closed_loop import ClosedLoop
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.signals.smoothing import thin
from agent.trends.trend import Trend
from agent.tuning.design import UNSAFE_MS

# Factors on Kc and Ti. A loop whose swings grow slowly is stable under one of them.
_STABILITY_ALLOWANCES = ((1.0, 1.0), (0.75, 1.0), (1.0, 1.5))
# A loop of this Ms and Mt is well damped, whatever robustness was asked for.
_WELL_DAMPED_PEAK = 1.7
_MAX_IAE_RATIO = 10.0
# The setpoint has to explain half of PV's variance, and beside a wandering load at least some.
_MAX_ERROR_FROM_THE_SETPOINT = math.sqrt(0.5)


def contradiction_by_the_loop(
    model: Model,
    trend: Trend,
    segments: list[Segment],
    overview: Overview,
    *,
    is_weak: bool,
    is_disturbed: bool,
) -> Stop | None:
    """Returns a stop unless the old controller on the model behaves as the recorded loop did.

    A limit cycle from the valve passes for a process with far too much gain. The evidence `is_weak`
    if the valve is suspected, or the model rests on one move that is small or fits loosely.
    """
    old = overview.old_settings
    if old is None or overview.controller_has_changed or overview.saturation:
        return None
    near = (
        replace(old, kc=old.kc * of_kc, ti_s=old.ti_s * of_ti)
        for of_kc, of_ti in _STABILITY_ALLOWANCES
    )
    if all(math.isinf(peak_sensitivity(model, each)) for each in near):
        seen = "the best model would be unstable under the present settings, and the loop is not."
        return Stop(Reason.INCONSISTENT, seen, "")
    ms = peak_sensitivity(model, old)
    if is_weak and ms > UNSAFE_MS:
        return Stop(
            Reason.INCONSISTENT,
            "the loop oscillates, and this recording does not tell whether its tuning, its valve "
            "or a load is the cause.",
            "To tell which, record larger steps of the output in manual, there and back.",
        )
    errors = [
        _error_from_the_setpoint(ClosedLoop(model, old), trend, each)
        for each in segments
        if ms < UNSAFE_MS and trend.disturbance is None and not overview.is_held[each.rows].any()
        if all(move.kind is MoveKind.SETPOINT for move in each.moves)
    ]
    if errors and min(errors) > (1.0 if is_disturbed else _MAX_ERROR_FROM_THE_SETPOINT):
        seen = "the present settings on the best model do not reproduce what PV did."
        return Stop(Reason.INCONSISTENT, seen, "")
    return None


def _error_from_the_setpoint(loop: ClosedLoop, trend: Trend, segment: Segment) -> float:
    """Simulates the loop from the setpoint alone, and returns its RMS error over PV's own RMS."""
    assert trend.sp is not None
    # The loop may still be on its way from an earlier setpoint, or from its start.
    rows = slice(max(3 * segment.start - 2 * segment.end, 0), segment.end)
    time_s = trend.time_s[rows]
    even_s = np.linspace(time_s[0], time_s[-1], len(time_s))
    step = loop.setpoint_step(2 * float(np.ptp(time_s)))
    sp, pv = (np.interp(even_s, time_s, each[rows]) for each in (trend.sp, trend.pv))
    response = np.interp(even_s - even_s[0], step.time_s, step.pv)
    error = pv - scipy.signal.fftconvolve(np.diff(sp, prepend=sp[0]), response)[: len(pv)]
    is_inside = even_s >= trend.time_s[segment.start]
    pv_sd, *error_sds = (
        float(thin(even_s[is_inside], each[is_inside], MIN_POINTS)[1].std())
        for each in (pv, error, error - (sp[0] - pv[0]) * response)
    )
    return min(error_sds) / pv_sd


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
