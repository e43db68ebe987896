"""Tabulates what the process model predicts under the old and the new settings.

Responses are those of the linear model with its exact dead time, plus half a sample. They include
the setpoint weight, derivative action on the error and a PPI's predictor. They leave out output
limits, valve faults and a block's setpoint filter.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from agent.core.results import Result
from agent.lti.closed_loop import ClosedLoop, Response
from agent.lti.margins import StabilityMargins, stability_margins
from agent.lti.prediction import Prediction
from agent.presentation.numbers import NOTHING, figure, percent, seconds
from agent.presentation.settings import old_heading
from agent.presentation.table import Row, Table
from agent.presentation.units import EngineeringUnits
from agent.site.schema import Loop

_UNSTABLE, _UNLIMITED = "unstable", "no limit"
_BEHIND_THE_FILTER = "Overshoot behind the filter"


@dataclass(frozen=True)
class PredictedCase:
    """Holds the closed loop under one set of settings. An unstable one has no responses."""

    name: str
    is_new: bool
    loop: ClosedLoop
    predicted: Prediction
    margins: StabilityMargins
    setpoint: Response | None = None
    load: Response | None = None


def cases_of(result: Result, loop: Loop | None, scan_s: float) -> list[PredictedCase]:
    """Returns the old case, if known, and the new. Without a trusted model there are none."""
    if not (result.predicting_model and result.settings and result.predicted):
        return []
    plant = result.predicting_model.sampled_every(scan_s)
    on_error = bool(loop and loop.derivative_on == "error")
    new = _case("New", ClosedLoop(plant, result.settings, on_error), result.predicted.new)
    if not (result.old.settings and result.predicted.old):
        return [new]
    old = ClosedLoop(plant, result.old.settings, on_error)
    return [_case(old_heading(result), old, result.predicted.old), new]


def _case(name: str, loop: ClosedLoop, predicted: Prediction) -> PredictedCase:
    margins = stability_margins(loop.plant, loop.settings)
    if not predicted.stable:
        return PredictedCase(name, name == "New", loop, predicted, margins)
    horizon_s = loop.horizon_s()
    setpoint, load = loop.setpoint_step(horizon_s), loop.load_step(horizon_s)
    if predicted.setpoint_overshoot is None:  # A result that an earlier release stored.
        predicted = replace(predicted, setpoint_overshoot=setpoint.overshoot)
    return PredictedCase(name, name == "New", loop, predicted, margins, setpoint, load)


def _or(missing: str, value: float | None, form: Callable[[float], str]) -> str:
    return missing if value is None else form(value)


_OF_A_PREDICTION: Mapping[str, Callable[[Prediction], str]] = {
    "Ms": lambda each: _or(NOTHING, each.ms, "{:.2f}".format),
    "Mt": lambda each: _or(NOTHING, each.mt, "{:.2f}".format),
    "Gain margin": lambda each: _or(_UNLIMITED, each.gain_margin, "{:.1f}".format),
    "Phase margin": lambda each: _or(_UNLIMITED, each.phase_margin_deg, "{:.0f} deg".format),
    "Delay margin": lambda each: _or(_UNLIMITED, each.delay_margin_s, seconds),
    "Load IAE": lambda each: _or("offset", each.iae, figure),
    "Setpoint overshoot": lambda each: _or(NOTHING, each.setpoint_overshoot, percent),
    _BEHIND_THE_FILTER: lambda each: _or(NOTHING, each.process_overshoot, percent),
    "Output noise": lambda each: figure(each.op_noise, 2),
}
_OF_A_CASE: Mapping[str, Callable[[StabilityMargins, Response, Response], str]] = {
    "Setpoint settling": lambda _, setpoint, __: _or("very slow", setpoint.settling_s, seconds),
    "Setpoint offset": lambda _, setpoint, __: percent(abs(1 - setpoint.final_pv)),
    "Load peak": lambda _, __, load: figure(load.peak),
    "Load recovery": lambda _, __, load: (
        "offset" if load.final_pv else _or("very slow", load.settling_s, seconds)
    ),
    "Lower gain margin": lambda margins, _, __: _or(
        _UNLIMITED, margins.lower_gain_margin, "{:.2f}".format
    ),
}
_BRIEF = {
    "Ms": "1.2 to 2 is usual",
    "Gain margin": "",
    "Phase margin": "",
    "Load IAE": "less is better",
    "Load peak": "",
    "Setpoint overshoot": "",
    _BEHIND_THE_FILTER: "",
    "Setpoint settling": "",
    "Output noise": "",
}
_RESPONSES = {
    "Setpoint overshoot": "beyond where PV ends",
    _BEHIND_THE_FILTER: "what the process itself does, which the filtered PV hides",
    "Setpoint settling": "until PV stays within a tenth of its move",
    "Setpoint offset": "the error that stays without integral action",
    "Load peak": "the largest error after a load of one output unit",
    "Load recovery": "until the error stays within a tenth of its peak",
    "Load IAE": "the integrated absolute error after that load, with time in seconds",
    "Output noise": "its standard deviation, from the noise of PV",
}
_MARGINS = {
    "Ms": "1 over the curve's least distance from -1; 1.2 to 2 is usual",
    "Mt": "the peak of the closed loop's gain",
    "Gain margin": "the factor by which the process gain may rise",
    "Lower gain margin": "the factor to which it may fall",
    "Phase margin": "the phase lag that may be added",
    "Delay margin": "the dead time that may be added",
}


def predicted_cell(name: str, predicted: Prediction | None) -> str:
    """Returns one figure of a prediction by its label, such as "Gain margin"."""
    if predicted is None:
        return NOTHING
    return _OF_A_PREDICTION[name](predicted) if predicted.stable else _UNSTABLE


def predicted_unit(name: str, loop: Loop | None) -> str:
    """Returns the unit that a figure's cell leaves out, or "" if none is known."""
    units = EngineeringUnits.of(loop)
    return {
        "Load IAE": units.per_load(units.iae),
        "Load peak": units.per_load(units.pv),
        "Output noise": units.op,
    }.get(name, "")


def comparison_table(result: Result) -> Table | None:
    """Returns the result's own predictions: for the old and new settings, and a classic rule's."""
    if result.predicted is None:
        return None
    columns = {old_heading(result): result.predicted.old} if result.predicted.old else {}
    columns["New"] = result.predicted.new
    marked_column, has_a_filter = len(columns) - 1, columns["New"].process_overshoot is not None
    if result.classic:
        columns[f"{result.classic.rule} rule"] = result.classic.predicted
    rows = [
        Row(name, [predicted_cell(name, each) for each in columns.values()])
        for name in _OF_A_PREDICTION
        if name != "Mt" and (name != _BEHIND_THE_FILTER or has_a_filter)
    ]
    return Table(["Predicted", *columns], rows, marked_column)


def brief_table(cases: Sequence[PredictedCase], loop: Loop | None = None) -> Table | None:
    """Returns the main figures of both the responses and the margins."""
    return _table("Predicted by the model", cases, _with_units(_BRIEF, loop))


def response_table(cases: Sequence[PredictedCase], loop: Loop | None = None) -> Table | None:
    """Returns the figures of the setpoint and load responses."""
    has_offset = any(case.predicted.stable and case.predicted.iae is None for case in cases)
    notes = _with_units(_RESPONSES, loop)
    return _table("Predicted", cases, notes, "" if has_offset else "Setpoint offset")


def margin_table(cases: Sequence[PredictedCase]) -> Table | None:
    """Returns the margins, with the lower gain margin where too little gain is unstable too."""
    has_lower = any(case.margins.lower_gain_margin for case in cases)
    return _table("Predicted", cases, _MARGINS, "" if has_lower else "Lower gain margin")


def _with_units(notes: Mapping[str, str], loop: Loop | None) -> dict[str, str]:
    return {
        x: "; ".join(filter(None, (predicted_unit(x, loop), note))) for x, note in notes.items()
    }


def _table(
    title: str, cases: Sequence[PredictedCase], notes: Mapping[str, str], without: str = ""
) -> Table | None:
    has_a_filter = any(case.predicted.process_overshoot is not None for case in cases)
    rows = [
        Row(name, [_cell(name, case) for case in cases], note)
        for name, note in notes.items()
        if name != without and (name != _BEHIND_THE_FILTER or has_a_filter)
    ]
    return Table([title, *(case.name for case in cases)], rows, len(cases) - 1) if cases else None


def _cell(name: str, case: PredictedCase) -> str:
    if name in _OF_A_PREDICTION:
        return predicted_cell(name, case.predicted)
    if not (case.setpoint and case.load):
        return _UNSTABLE
    return _OF_A_CASE[name](case.margins, case.setpoint, case.load)
