"""Decides what a fitted model is good for: settings, cautious settings or nothing.

This is the one acceptance policy, for every method and for recordings. It asks three things:

1. Did the output move PV? The odds of PV moving so by itself must be below the false-alarm rate.
2. Can settings keep their bound on Ms over the whole uncertainty set, at a bearable cost?
3. Did the model from before the last move predict that move?

What a model leaves unexplained has no limit of its own. It is part of the disturbance model, and so
widens the uncertainty set. `odds` holds the probabilities.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from agent.core.features import ModelFeatures, ValveFault, ValveFaultKind
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import TEST_THE_VALVE, Action, Option, SiteKey
from agent.core.valve import MAX_TUNABLE_BAND
from agent.identification.hypotheses import TermKind
from agent.identification.identified_model import IdentifiedModel
from agent.identification.validation import DeadTime, ModelValidation
from agent.lti.margins import response_period_s
from agent.lti.model import Model
from agent.presentation.numbers import duration, figure
from agent.site.schema import Loop
from agent.tuning.p_only_prediction import StepPredictor
from agent.tuning.rules.base import needs_derivative_action

# The share of IAE that model uncertainty costs: what a test aims at, and too much for any settings.
TARGET_UNCERTAINTY_COST, MAX_UNCERTAINTY_COST = 0.09, 1.5
MAX_VALIDATION_ERROR = 0.12
"""A larger one keeps a test going. At its end, it widens the uncertainty set."""
# Of the frequency response at the model's period, over the uncertainty set.
_MAX_ERROR_TO_GUIDE = 0.5
MAX_QUIET_MISFIT = 0.03
"""Of PV's movement: a disturbance that is not worth a word, and leaves a step's areas usable."""
# The ratio of the highest process gain to the lowest: worth a warning, and too much to tune for.
MIN_GAIN_RATIO, MAX_GAIN_RATIO = 1.15, 6.0

# A valve's band, as a share of the output's range: the least that is a fault, what is common in
# a healthy valve, and the most that still allows tuning.
MIN_VALVE_BAND, TYPICAL_BACKLASH, MAX_VALVE_BAND = 0.003, 0.01, MAX_TUNABLE_BAND / 100
# As shares of the test's moves: a wider band hides the gain. Stiction does so sooner, since it
# gives PV only a few jumps, whose size is the band times the gain.
_MAX_BACKLASH_OF_MOVES, _MAX_STICTION_OF_MOVES = 0.65, 0.4

_CLASSIC_OVERSHOOT = 0.3
_ASYMMETRIC = "asymmetric, as on a split range or a curved valve"
FIX_THE_VALVE = (
    "No settings can cure that: have the valve and its positioner checked. "
    f"{TEST_THE_VALVE} measures the fault for the instrument shop."
)


def findings_of(
    validation: ModelValidation | None, loop: Loop, more_data: str | None = None
) -> Findings:
    """Returns the findings of an accepted model, or raises the Stop that refuses it.

    `more_data` says how to make a model more certain, in place of a live test's own advice.
    """
    if validation is None:
        raise Stop(
            Reason.INCONSISTENT,
            "a disturbance seems to move PV: no model explains how it moved.",
            _a_larger_test(math.inf, loop),
        )
    more_data = more_data or _a_larger_test(validation.uncertainty_cost, loop)
    if refusal := next(_refusals(validation, loop, more_data), None):
        raise refusal
    identified = validation.identified
    return Findings(
        _features(validation),
        identified.model,
        is_trusted=True,
        warnings=(*_uncertainty_warnings(validation, more_data), *term_warnings(identified, loop)),
        is_explained=is_validated(validation) and not identified.disturbance_sd,
        uncertainty_set=(*identified.uncertainty_set, *_margin_for_validation(validation)),
        noise_sd=identified.noise_sd,
        fitted=identified.fitted_pv,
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


def is_validated(validation: ModelValidation) -> bool:
    """Tells whether PV clearly responded, and the model predicted any samples held back from it."""
    is_predicted = (validation.validation_error or 0.0) < MAX_VALIDATION_ERROR
    return is_predicted and validation.identified.has_clearly_responded


def can_guide(identified: IdentifiedModel | None) -> TypeGuard[IdentifiedModel]:
    """Tells whether a model may pick a test's next gain, or warn of a rule's settings."""
    return identified is not None and identified.relative_error < _MAX_ERROR_TO_GUIDE


def can_be_shown(identified: IdentifiedModel) -> bool:
    """Tells whether a classical test's model is precise enough to show and to design on."""
    return identified.has_responded and identified.relative_error < _MAX_ERROR_TO_GUIDE / 2


def shows_the_gain(identified: IdentifiedModel) -> bool:
    """Tells whether the valve moved enough. Within a wide band, any gain would fit."""
    sizes, moved = identified.term_sizes, float(np.ptp(identified.record.op))
    return (
        sizes.get(TermKind.STICTION, 0.0) < _MAX_STICTION_OF_MOVES * moved
        and sizes.get(TermKind.BACKLASH, 0.0) < _MAX_BACKLASH_OF_MOVES * moved
    )


def rules_out_tuning(fault: ValveFault | None, loop: Loop) -> bool:
    return fault is not None and fault.band >= MAX_VALVE_BAND * loop.op_span


def valve_stop(fault: ValveFault) -> Stop:
    """Returns the stop for a valve fault that rules out tuning."""
    return Stop(Reason.VALVE_FAULT, describe_valve_fault(fault), FIX_THE_VALVE)


def valve_warning(fault: ValveFault) -> str:
    """Returns the warning for a valve fault that is small enough to tune with."""
    seen = describe_valve_fault(fault)
    return (
        f"{seen[0].upper()}{seen[1:]} The settings are less exact for it, and the loop may cycle. "
        f"{TEST_THE_VALVE} measures the fault."
    )


def describe_valve_fault(fault: ValveFault) -> str:
    """Describes the fault in a sentence that starts in lower case."""
    band = f"{fault.band:.2g}"
    if fault.trouble is ValveFaultKind.STICTION:
        return f"the valve seems to stick until the output has moved by about {band}."
    return f"the valve seems to have backlash of about {band} in output units."


def term_warnings(identified: IdentifiedModel, loop: Loop) -> Iterator[str]:
    """Yields what the fit found beside the model, where it is large enough to matter."""
    sizes = identified.term_sizes
    if (fault := identified.valve_fault) and fault.band > MIN_VALVE_BAND * loop.op_span:
        yield valve_warning(fault)
    if rate := identified.rate_limit_per_s:
        yield (
            f"The valve seems to move by at most {rate:.2g} a second. The settings suit moves that "
            "it can follow, so a large setpoint step will overshoot more than predicted."
        )
    if identified.disturbance_sd and identified.misfit > MAX_QUIET_MISFIT:
        yield (
            "The load seems to have wandered during the test, and moved PV by about "
            f"{identified.disturbance_sd:.2g}. The model allows for that."
        )
    elif (load := abs(sizes.get(TermKind.LOAD, 0.0))) > TYPICAL_BACKLASH * loop.op_span:
        yield (
            f"The load seems to have changed during the test, by about {load:.2g} in output "
            "units. The model allows for that."
        )
    if cycle_s := identified.cycle_period_s:
        yield (
            f"PV has a cycle of {duration(cycle_s)} that this loop's output does not cause. Look "
            "for its source outside the loop. The model allows for it."
        )
    if identified.gain_ratio > MIN_GAIN_RATIO and identified.knee_op is not None:
        yield (
            f"The process is {'asymmetric' if TermKind.ASYMMETRY in sizes else 'not linear'}, as "
            f"on a split range that changes over at an output of about "
            f"{figure(identified.knee_op, 2)}: {_describe_gains(identified)}. The settings suit "
            "both sides, and so are slower on the weaker one."
        )
    elif identified.gain_ratio > MIN_GAIN_RATIO:
        yield (
            f"The process is {_ASYMMETRIC if TermKind.ASYMMETRY in sizes else 'not linear'}: "
            f"{_describe_gains(identified)}. The settings are for the highest gain, and so are "
            "slower where it is lower. Beyond the tested range it may be higher still: if the loop "
            f"works there, test there too, and join the runs with {Action('retune')} and "
            f"{Option('also')}."
        )


def _refusals(validation: ModelValidation, loop: Loop, more_data: str) -> Iterator[Stop]:
    """Yields every reason to give no settings, with the likeliest root cause first."""
    identified, cost = validation.identified, validation.uncertainty_cost
    fault, hides_the_gain = identified.valve_fault, not shows_the_gain(identified)
    if fault and (rules_out_tuning(fault, loop) or hides_the_gain):
        yield valve_stop(fault)
    if validation.validation_error == math.inf:
        yield Stop(
            Reason.TIME_LIMIT,
            "max_duration_s left no time for a step to validate the model on.",
            f"Try {SiteKey('max_duration_s', 3 * loop.limits.max_duration_s)}.",
        )
    is_unpredicted = (validation.validation_error or 0.0) > 3 * MAX_VALIDATION_ERROR
    if hides_the_gain or is_unpredicted or not identified.has_clearly_responded:
        yield _too_uncertain(identified, more_data)
    if identified.gain_ratio > MAX_GAIN_RATIO:
        yield Stop(
            Reason.NONLINEAR,
            f"{_describe_gains(identified)}, so no one set of settings suits both.",
            "Check the valve's characteristic and any split range, or tune with a smaller "
            "max_step, away from where the gain changes.",
        )
    is_unknown = validation.dead_time is DeadTime.UNKNOWN
    if is_unknown or (validation.dead_time is DeadTime.FITTED and cost > MAX_UNCERTAINTY_COST):
        if identified.is_coarse:
            yield Stop(
                Reason.SAMPLING_TOO_SLOW,
                "PV answers too fast for the samples to show the time constant and dead time.",
                f"Try {SiteKey('sample_time_s', loop.sample_time_s / 5):.1g}, "
                "and have the block scan as fast.",
            )
        if (is_unknown or math.isinf(cost)) and identified.needs_derivative:
            yield needs_derivative_action()
        yield _too_uncertain(identified, more_data)


def _too_uncertain(identified: IdentifiedModel, more_data: str) -> Stop:
    reason = Reason.INCONSISTENT if identified.disturbance_sd else Reason.TOO_NOISY
    seen = f"beside {_describe_noise(identified)}, the response leaves the model too uncertain."
    return Stop(reason, seen, more_data)


def _a_larger_test(cost: float, loop: Loop) -> str:
    """Says what step or duration would do. Errors fall with the step, and the root of time."""
    limits = loop.limits
    factor = min(max(cost / (3 * TARGET_UNCERTAINTY_COST), 2.0), 4.0)
    step = SiteKey("max_step", factor * limits.max_step)
    duration = SiteKey("max_duration_s", round(factor**2 * limits.max_duration_s))
    return f"Try {step:.2g}, or {duration}, or a time when the load is quiet."


def _uncertainty_warnings(validation: ModelValidation, more_data: str) -> Iterator[str]:
    identified, error = validation.identified, validation.validation_error
    if not is_validated(validation):
        yield (
            f"The model's validation error is {error:.0%}: the load wanders, or the process is not "
            "linear. The settings are cautious for it."
        )
    if validation.dead_time is not DeadTime.FITTED:
        return  # A worst-case dead time comes with a warning of its own.
    if validation.uncertainty_cost > 3 * TARGET_UNCERTAINTY_COST:
        yield (
            f"Beside {_describe_noise(identified)}, other models fit as well, so the settings are "
            f"cautious. {more_data}"
        )
    if identified.is_coarse:
        yield (
            "The process has too little dead time for these samples to show, so the settings "
            "allow for one sample of it. If the block scans faster, sample faster and tune again."
        )


def _margin_for_validation(validation: ModelValidation) -> list[Model]:
    """Returns a model that is off by as much again as the one before the last move was."""
    if is_validated(validation):
        return []
    identified, error = validation.identified, validation.validation_error or 0.0
    return [identified.model.scaled(1 + error).delayed(error * identified.period_s / 8)]


def _features(validation: ModelValidation) -> ModelFeatures:
    identified, sizes = validation.identified, validation.identified.term_sizes
    bands = {fault.trouble: fault.band} if (fault := identified.valve_fault) else {}
    return replace(
        features_of_model(identified.model),
        period_s=identified.period_s,
        misfit=identified.misfit,
        forecast_error=validation.validation_error,
        doubt=min(validation.uncertainty_cost, 100.0),  # JSON has no infinity.
        load=sizes.get(TermKind.LOAD),
        backlash=bands.get(ValveFaultKind.BACKLASH),
        stiction=bands.get(ValveFaultKind.STICTION),
        asymmetry=sizes.get(TermKind.ASYMMETRY),
        gain_ratio=identified.gain_ratio if identified.gain_ratio > 1 else None,
        rate_limit_per_s=identified.rate_limit_per_s,
        disturbance_sd=identified.disturbance_sd,
        cycle_period_s=identified.cycle_period_s,
    )


def _describe_noise(identified: IdentifiedModel) -> str:
    if sd := identified.disturbance_sd:
        return f"a disturbance that moves PV by about {sd:.2g}"
    return f"a noise of {identified.noise_sd:.2g}"


def _describe_gains(identified: IdentifiedModel) -> str:
    ratio = identified.gain_ratio
    if asymmetry := identified.term_sizes.get(TermKind.ASYMMETRY):
        strong, weak = ("up", "down") if asymmetry > 1 else ("down", "up")
        return f"the output drives PV {strong} {ratio:.1f} times as strongly as {weak}"
    return f"within the test, its highest gain was {ratio:.1f} times its lowest"
