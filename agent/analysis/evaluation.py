"""Puts one segment's model through the acceptance policy.

A model is validated on the last move of its segment. The dead time counts as unseen if the model's
period is under eight stored samples, or if its uncertainty costs too much. If the gain is still
known, the settings are cautious ones for a worst-case dead time.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.analysis.model_selection import fopdt_model
from agent.analysis.refusals import for_a_recording, too_compressed
from agent.analysis.response_check import implausible_fit
from agent.analysis.sampling import Sampling
from agent.analysis.segment_fits import SegmentFit, SegmentFitter
from agent.analysis.uncertainty import knows_its_gain, with_unobserved_effects, worst_case
from agent.core.findings import Findings
from agent.core.reasons import Stop
from agent.identification.acceptance import (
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
from agent.tuning.robust import Constraints

# Of PV's whole range, for the validation error: after a step back, an integrator just stands still.
_MIN_RANGE = 0.5
_MORE_DATA = "Record larger or more steps."


@dataclass(frozen=True)
class Evaluation:
    """Holds the verdict on one segment's model."""

    fit: SegmentFit
    acceptance: Findings | Stop
    max_dead_time_s: float | None = None
    """What the settings allow for, if the samples do not show the dead time."""
    shows_a_response: bool = True
    """False if the fit cannot be told from a coincidence, and so says nothing of the valve."""


@dataclass(frozen=True)
class Evaluator:
    """Evaluates the segments of one recording."""

    trend: Trend
    fitter: SegmentFitter
    sampling: Sampling
    loop: Loop
    constraints: Constraints
    old_kc: float | None

    def evaluated(self, fit: SegmentFit) -> Evaluation:
        if stop := implausible_fit(self.trend, fit, is_controlled=bool(self.old_kc)):
            return Evaluation(fit, stop, shows_a_response=False)
        identified = fit.identified
        cost = uncertainty_cost_of(identified, self.constraints)
        validation = ModelValidation(identified, cost, self._validation_error(fit))
        is_hidden = (
            response_period_s(identified.model) < MIN_POINTS_PER_CYCLE * self.sampling.stored_s
        )
        duration_s = float(np.ptp(identified.record.time_s))
        is_short = duration_s < MIN_POINTS_PER_CYCLE * self.sampling.stored_s
        if self.sampling.is_compressed and (is_hidden or is_short):
            return Evaluation(fit, too_compressed(self.sampling.stored_s))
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
            evaluation.acceptance,
            evaluation.fit,
            self.sampling,
            self.loop.op_span,
            self.constraints,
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
            return for_a_recording(stop)
