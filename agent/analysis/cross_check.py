"""Holds a model and its settings against the loop that the recording shows at work."""

import math
from dataclasses import replace

from agent.analysis.overview import Overview
from agent.core.comparison import SAME_IAE, SAME_MS, Comparison
from agent.core.reasons import Reason, Stop
from agent.identification.acceptance import FIX_THE_VALVE
from agent.lti.arrays import Array
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model

# Factors on Kc and Ti. A loop whose swings grow slowly is stable under one of them.
_NEARLY = ((1.0, 1.0), (0.75, 1.0), (1.0, 1.5))
# A loop of this Ms and Mt is calm, whatever robustness was asked for.
_CALM = 1.7
_RINGING = 3.2
_FAR_SLOWER = 10.0


def objection(
    model: Model, spans_s: list[Array], survey: Overview, *, is_weak: bool
) -> Stop | None:
    """A cycle that the valve keeps up passes for a plant that is far too lively.

    The evidence `is_weak` if the model fits loosely, or rests on one small move.
    """
    cycle = survey.oscillation
    if (
        cycle
        and cycle.looks_like_stiction
        and any(start_s < cycle.end_s and cycle.start_s < end_s for start_s, end_s in spans_s)
    ):
        return sticking_cycle()
    if survey.law is None or survey.law_has_changed or survey.saturation:
        return None
    old = survey.law.settings
    near = (replace(old, kc=old.kc * of_kc, ti_s=old.ti_s * of_ti) for of_kc, of_ti in _NEARLY)
    if all(math.isinf(peak_sensitivity(model, each)) for each in near):
        seen = "the best model would run away under the present settings, and the loop does not."
        return Stop(Reason.INCONSISTENT, seen, "")
    if is_weak and peak_sensitivity(model, old) > _RINGING:
        return Stop(
            Reason.VALVE_FAULT,
            "the loop swings in a way that a sticking valve would cause as well as a tight tuning.",
            "To tell which, record larger steps of the output in manual, there and back.",
        )
    return None


def sticking_cycle() -> Stop:
    return Stop(
        Reason.VALVE_FAULT,
        "the loop cycles as it would with a valve that sticks.",
        FIX_THE_VALVE,
    )


def against_the_old(predicted: Comparison, ms: float | None) -> Comparison:
    """Caution for thin data must not pass for an improvement on a loop that runs well."""
    old, new = predicted.old, predicted.new
    if not (old and old.iae and new.iae and ms) or old.peak > min(ms + SAME_MS, _CALM):
        return predicted
    if new.iae > _FAR_SLOWER * old.iae:
        seen = "only settings far slower than the present ones suit all that the data allows."
        raise Stop(Reason.TOO_NOISY, seen, "")
    return replace(predicted, already_as_good=old.iae <= SAME_IAE * new.iae)
