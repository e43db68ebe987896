"""Compares the segments of a recording, and concludes from all of them.

Where their models agree, one model is fitted to their mean. Where they do not, the best is taken
with the others in its uncertainty set, so that the settings suit each.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.analysis.evaluation import Evaluation, Evaluator
from agent.analysis.pooling import poolable, pooled
from agent.analysis.segment_fits import SegmentFit, SegmentFitter
from agent.core.features import ModelFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.identification.acceptance import MAX_GAIN_RATIO, MAX_QUIET_MISFIT, MAX_VALIDATION_ERROR
from agent.identification.identified_model import IdentifiedModel
from agent.identification.validation import excess_deviance, validation_error

# Chi-squared for a model's five parameters, at the false-alarm probability.
_MAX_EXCESS_DEVIANCE = 25.7
_ONE_MOVE = (
    "The model rests on one move, and nothing validates it: a change of load at that moment, or "
    "valve backlash, would pass for the process. A step there and back would settle that."
)
_NOT_VALIDATED = (
    "The model needs all the moves, so none was left to validate it on. Larger steps, each held "
    "until PV has settled, would allow that."
)


@dataclass(frozen=True)
class Conclusion:
    """Holds the verdict on a whole recording, and the segments behind it."""

    all: list[Evaluation]
    acceptance: Findings | Stop
    used: tuple[Evaluation, ...] = ()
    best: Evaluation | None = None
    """The model that the settings are for. It may be that of the segments' mean."""
    models_agree: bool | None = None
    """None unless there are several to compare."""

    @property
    def fits(self) -> list[SegmentFit]:
        """Lists the fits that were used, or else all that were tried, in order of time."""
        fits = (each.fit for each in self.used or self.all)
        return sorted(fits, key=lambda fit: fit.segment.start)


def conclusion_of(evaluator: Evaluator) -> Conclusion | None:
    """Returns the verdict, or None if no segment can be fitted.

    Moves are first fitted together. If a disturbance spoils that, they are tried apart.
    """
    together = [evaluator.evaluated(each) for each in evaluator.fitter.fitted(wide=True)]
    if not together:
        return None
    found = _combined(together, evaluator)
    if isinstance(found.acceptance, Findings) or found.acceptance.reason is not Reason.INCONSISTENT:
        return found
    apart = [evaluator.evaluated(each) for each in evaluator.fitter.fitted(wide=False)]
    again = _combined(apart, evaluator) if apart else found
    is_clean = isinstance(again.acceptance, Findings) and again.acceptance.is_explained
    return again if is_clean else found


def gains_at_one_frequency(evaluations: list[Evaluation]) -> list[float]:
    """Returns each model's gain where the loop will work, which a step shows best."""
    omega = np.array([math.pi / evaluations[0].fit.identified.period_s])
    return [float(np.abs(each.fit.identified.model.at(omega))[0]) for each in evaluations]


def _combined(evaluations: list[Evaluation], evaluator: Evaluator) -> Conclusion:
    """Concludes from the accepted segments, unless as many blame the valve or they disagree."""
    accepted = sorted(
        (each for each in evaluations if isinstance(each.acceptance, Findings)), key=_weakness
    )
    stops = [each.acceptance for each in evaluations if isinstance(each.acceptance, Stop)]
    of_the_valve = [stop for stop in stops if stop.reason is Reason.VALVE_FAULT]
    if of_the_valve and len(of_the_valve) >= len(accepted):
        return Conclusion(evaluations, of_the_valve[-1])
    if found := _from_the_mean(evaluations, evaluator):
        return found
    if not accepted:
        return Conclusion(evaluations, stops[-1])
    best, *others = accepted
    others = [each for each in others if best.max_dead_time_s or not each.max_dead_time_s]
    unanswered = sum(stop.reason is Reason.NO_RESPONSE for stop in stops)
    if stop := _contradiction(best, others, 0 if evaluator.old_kc else unanswered):
        return Conclusion(evaluations, stop, models_agree=False)
    findings = _validated(best, others, len(stops))
    models = (each.fit.identified.model for each in others)
    findings = replace(findings, uncertainty_set=(*findings.uncertainty_set, *models))
    own = best.fit.identified
    alike = [_suits(own, e.fit.identified) or _suits(e.fit.identified, own) for e in others]
    return Conclusion(evaluations, findings, (best, *others), best, all(alike) if alike else None)


def _from_the_mean(evaluations: list[Evaluation], evaluator: Evaluator) -> Conclusion | None:
    """Concludes from the mean of the segments, if its model suits every one that has responded."""
    members = poolable([each.fit for each in evaluations])
    if len(members) < 2:
        return None
    trend, move = pooled(evaluator.trend, members, evaluator.sampling.sample_s)
    fitter = SegmentFitter(trend, [move], evaluator.sampling, (members[0].sign,))
    if not (fits := fitter.fitted(wide=True)):
        return None
    mean = replace(evaluator, trend=trend, fitter=fitter).evaluated(fits[0])
    used = [
        each
        for each in evaluations
        if isinstance(each.acceptance, Findings) or any(each.fit is fit for fit in members)
    ]
    if isinstance(mean.acceptance, Stop) or not all(
        each.fit.sign == mean.fit.sign and _suits(mean.fit.identified, each.fit.identified)
        for each in used
    ):
        return None
    shown = [each for each in used if isinstance(each.acceptance, Findings)]
    if any(each.max_dead_time_s is None for each in shown) and mean.max_dead_time_s:
        return None
    if not (shown or evaluator.old_kc):
        return None  # Nothing but the mean would tie PV to this output.
    findings = _validated(mean, shown, len(evaluations) - len(used), agrees=True)
    varying = (each.fit.identified for each in shown if each.fit.identified.gain_ratio > 1)
    # A block sees the noise of one segment, and not that of their mean.
    noise_sd = float(np.median([each.fit.identified.noise_sd for each in used]))
    findings = replace(
        findings,
        uncertainty_set=(*findings.uncertainty_set, *(each.model for each in varying)),
        noise_sd=noise_sd,
        fitted=used[-1].fit.identified.fitted_pv,
    )
    return Conclusion(evaluations, findings, tuple(used), mean, models_agree=True)


def _suits(model: IdentifiedModel, segment: IdentifiedModel) -> bool:
    """Tells whether a model fits another segment as well as chance allows, or as matters."""
    return (
        excess_deviance(model, segment) < _MAX_EXCESS_DEVIANCE
        or validation_error(model, segment) < MAX_QUIET_MISFIT
    )


def _weakness(evaluation: Evaluation) -> tuple[bool, bool, float]:
    findings = evaluation.acceptance
    assert isinstance(findings, Findings) and isinstance(findings.features, ModelFeatures)
    return bool(evaluation.max_dead_time_s), not findings.is_explained, findings.features.doubt


def _contradiction(best: Evaluation, others: list[Evaluation], unanswered: int) -> Stop | None:
    if any(each.fit.sign != best.fit.sign for each in others):
        seen = "PV rises with the output after one move, and falls with it after another."
        return Stop(Reason.INCONSISTENT, seen, "")
    if unanswered > len(others):
        seen = "PV seems to answer some moves of the output, but as many others not at all."
        return Stop(Reason.INCONSISTENT, seen, "")
    gains = gains_at_one_frequency([best, *others])
    if (spread := max(gains) / min(gains)) > MAX_GAIN_RATIO:
        seen = f"the process answers one move {spread:.0f} times as strongly as another."
        return Stop(Reason.NONLINEAR, seen, "")
    return None


def _validated(
    best: Evaluation, others: list[Evaluation], left_out: int, *, agrees: bool = False
) -> Findings:
    """Validates the best model on the other segments, and warns of what that shows."""
    findings, identified = best.acceptance, best.fit.identified
    assert isinstance(findings, Findings) and isinstance(findings.features, ModelFeatures)
    errors = [validation_error(identified, each.fit.identified) for each in others]
    errors = [each for each in errors if math.isfinite(each)]
    is_validated = findings.features.forecast_error is not None
    if errors and not is_validated:
        findings = replace(
            findings, features=replace(findings.features, forecast_error=max(errors))
        )
    elif not is_validated:
        is_one = len(best.fit.segment.moves) == 1 and not agrees
        findings = findings.warned(_ONE_MOVE if is_one else _NOT_VALIDATED)
    if max(errors, default=0.0) > MAX_VALIDATION_ERROR and not agrees:
        findings = findings.warned(
            f"The best segment's model has a validation error of {max(errors):.0%} on another "
            "segment: the process changes with time or with its operating point. The settings suit "
            "every segment that was used."
        )
    if left_out:
        findings = findings.warned(
            f"No trusted model explains {left_out} of the segments, which were left out."
        )
    return findings
