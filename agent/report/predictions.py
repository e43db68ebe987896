"""What the model predicts under the old and the new settings, as curves and as tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.lti.closed_loop import ClosedLoop, Response
from agent.lti.margins import open_loop
from agent.lti.model import Spectrum
from agent.lti.prediction import Prediction
from agent.presentation.numbers import NOTHING, figure, percent, seconds
from agent.presentation.table import Row, Table
from agent.report.data import ReportData
from agent.report.settings_tables import old_heading

UNSTABLE, _UNLIMITED = "unstable", "no limit"


@dataclass(frozen=True)
class PredictedCase:
    """The loop under one set of settings. An unstable one has no responses."""

    name: str
    is_new: bool
    loop: ClosedLoop
    predicted: Prediction
    setpoint: Response | None
    load: Response | None

    def frequencies(self) -> Array:
        omega = open_loop(self.loop.plant, self.loop.settings).frequencies()
        return np.geomspace(omega[0], omega[-1], 4 * len(omega))

    def open_loop_at(self, omega: Array) -> Spectrum:
        s = np.asarray(1j * omega, dtype=np.complex128)
        return self.loop.plant.laplace(s) * self.loop.settings.laplace(s)

    def least_gain(self) -> float | None:
        """The factor to which the gain may fall, where too little of it is unstable."""
        loop = self.open_loop_at(self.frequencies())
        crosses = (loop.imag[:-1] * loop.imag[1:] < 0) & (loop.real[1:] < -1)
        beyond = [*(-loop.real[1:][crosses]).tolist()]
        if loop[0].real < -1 and abs(loop[0].imag) < 0.1 * abs(loop[0].real):
            beyond.append(-float(loop[0].real))
        return 1 / min(beyond) if beyond and min(beyond) < 100 else None


def cases_of(report_data: ReportData) -> list[PredictedCase]:
    """The old one first, if there is one. Empty without a trusted model and settings."""
    result = report_data.result
    if not (result.model and result.settings and result.predicted):
        return []
    plant = result.model.sampled_every(report_data.scan_s)
    on_error = bool(report_data.loop and report_data.loop.derivative_on == "error")
    new = _case("New", ClosedLoop(plant, result.settings, on_error), result.predicted.new)
    if not (result.old_settings and result.predicted.old):
        return [new]
    old = ClosedLoop(plant, result.old_settings, on_error)
    return [_case(old_heading(report_data), old, result.predicted.old), new]


def _case(name: str, loop: ClosedLoop, predicted: Prediction) -> PredictedCase:
    if not predicted.stable:
        return PredictedCase(name, name == "New", loop, predicted, None, None)
    horizon_s = loop.horizon_s()
    steps = loop.setpoint_step(horizon_s), loop.load_step(horizon_s)
    return PredictedCase(name, name == "New", loop, predicted, *steps)


def _or(missing: str, value: float | None, form: Callable[[float], str]) -> str:
    return missing if value is None else form(value)


FIGURES: Mapping[str, Callable[[Prediction], str]] = {
    "Ms": lambda each: _or(NOTHING, each.ms, "{:.2f}".format),
    "Mt": lambda each: _or(NOTHING, each.mt, "{:.2f}".format),
    "Gain margin": lambda each: _or(_UNLIMITED, each.gain_margin, "{:.1f}".format),
    "Phase margin": lambda each: _or(_UNLIMITED, each.phase_margin_deg, "{:.0f}°".format),
    "Delay margin": lambda each: _or(_UNLIMITED, each.delay_margin_s, seconds),
    "Load IAE": lambda each: _or("offset", each.iae, figure),
    "Output noise": lambda each: figure(each.op_noise, 2),
}
_OF_A_CASE: Mapping[str, Callable[[PredictedCase, Response, Response], str]] = {
    "Setpoint overshoot": lambda _, setpoint, __: percent(setpoint.overshoot),
    "Setpoint settling": lambda _, setpoint, __: _or("very slow", setpoint.settling_s, seconds),
    "Setpoint offset": lambda _, setpoint, __: percent(abs(1 - setpoint.final_pv)),
    "Load peak": lambda _, __, load: figure(load.peak),
    "Load recovery": lambda _, __, load: (
        "offset" if load.final_pv else _or("very slow", load.settling_s, seconds)
    ),
    "Least gain": lambda case, _, __: _or(_UNLIMITED, case.least_gain(), "{:.2f}".format),
}
_BRIEF = {
    "Ms": "1.2 to 2 is usual",
    "Gain margin": "",
    "Phase margin": "",
    "Load IAE": "less is better",
    "Load peak": "",
    "Setpoint overshoot": "",
    "Setpoint settling": "",
    "Output noise": "",
}
_RESPONSES = {
    "Setpoint overshoot": "beyond where PV ends",
    "Setpoint settling": "until PV stays within a tenth of its move",
    "Setpoint offset": "the error that stays without integral action",
    "Load peak": "in PV units, after a load of one output unit",
    "Load recovery": "until the error stays within a tenth of its peak",
    "Load IAE": "the integrated absolute error, in PV units times seconds",
    "Output noise": "its standard deviation, from the noise of PV",
}
_MARGINS = {
    "Ms": "1 over the curve's least distance from -1; 1.2 to 2 is usual",
    "Mt": "the peak of the closed loop's gain",
    "Gain margin": "the factor by which the plant's gain may rise",
    "Least gain": "the factor to which it may fall",
    "Phase margin": "the lag that may be added",
    "Delay margin": "the dead time that may be added",
}


def brief_table(cases: list[PredictedCase]) -> Table | None:
    return _table("Predicted by the model", cases, _BRIEF)


def response_table(cases: list[PredictedCase]) -> Table | None:
    has_offset = any(case.predicted.stable and case.predicted.iae is None for case in cases)
    return _table("Predicted", cases, _RESPONSES, () if has_offset else ("Setpoint offset",))


def margin_table(cases: list[PredictedCase]) -> Table | None:
    has_a_floor = any(case.predicted.stable and case.least_gain() for case in cases)
    return _table("Predicted", cases, _MARGINS, () if has_a_floor else ("Least gain",))


def _table(
    title: str, cases: list[PredictedCase], notes: Mapping[str, str], without: tuple[str, ...] = ()
) -> Table | None:
    rows = [
        Row(name, [_cell(name, case) for case in cases], note)
        for name, note in notes.items()
        if name not in without
    ]
    return Table([title, *(case.name for case in cases)], rows, len(cases) - 1) if cases else None


def _cell(name: str, case: PredictedCase) -> str:
    if not (case.setpoint and case.load):
        return UNSTABLE
    if name in FIGURES:
        return FIGURES[name](case.predicted)
    return _OF_A_CASE[name](case, case.setpoint, case.load)
