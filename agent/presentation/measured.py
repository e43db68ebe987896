"""Describes what a test or a recording measured, and the process model that came of it."""

import math

from agent.core.features import (
    AnyFeatures,
    Features,
    GoodGainFeatures,
    KappaFeatures,
    ModelFeatures,
    PdFeatures,
    RelayFeatures,
    StepFeatures,
    Verification,
)
from agent.core.recording import ProcessParameters, Recording
from agent.core.results import Result
from agent.presentation.model import model_parameters, process_parameters
from agent.presentation.numbers import duration, figure, percent, seconds, span
from agent.presentation.table import Row, Table
from agent.presentation.units import EngineeringUnits, with_unit
from agent.site.schema import Loop

# The least Ku of the uncertainty set is stated where it is under this share of the model's.
_UNCERTAIN_KU = 0.8


def action_sign(result: Result, loop: Loop | None) -> float:
    """Returns -1 where PV is known to fall as the output rises. A model has no sign of its own."""
    action = loop.action if loop else result.recording.action if result.recording else None
    return -1.0 if action == "direct" else 1.0


def process_line(result: Result, loop: Loop | None) -> str:
    """Returns the process in a line, or "" if no model is trusted.

    For example: "Process: gain 0.87 degC/%, time constant 31 min, dead time 4.2 min. Validation
    error 1 %." A model that was matched only to one step or cycle is marked as approximate.
    """
    features, sign = result.features, action_sign(result, loop)
    recorded = result.recording.plant if result.recording else None
    if recorded and (recorded.delay_s is None or result.model is None):
        return _recorded_process(recorded, loop, sign)
    if isinstance(features, KappaFeatures) and not result.recording:
        return f"Process: {_from_moments(features, loop, sign)}."
    if result.model is None:
        return ""
    sampled = result.recording or loop
    parameters = model_parameters(result.model, loop, sign, sampled.sample_time_s if sampled else 0)
    if not isinstance(features, ModelFeatures):
        return f"Process{'' if result.recording else ', approximately'}: {parameters}."
    if features.forecast_error is None:
        residual = _small_percent(features.misfit)
        return f"Process: {parameters}. Residual {residual} beyond the noise."
    return f"Process: {parameters}. Validation error {_small_percent(features.forecast_error)}."


def tested_range_line(result: Result, loop: Loop | None) -> str:
    """Returns the range of output and PV that the findings come from, or "" if it is unknown."""
    if not (result.measurement and (tested := result.measurement.tested)):
        return ""
    units = EngineeringUnits.of(loop)
    return (
        f"{'Recorded' if result.recording else 'Tested'} with the output from "
        f"{_rounded_span(tested.op, units.op)} and PV from {_rounded_span(tested.pv, units.pv)}. "
        "Outside that range the process may differ."
    )


def measured_lines(result: Result, loop: Loop | None) -> list[str]:
    """Returns the figures that a tuning rule reads, beside those of the process."""
    if result.recording:
        return _of_a_recording(result.recording, loop)
    return _of_a_test(result.features, loop, action_sign(result, loop)) if result.features else []


def check_step_line(result: Result, loop: Loop | None) -> str:
    """Returns what an apply's check step measured and what was predicted, or "" without one."""
    if (check := result.verification) is None:
        return ""
    step = _step_size(check, loop)
    settled = "had not settled"
    if check.settling_s is not None:
        settled = f"settled in {seconds(check.settling_s)}"
    line = (
        f"Measured: a setpoint step of {step} under the new settings overshot by "
        f"{percent(check.overshoot)} and {settled}, with an IAE of "
        f"{_iae(check.iae_s, check, loop)}."
    )
    if check.predicted_overshoot is None or check.predicted_iae_s is None:
        return line
    return (
        f"{line} Predicted: {percent(check.predicted_overshoot)}, "
        f"{_settling(check.predicted_settling_s)} and {_iae(check.predicted_iae_s, check, loop)}."
    )


def check_step_table(check: Verification, loop: Loop | None) -> Table:
    """Returns a check step's figures as they were measured, beside any that were predicted."""
    columns = {"Measured": (check.overshoot, check.settling_s, check.iae_s)}
    if check.predicted_overshoot is not None and check.predicted_iae_s is not None:
        predicted = check.predicted_overshoot, check.predicted_settling_s, check.predicted_iae_s
        columns = {"Predicted": predicted} | columns
    overshoots, settlings_s, iaes_s = zip(*columns.values(), strict=True)
    rows = [
        Row("Overshoot", list(map(percent, overshoots)), "of the step"),
        Row("Settling", list(map(_settling, settlings_s)), "until PV stays within a tenth of it"),
        Row("IAE", [_iae(each, check, loop) for each in iaes_s], "the integrated absolute error"),
    ]
    return Table([f"Check step of {_step_size(check, loop)}", *columns], rows, len(columns) - 1)


def _step_size(check: Verification, loop: Loop | None) -> str:
    return with_unit(f"{'+' * (check.step > 0)}{figure(check.step)}", EngineeringUnits.of(loop).pv)


def _settling(settling_s: float | None) -> str:
    return "not settled" if settling_s is None else seconds(settling_s)


def _iae(iae_s: float, check: Verification, loop: Loop | None) -> str:
    """Returns the IAE of the step as it was made, in PV units times seconds."""
    return with_unit(figure(iae_s * abs(check.step)), EngineeringUnits.of(loop).iae)


def _of_a_test(features: AnyFeatures, loop: Loop | None, sign: float) -> list[str]:
    match features:
        case KappaFeatures():
            tau = "" if features.tau is None else f" {_normalised_dead_time(features.tau)}"
            return [_cycle(features, loop), f"Gain ratio kappa {figure(features.kappa, 2)}.{tau}"]
        case RelayFeatures():
            return [_cycle(features, loop)]
        case StepFeatures():
            return [_reaction_curve(features, loop, sign)]
        case ModelFeatures():
            return []
        case GoodGainFeatures():
            later = duration(features.tou_s)
            return [f"{_step(features, loop)} The undershoot came {later} later (Tou)."]
        case PdFeatures():
            return [f"{_step(features, loop)} The derivative time was {duration(features.td_s)}."]
    return [_step(features, loop)]


def _rounded_span(limits: tuple[float, float], units: str = "") -> str:
    """Returns a range with the decimals that show its width to two digits."""
    width = limits[1] - limits[0] or abs(limits[0]) or 1.0
    decimals = max(1 - math.floor(math.log10(width)), 0)
    return span((round(limits[0], decimals), round(limits[1], decimals)), units)


def _small_percent(share: float) -> str:
    return percent(share, 1).replace(".0 ", " ")


def _step(step: Features, loop: Loop | None) -> str:
    return (
        f"Setpoint step at Kc0 {_gain(step.kc0, loop)} (ideal form): overshoot "
        f"{percent(step.overshoot)} after {duration(step.tp_s)}."
    )


def _cycle(cycle: RelayFeatures, loop: Loop | None) -> str:
    units = EngineeringUnits.of(loop)
    return (
        f"A relay of +/-{with_unit(figure(cycle.op_amplitude, 2), units.op)} swung PV by "
        f"+/-{with_unit(figure(cycle.pv_amplitude, 2), units.pv)}: Ku {_gain(cycle.ku, loop)} "
        f"(ideal form), Tu {duration(cycle.tu_s)}."
    )


def _gain(kc: float, loop: Loop | None) -> str:
    units = EngineeringUnits.of(loop)
    return with_unit(figure(kc), units.controller_gain if units.pv else "")


def _reaction_curve(step: StepFeatures, loop: Loop | None, sign: float) -> str:
    if step.kp is None or step.t_s is None or step.tau is None:
        return f"Reaction curve: intercept a {figure(step.a)}, dead time {duration(step.l_s, 2)}."
    parameters = process_parameters(sign * step.kp, [step.t_s], step.l_s, loop)
    return f"Reaction curve (FOPDT): {parameters}. {_normalised_dead_time(step.tau)}"


def _normalised_dead_time(tau: float) -> str:
    return f"Normalised dead time tau {figure(tau, 2)}."


def _from_moments(plant: KappaFeatures, loop: Loop | None, sign: float) -> str:
    if plant.t_s is not None:
        return process_parameters(sign * plant.kp, [plant.t_s], plant.l_s, loop)
    gain = process_parameters(sign * plant.kp, [], None, loop, integrators=plant.integrating)
    return f"{gain}, time constant plus dead time {duration(plant.tar_s, 2)}"


def _recorded_process(plant: ProcessParameters, loop: Loop | None, sign: float) -> str:
    parameters = process_parameters(
        sign * abs(plant.gain),
        plant.lags_s,
        plant.delay_s,
        loop,
        integrators=plant.integrating,
        lead_s=plant.lead_s,
    )
    unseen = " The samples do not show its dead time." * (plant.delay_s is None)
    return f"Process: {'unstable, ' * (plant.gain < 0)}{parameters}.{unseen}"


def _of_a_recording(recording: Recording, loop: Loop | None) -> list[str]:
    if (plant := recording.plant) is None:
        return []
    way = "rises" if recording.action == "reverse" else "falls"
    action = f"PV {way} with the output ({recording.action} action)."
    if not (plant.ku and plant.least_ku and plant.tu_s):
        return [action]
    is_uncertain = plant.least_ku < _UNCERTAIN_KU * plant.ku
    least = f", or as low as {figure(plant.least_ku)}" * is_uncertain
    return [f"{action} Ku {_gain(plant.ku, loop)} (ideal form){least}, Tu {duration(plant.tu_s)}."]
