"""Judges a test's models: good for settings, for cautious ones, or for none, and why."""

import math
from collections.abc import Iterator

from agent.core.features import ModelFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.identification.disturbances import DisturbanceKind
from agent.identification.identified_model import IdentifiedModel
from agent.identification.stopping_rule import is_explained
from agent.identification.validation import ModelValidation
from agent.identification.valve_messages import MAX_VALVE_BAND, valve_stop, valve_warning
from agent.lti.margins import needs_derivative
from agent.lti.model import Model
from agent.site.schema import Loop
from agent.tuning.p_only_prediction import StepPredictor
from agent.tuning.rules.selection import needs_derivative_action

# What is still worth cautious settings.
_MOST_MISFIT, _MOST_FORECAST_ERROR, MOST_DOUBT = 0.06, 0.35, 1.5
_TELLING_DOUBT = 0.25
_TELLING_ASYMMETRY, MOST_ASYMMETRY = 1.15, 6.0
# Of the output's range: less than this is not worth a word.
_TELLING_BAND, _TELLING_LOAD = 0.003, 0.01
_CLASSIC_OVERSHOOT = 0.3
_IN_DOUBT = (
    "The response was small beside the noise, so the settings are cautious. A larger max_step "
    "would help."
)


def findings_of(
    validation: ModelValidation | None, loop: Loop, in_doubt: str = _IN_DOUBT
) -> Findings:
    """`in_doubt` is the warning for a model that the samples leave uncertain."""
    if validation is None:
        raise _disturbed("no model explains how PV moved.")
    if refusal := next(_refusals(validation, loop), None):
        raise refusal
    identity = validation.identity
    return Findings(
        _features(validation),
        identity.model,
        is_trusted=True,
        warnings=tuple(_warnings(validation, loop, in_doubt)),
        is_explained=is_explained(validation),
        uncertainty_set=(*identity.plausible, *_for_what_is_unexplained(validation)),
        noise_sd=identity.noise_sd,
    )


def no_response(move: float, waited_s: float) -> Stop:
    return Stop(
        Reason.NO_RESPONSE,
        f"PV did not answer an output move of {move:.2g} within {waited_s:.3g} s.",
        "Check the valve and the PV tag. If the dead time is longer, raise max_duration_s.",
    )


def _refusals(validation: ModelValidation, loop: Loop) -> Iterator[Stop]:
    identity = validation.identity
    fault = identity.valve_fault
    if fault and (fault.band >= MAX_VALVE_BAND * loop.op_span or not is_explained(validation)):
        yield valve_stop(fault)
    if identity.misfit > _MOST_MISFIT:
        yield _disturbed(f"the best model misses PV by {identity.misfit:.0%} of its movement.")
    if math.isinf(validation.validation_error):
        yield Stop(
            Reason.TIME_LIMIT,
            "max_duration_s left no time for a step to check the model on.",
            f"Try max_duration_s = {3 * loop.limits.max_duration_s:g}.",
        )
    if validation.validation_error > _MOST_FORECAST_ERROR:
        yield _disturbed(f"the model missed the last step by {validation.validation_error:.0%}.")
    if _imbalance(identity) > MOST_ASYMMETRY:
        yield Stop(
            Reason.NONLINEAR,
            f"{_asymmetry(identity)}, so no one set of settings suits both.",
            "Check the valve's characteristic and any split range, or tune with a smaller "
            "max_step, away from where the gain changes.",
        )
    is_in_doubt = validation.doubt > MOST_DOUBT
    if is_in_doubt and identity.is_coarse:
        yield Stop(
            Reason.SAMPLING_TOO_SLOW,
            "PV answers too fast for the samples to show the plant's lag and dead time.",
            f"Try sample_time_s = {loop.sample_time_s / 5:.1g}, and have the block scan as fast.",
        )
    if needs_derivative(identity.model, identity.period_s) and math.isinf(validation.doubt):
        yield needs_derivative_action()
    if is_in_doubt:
        yield Stop(
            Reason.TOO_NOISY,
            f"beside a noise of {identity.noise_sd:.2g}, the response leaves the plant too "
            "uncertain for any settings.",
            "Double max_step, or sample faster.",
        )


def _warnings(validation: ModelValidation, loop: Loop, in_doubt: str) -> Iterator[str]:
    identity, error = validation.identity, validation.validation_error
    if not is_explained(validation):
        missed = f", and missed the last step by {error:.0%}" if error else ""
        yield (
            f"The model misses PV by {identity.misfit:.1%}{missed}: the load wanders, or the "
            "plant is not linear. The settings are cautious for it."
        )
    elif validation.doubt > _TELLING_DOUBT:
        yield in_doubt
    if (fault := identity.valve_fault) and fault.band > _TELLING_BAND * loop.op_span:
        yield valve_warning(fault)
    if abs(load := identity.found.get(DisturbanceKind.LOAD, 0.0)) > _TELLING_LOAD * loop.op_span:
        yield (
            f"The load seems to have changed during the test, by about {abs(load):.2g} in output "
            "units. The model allows for that."
        )
    if _imbalance(identity) > _TELLING_ASYMMETRY:
        yield (
            f"The plant is asymmetric: {_asymmetry(identity)}. The settings are safe both ways, "
            "and so are slower on the weaker."
        )
    if identity.is_coarse:
        yield (
            "The plant has too little dead time for these samples to show, so the settings "
            "allow for one sample of it. If the block scans faster, sample faster and tune again."
        )


def _for_what_is_unexplained(validation: ModelValidation) -> list[Model]:
    """The covariance knows only of noise. A model that missed may be off by as much again."""
    if is_explained(validation):
        return []
    model, error = (
        validation.identity.model,
        validation.validation_error + 2 * validation.identity.misfit,
    )
    return [model.scaled(1 + error).delayed(error * validation.identity.period_s / 8)]


def _features(validation: ModelValidation) -> ModelFeatures:
    identity = validation.identity
    if (forecaster := StepPredictor.of(identity.model)) is None:
        raise needs_derivative_action()
    kc0 = forecaster.gain_for(_CLASSIC_OVERSHOOT)
    step, found = forecaster.step(kc0), identity.found.get
    return ModelFeatures(
        kc0,
        # A plant that rings by itself can swing back to nothing, which is no final value.
        min(step.overshoot, 1.0),
        step.tp_s,
        max(step.b, 0.01),
        identity.period_s,
        identity.misfit,
        validation.validation_error,
        validation.doubt,
        *map(
            found,
            (
                DisturbanceKind.LOAD,
                DisturbanceKind.BACKLASH,
                DisturbanceKind.STICTION,
                DisturbanceKind.ASYMMETRY,
            ),
        ),
    )


def _imbalance(identity: IdentifiedModel) -> float:
    asymmetry = identity.found.get(DisturbanceKind.ASYMMETRY, 1.0)
    return max(asymmetry, 1 / asymmetry)


def _asymmetry(identity: IdentifiedModel) -> str:
    ways = ("up", "down") if identity.found[DisturbanceKind.ASYMMETRY] > 1 else ("down", "up")
    return (
        f"the output drives PV {ways[0]} {_imbalance(identity):.1f} times as strongly as {ways[1]}"
    )


def _disturbed(seen: str) -> Stop:
    return Stop(
        Reason.INCONSISTENT,
        f"a disturbance seems to move PV: {seen}",
        "Try again when the load is quiet, or with a larger max_step. If it is quiet, the plant is "
        "far from linear: try a smaller one, and check the valve.",
    )
