"""Decides what a fitted model is good for: settings, cautious settings or nothing.

This is the one acceptance policy, for live tests and for recordings. Both fitters report a misfit:
the RMS residual beyond the noise, as a share of PV's range. The more that rests on a model, and the
less that guards against its error, the lower its limit.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agent.core.features import ModelFeatures, ValveFault, ValveFaultKind
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import SiteKey
from agent.identification.disturbances import DisturbanceKind
from agent.identification.identified_model import IdentifiedModel
from agent.identification.validation import DeadTime, ModelValidation
from agent.lti.margins import needs_derivative, response_period_s
from agent.lti.model import Model
from agent.site.schema import Loop
from agent.tuning.p_only_prediction import StepPredictor
from agent.tuning.rules.base import needs_derivative_action

# The misfit of the structure search's model, which has an uncertainty set to guard it.
MAX_MISFIT_EXPLAINED = 0.025
"""Below this a test may end, and its settings need no margin beyond the uncertainty set."""
MAX_MISFIT_CAUTIOUS = 0.06
"""Up to this, the uncertainty set is widened by the misfit. Beyond it there are no settings."""

# The misfit of the single-model fitter, whose model stands alone.
MAX_MISFIT_LINEAR = 0.012
"""Below this, a linear model leaves nothing for a load, an asymmetry or the valve to explain."""
MAX_MISFIT_KAPPA = 0.03
"""Below this, the model may supply the static gain and residence time for the kappa-tau rules."""
MAX_MISFIT_RELAY_DESIGN = 0.04
"""Below this, a model pinned to a relay's cycle is shown and designed on."""
MAX_MISFIT_TEST_GAIN = 0.05
"""Up to this, the model may choose a test's next gain, which the supervisor still guards."""
MAX_MISFIT_RELAY_CHECK = 0.1
"""Below this, a pinned model may still extend the cycle to the ultimate point, and warn."""

# The validation error, with the same two meanings as for the structure search's misfit.
MAX_VALIDATION_ERROR_EXPLAINED, MAX_VALIDATION_ERROR_CAUTIOUS = 0.12, 0.35
# The share of IAE that model uncertainty costs: worth a warning, and too much for any settings.
_WARN_UNCERTAINTY_COST, MAX_UNCERTAINTY_COST = 0.25, 1.5
# The ratio of the highest process gain to the lowest, with the same two meanings.
_WARN_GAIN_RATIO, MAX_GAIN_RATIO = 1.15, 6.0

# A valve's band, as a share of the output's range: the least that is a fault, what is common in
# a healthy valve, and the most that still allows tuning.
MIN_VALVE_BAND, TYPICAL_BACKLASH, MAX_VALVE_BAND = 0.003, 0.01, 0.02
# As shares of the test's moves: a wider band hides the gain. Stiction does so sooner, since it
# gives PV only a few jumps, whose size is the band times the gain.
_MAX_BACKLASH_OF_MOVES, _MAX_STICTION_OF_MOVES = 0.65, 0.4
# Of the output's range.
_WARN_LOAD = 0.01

# JSON has no infinity, so the reported uncertainty cost is capped.
_MAX_REPORTED_COST = 100.0
_CLASSIC_OVERSHOOT = 0.3
_SMALL_RESPONSE = (
    "The response was small beside the noise, so the settings are cautious. A larger max_step "
    "would help."
)
FIX_THE_VALVE = "No settings can cure that: have the valve and its positioner checked."


def findings_of(
    validation: ModelValidation | None, loop: Loop, if_uncertain: str = _SMALL_RESPONSE
) -> Findings:
    """Returns the findings of an accepted model, or raises the Stop that refuses it.

    `if_uncertain` is the warning for a model whose uncertainty makes the settings cautious.
    """
    if validation is None:
        raise _disturbed("no model explains how PV moved.")
    if refusal := next(_refusals(validation, loop), None):
        raise refusal
    identified = validation.identified
    return Findings(
        _features(validation),
        identified.model,
        is_trusted=True,
        warnings=tuple(_warnings(validation, loop, if_uncertain)),
        is_explained=is_explained(validation),
        uncertainty_set=(*identified.uncertainty_set, *_margin_for_misfit(validation)),
        noise_sd=identified.noise_sd,
    )


def features_of_model(model: Model) -> ModelFeatures:
    """Returns the features of a model that is taken as exact, from its own P-only step.

    Raises Stop for a process that P-only control cannot stabilise.
    """
    if (predictor := StepPredictor.of(model)) is None:
        raise needs_derivative_action()
    kc0 = predictor.gain_for(_CLASSIC_OVERSHOOT)
    step = predictor.step(kc0)
    return ModelFeatures(
        kc0,
        # An oscillatory process can swing back to zero, which is no final value.
        min(step.overshoot, 1.0),
        step.tp_s,
        max(step.b, 0.01),
        period_s=response_period_s(model),
        misfit=0.0,
        forecast_error=None,
        doubt=0.0,
        load=None,
        backlash=None,
        stiction=None,
        asymmetry=None,
    )


def is_explained(validation: ModelValidation) -> bool:
    """Tells whether the model accounts for the samples, and for any that it was validated on."""
    identified, error = validation.identified, validation.validation_error
    if fault := identified.valve_fault:
        is_stiction = fault.trouble is ValveFaultKind.STICTION
        max_share = _MAX_STICTION_OF_MOVES if is_stiction else _MAX_BACKLASH_OF_MOVES
        if fault.band > max_share * float(np.ptp(identified.record.op)):
            return False  # The valve hardly moved, so any gain would fit.
    is_validated = error is None or error < MAX_VALIDATION_ERROR_EXPLAINED
    return identified.misfit < MAX_MISFIT_EXPLAINED and is_validated


def valve_stop(fault: ValveFault) -> Stop:
    """Returns the stop for a valve fault that rules out tuning."""
    return Stop(Reason.VALVE_FAULT, describe_valve_fault(fault), FIX_THE_VALVE)


def valve_warning(fault: ValveFault) -> str:
    """Returns the warning for a valve fault that is small enough to tune with."""
    seen = describe_valve_fault(fault)
    return (
        f"{seen[0].upper()}{seen[1:]} The settings are less exact for it, and the loop may cycle."
    )


def describe_valve_fault(fault: ValveFault) -> str:
    """Describes the fault in a sentence that starts in lower case."""
    band = f"{fault.band:.2g}"
    if fault.trouble is ValveFaultKind.STICTION:
        return f"the valve seems to stick until the output has moved by about {band}."
    if fault.trouble is ValveFaultKind.DEAD_BAND:
        return f"the valve seems to stick or have backlash: it ignored a move of {band}."
    return f"the valve seems to have backlash of about {band} in output units."


def _refusals(validation: ModelValidation, loop: Loop) -> Iterator[Stop]:
    """Yields every reason to give no settings, with the likeliest root cause first."""
    identified, error = validation.identified, validation.validation_error
    fault = identified.valve_fault
    if fault and (fault.band >= MAX_VALVE_BAND * loop.op_span or not is_explained(validation)):
        yield valve_stop(fault)
    if identified.misfit > MAX_MISFIT_CAUTIOUS:
        yield _disturbed(f"the best model's residual is {identified.misfit:.0%} of PV's movement.")
    if error == math.inf:
        yield Stop(
            Reason.TIME_LIMIT,
            "max_duration_s left no time for a step to validate the model on.",
            f"Try {SiteKey('max_duration_s', 3 * loop.limits.max_duration_s)}.",
        )
    if error is not None and error > MAX_VALIDATION_ERROR_CAUTIOUS:
        yield _disturbed(f"the model's validation error on the last step is {error:.0%}.")
    if _gain_ratio(identified) > MAX_GAIN_RATIO:
        yield Stop(
            Reason.NONLINEAR,
            f"{_describe_asymmetry(identified)}, so no one set of settings suits both.",
            "Check the valve's characteristic and any split range, or tune with a smaller "
            "max_step, away from where the gain changes.",
        )
    is_unknown, cost = validation.dead_time is DeadTime.UNKNOWN, validation.uncertainty_cost
    if is_unknown or (validation.dead_time is DeadTime.FITTED and cost > MAX_UNCERTAINTY_COST):
        yield _too_uncertain(identified, loop, has_no_design=is_unknown or math.isinf(cost))


def _too_uncertain(identified: IdentifiedModel, loop: Loop, *, has_no_design: bool) -> Stop:
    if identified.is_coarse:
        return Stop(
            Reason.SAMPLING_TOO_SLOW,
            "PV answers too fast for the samples to show the time constant and dead time.",
            f"Try {SiteKey('sample_time_s', loop.sample_time_s / 5):.1g}, "
            "and have the block scan as fast.",
        )
    if has_no_design and needs_derivative(identified.model, identified.period_s):
        return needs_derivative_action()
    return Stop(
        Reason.TOO_NOISY,
        f"beside a noise of {identified.noise_sd:.2g}, the response leaves the model too "
        "uncertain for any settings.",
        "Double max_step, or sample faster.",
    )


def _warnings(validation: ModelValidation, loop: Loop, if_uncertain: str) -> Iterator[str]:
    identified, error = validation.identified, validation.validation_error
    # A worst-case dead time comes with a warning of its own.
    has_fitted_dead_time = validation.dead_time is DeadTime.FITTED
    if not is_explained(validation):
        validated = f", and its validation error {error:.0%}" if error else ""
        yield (
            f"The model's residual is {identified.misfit:.1%} of PV's movement{validated}: the "
            "load wanders, or the process is not linear. The settings are cautious for it."
        )
    elif has_fitted_dead_time and validation.uncertainty_cost > _WARN_UNCERTAINTY_COST:
        yield if_uncertain
    if (fault := identified.valve_fault) and fault.band > MIN_VALVE_BAND * loop.op_span:
        yield valve_warning(fault)
    load = abs(identified.disturbance_sizes.get(DisturbanceKind.LOAD, 0.0))
    if load > _WARN_LOAD * loop.op_span:
        yield (
            f"The load seems to have changed during the test, by about {load:.2g} in output "
            "units. The model allows for that."
        )
    if _gain_ratio(identified) > _WARN_GAIN_RATIO:
        yield (
            f"The process is asymmetric: {_describe_asymmetry(identified)}. The settings are safe "
            "both ways, and so are slower on the weaker."
        )
    if has_fitted_dead_time and identified.is_coarse:
        yield (
            "The process has too little dead time for these samples to show, so the settings "
            "allow for one sample of it. If the block scans faster, sample faster and tune again."
        )


def _margin_for_misfit(validation: ModelValidation) -> list[Model]:
    """Returns a model that is off by as much again as an unexplained one was.

    The covariance behind the uncertainty set accounts for noise alone.
    """
    if is_explained(validation):
        return []
    identified = validation.identified
    error = (validation.validation_error or 0.0) + 2 * identified.misfit
    return [identified.model.scaled(1 + error).delayed(error * identified.period_s / 8)]


def _features(validation: ModelValidation) -> ModelFeatures:
    identified, sizes = validation.identified, validation.identified.disturbance_sizes
    return replace(
        features_of_model(identified.model),
        period_s=identified.period_s,
        misfit=identified.misfit,
        forecast_error=validation.validation_error,
        doubt=min(validation.uncertainty_cost, _MAX_REPORTED_COST),
        load=sizes.get(DisturbanceKind.LOAD),
        backlash=sizes.get(DisturbanceKind.BACKLASH),
        stiction=sizes.get(DisturbanceKind.STICTION),
        asymmetry=sizes.get(DisturbanceKind.ASYMMETRY),
    )


def _gain_ratio(identified: IdentifiedModel) -> float:
    asymmetry = identified.disturbance_sizes.get(DisturbanceKind.ASYMMETRY, 1.0)
    return max(asymmetry, 1 / asymmetry)


def _describe_asymmetry(identified: IdentifiedModel) -> str:
    is_stronger_up = identified.disturbance_sizes[DisturbanceKind.ASYMMETRY] > 1
    strong, weak = ("up", "down") if is_stronger_up else ("down", "up")
    ratio = _gain_ratio(identified)
    return f"the output drives PV {strong} {ratio:.1f} times as strongly as {weak}"


def _disturbed(seen: str) -> Stop:
    return Stop(
        Reason.INCONSISTENT,
        f"a disturbance seems to move PV: {seen}",
        "Try again when the load is quiet, or with a larger max_step. If it is quiet, the process "
        "is far from linear: try a smaller one, and check the valve.",
    )
