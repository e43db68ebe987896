"""Puts each segment's model through the acceptance policy, and combines the accepted ones.

A model is validated on the last move of its segment, or else on the other segments. The dead time
counts as unseen if the model's period is under eight stored samples, or if its uncertainty costs
too much. If the gain is still known, the settings are cautious ones for a worst-case dead time.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.analysis.cross_check import implausible_fit
from agent.analysis.model_selection import fopdt_model
from agent.analysis.sampling import Sampling
from agent.analysis.segments import SegmentFit, SegmentFitter
from agent.analysis.uncertainty import knows_its_gain, with_unobserved_effects, worst_case
from agent.core.features import ModelFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.identification.acceptance import (
    MAX_GAIN_RATIO,
    MAX_UNCERTAINTY_COST,
    MAX_VALIDATION_ERROR,
    findings_of,
)
from agent.identification.record import MIN_POINTS_PER_CYCLE
from agent.identification.validation import (
    DeadTime,
    ModelValidation,
    uncertainty_cost_of,
    validation_error,
)
from agent.lti.margins import needs_derivative, response_period_s
from agent.site.schema import Loop
from agent.trends.trend import Trend
from agent.tuning.robust import Goal

# Of PV's whole range, for the validation error: after a step back, an integrator just stands still.
_MIN_RANGE = 0.5
_MORE_DATA = "Record larger or more steps."
_ONE_MOVE = (
    "The model rests on one move, and nothing validates it: a change of load at that moment, or "
    "valve backlash, would pass for the process. A step there and back would settle that."
)


@dataclass(frozen=True)
class Evaluation:
    """Holds the verdict on one segment's model."""

    fit: SegmentFit
    acceptance: Findings | Stop
    max_dead_time_s: float | None = None
    """What the settings allow for, if the samples do not show the dead time."""


@dataclass(frozen=True)
class Conclusion:
    """Holds the verdict on a whole recording, and the segments behind it."""

    all: list[Evaluation]
    used: list[Evaluation]
    """The best first."""
    acceptance: Findings | Stop

    @property
    def fits(self) -> list[SegmentFit]:
        """Lists the fits that were used, or else all that were tried, in order of time."""
        fits = (each.fit for each in self.used or self.all)
        return sorted(fits, key=lambda fit: fit.segment.start)


@dataclass(frozen=True)
class Evaluator:
    """Evaluates the segments of one recording."""

    trend: Trend
    fitter: SegmentFitter
    sampling: Sampling
    loop: Loop
    goal: Goal
    old_kc: float | None

    def conclusion(self) -> Conclusion | None:
        """Returns the acceptance, or None if no segment can be fitted.

        Moves are first fitted together. If a disturbance spoils that, they are tried apart.
        """
        together = [self._evaluated(each) for each in self.fitter.fitted(wide=True)]
        if not together:
            return None
        found = _combined(together)
        if (
            isinstance(found.acceptance, Findings)
            or found.acceptance.reason is not Reason.INCONSISTENT
        ):
            return found
        apart = [self._evaluated(each) for each in self.fitter.fitted(wide=False)]
        again = _combined(apart) if apart else found
        is_clean = isinstance(again.acceptance, Findings) and again.acceptance.is_explained
        return again if is_clean else found

    def _evaluated(self, fit: SegmentFit) -> Evaluation:
        if stop := implausible_fit(self.trend, fit):
            return Evaluation(fit, stop)
        identified = fit.identified
        cost = uncertainty_cost_of(identified, self.goal)
        validation = ModelValidation(identified, cost, self._validation_error(fit))
        is_hidden = (
            response_period_s(identified.model) < MIN_POINTS_PER_CYCLE * self.sampling.stored_s
        )
        suits_pi = not needs_derivative(identified.model, identified.period_s)
        # A loop in mid-swing does not show its gain apart from its dead time.
        if (is_hidden or cost > MAX_UNCERTAINTY_COST) and suits_pi and not fit.segment.warm_up:
            evaluation = self._on_gain_alone(fit, validation)
        else:
            dead_time = DeadTime.UNKNOWN if is_hidden else DeadTime.FITTED
            evaluation = Evaluation(fit, self._acceptance(replace(validation, dead_time=dead_time)))
        if isinstance(evaluation.acceptance, Stop):
            return evaluation
        widened = with_unobserved_effects(
            evaluation.acceptance, evaluation.fit, self.sampling, self.loop.op_span
        )
        return replace(evaluation, acceptance=widened)

    def _validation_error(self, fit: SegmentFit) -> float | None:
        """Returns the lowest error of the earlier models, or None without a validation move."""
        error = math.inf
        for before, now in self.fitter.validation_pairs(fit):
            error = min(error, validation_error(before, now, _MIN_RANGE))
            if error < MAX_VALIDATION_ERROR:
                break
        return error if math.isfinite(error) else None

    def _on_gain_alone(self, fit: SegmentFit, validation: ModelValidation) -> Evaluation:
        """Falls back on an FOPDT model for the gain, and on a worst case for the dead time."""
        full = fit.identified
        plain = fopdt_model(full, self.sampling.scan_s / 2)
        if plain is None or not knows_its_gain(plain):
            return Evaluation(
                fit, self._acceptance(replace(validation, dead_time=DeadTime.UNKNOWN))
            )
        worst = worst_case(plain, full, self.sampling.stored_s, self.old_kc)
        model = replace(plain.model, delay_s=max(plain.model.delay_s, self.sampling.scan_s))
        plain = replace(plain, model=model, period_s=max(response_period_s(worst), plain.period_s))
        acceptance = self._acceptance(
            replace(validation, identified=plain, dead_time=DeadTime.BOUNDED)
        )
        if isinstance(acceptance, Findings):
            uncertainty_set = (*acceptance.uncertainty_set, *full.uncertainty_set, worst)
            acceptance = replace(acceptance, uncertainty_set=uncertainty_set)
        return Evaluation(replace(fit, identified=plain), acceptance, worst.delay_s)

    def _acceptance(self, validation: ModelValidation) -> Findings | Stop:
        try:
            return findings_of(validation, self.loop, _MORE_DATA)
        except Stop as stop:
            return stop


def _combined(evaluations: list[Evaluation]) -> Conclusion:
    """Concludes from the accepted segments, unless as many blame the valve or they disagree."""
    accepted = sorted(
        (each for each in evaluations if isinstance(each.acceptance, Findings)), key=_weakness
    )
    stops = [each.acceptance for each in evaluations if isinstance(each.acceptance, Stop)]
    of_the_valve = [stop for stop in stops if stop.reason is Reason.VALVE_FAULT]
    if not accepted or len(of_the_valve) >= len(accepted):
        return Conclusion(evaluations, [], (of_the_valve or stops)[-1])
    best, *others = accepted
    others = [each for each in others if best.max_dead_time_s or not each.max_dead_time_s]
    if stop := _contradiction(best, others):
        return Conclusion(evaluations, [], stop)
    return Conclusion(evaluations, [best, *others], _findings_for_all(best, others, len(stops)))


def _weakness(evaluation: Evaluation) -> tuple[bool, bool, float]:
    findings = evaluation.acceptance
    assert isinstance(findings, Findings) and isinstance(findings.features, ModelFeatures)
    return bool(evaluation.max_dead_time_s), not findings.is_explained, findings.features.doubt


def _contradiction(best: Evaluation, others: list[Evaluation]) -> Stop | None:
    if any(each.fit.sign != best.fit.sign for each in others):
        seen = "PV rises with the output after one move, and falls with it after another."
        return Stop(Reason.INCONSISTENT, seen, "")
    if (spread := _gain_spread([best, *others])) > MAX_GAIN_RATIO:
        seen = f"the process answers one move {spread:.0f} times as strongly as another."
        return Stop(Reason.NONLINEAR, seen, "")
    return None


def _gain_spread(evaluations: list[Evaluation]) -> float:
    omega = np.array([math.pi / evaluations[0].fit.identified.period_s])
    gains = [float(np.abs(each.fit.identified.model.at(omega))[0]) for each in evaluations]
    return max(gains) / min(gains)


def _findings_for_all(best: Evaluation, others: list[Evaluation], left_out: int) -> Findings:
    """Validates the best model on the other segments, and adds theirs to its uncertainty set."""
    findings, identified = best.acceptance, best.fit.identified
    assert isinstance(findings, Findings) and isinstance(findings.features, ModelFeatures)
    errors = [validation_error(identified, each.fit.identified) for each in others]
    uncertainty_set = [each.fit.identified.model for each in others]
    errors = [each for each in errors if math.isfinite(each)]
    if findings.features.forecast_error is None:
        features = replace(findings.features, forecast_error=max(errors, default=None))
        findings = replace(findings, features=features) if errors else findings.warned(_ONE_MOVE)
    if max(errors, default=0.0) > MAX_VALIDATION_ERROR:
        findings = findings.warned(
            f"The best segment's model has a validation error of {max(errors):.0%} on another "
            "segment: the process changes with time or with its operating point. The settings suit "
            "every segment that was used."
        )
    if left_out:
        findings = findings.warned(
            f"No trusted model explains {left_out} of the segments, which were left out."
        )
    return replace(findings, uncertainty_set=(*findings.uncertainty_set, *uncertainty_set))
