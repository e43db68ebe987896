"""Shows what a proposal's model predicts."""

from collections.abc import Callable

from agent.core.results import Result
from agent.lti.prediction import Prediction

_ROWS: dict[str, tuple[Callable[[Prediction], float | None], str]] = {
    "Ms": (lambda each: each.ms, "{:.2f}"),
    "Gain margin": (lambda each: each.gain_margin, "{:.1f}"),
    "Phase margin": (lambda each: each.phase_margin_deg, "{:.0f} deg"),
    "Delay margin": (lambda each: each.delay_margin_s, "{:.3g} s"),
    "Load IAE": (lambda each: each.iae, "{:.4g}"),
    "Output noise": (lambda each: each.op_noise, "{:.2g}"),
}


def predicted_rows(result: Result) -> list[list[str]]:
    """The headings first."""
    assert result.predicted
    columns = {"Old": result.predicted.old} if result.predicted.old else {}
    columns["New"] = result.predicted.new
    if result.classic:
        columns[f"{result.classic.rule} rule"] = result.classic.predicted
    rows = [["Predicted", *columns]]
    for name, (figure, form) in _ROWS.items():
        rows.append([name, *(_cell(each, figure(each), form) for each in columns.values())])
    return rows


def _cell(prediction: Prediction, value: float | None, form: str) -> str:
    if value is None:
        return "infinite" if prediction.stable else "unstable"
    return form.format(value)
