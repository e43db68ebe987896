"""Builds the section on each apply: the trend under the new settings, and the check step."""

from dataclasses import dataclass

from agent.core.features import Verification
from agent.presentation.measured import check_step_table
from agent.presentation.numbers import TimeUnit, moment, sentence
from agent.presentation.table import Table
from agent.report.data import ApplyData, ReportData
from agent.report.plots.check_step import check_step_plot
from agent.report.plots.trend import TrendView, trend_plot
from agent.report.sections import csv_base64
from agent.site.schema import Loop

_NEVER_SAVED = (
    "Its samples are not on record: it is still running, its process died, the store was full, or "
    "an earlier release made it."
)
_DELETED = "Its samples are not in the store: the service deletes them after keep_samples_days."
_LEFT_OUT = "Only the latest applies are plotted."


@dataclass(frozen=True)
class CheckStepSection:
    """Holds a check step's plot and figures, either of which may be missing."""

    svg: str | None
    caption: str
    figures: Table | None


@dataclass(frozen=True)
class ApplySection:
    """Holds what the report shows of one apply."""

    name: str
    """It keeps the ids of its figures apart from the others'."""
    title: str
    summary: str
    phases: list[tuple[str, str]]
    svg: str | None
    caption: str
    """Without a plot, why there is none."""
    csv_base64: str | None
    check_step: CheckStepSection | None


def apply_sections(report_data: ReportData) -> list[ApplySection]:
    """Returns a section for each apply of the run, oldest first."""
    applies = report_data.applies
    return [
        _section(each, f"apply-{number}", report_data.loop, _title(report_data, number))
        for number, each in enumerate(applies, start=1)
    ]


def _title(report_data: ReportData, number: int) -> str:
    count, change = len(report_data.applies), report_data.applies[number - 1].change
    which = f"Apply {number} of {count}" if count > 1 else "The apply"
    if change.closed_at is None:
        return f"{which} is unfinished"
    if change.ending == "accepted":
        return f"{which} was cut short, and the loop accepted as it stood"
    if change.ending != "kept":
        return f"{which} was stopped and undone"
    later = (each for each in report_data.changes if each.id > change.id and each.closed_at)
    is_undone = any(each.purpose == "rollback" for each in later)
    return f"{which} was kept{', and rolled back later' * is_undone}"


def _section(apply: ApplyData, name: str, loop: Loop | None, title: str) -> ApplySection:
    change, record, trend = apply.change, apply.record, apply.trend
    summary = f"Begun {moment(change.opened_at)}{f' by {change.who}' * bool(change.who)}."
    if record is None:
        return ApplySection(name, title, summary, [], None, _NEVER_SAVED, None, None)
    if record.stopped_by:
        summary += f" Why it was stopped: {record.stopped_by}"
    end_s = float(trend.time_s[-1]) if trend else max((at for at, _ in record.phases), default=0.0)
    unit = TimeUnit.suiting(end_s)
    phases = [(unit.of(at_s), sentence(phase)) for at_s, phase in record.phases]
    check_step = _check_step(apply, f"{name}-step", loop)
    if trend is None:
        why = _LEFT_OUT if apply.is_left_out else _DELETED
        return ApplySection(name, title, summary, phases, None, why, None, check_step)
    view = TrendView(trend, record.phases, loop, was_stopped=record.stopped_by is not None)
    caption = f"{len(trend.time_s):,} samples, timed from the start of the apply."
    if record.stopped_by:
        caption += " The trend ends with the last sample that was accepted before the stop."
    svg, csv = trend_plot(view, unit, name), csv_base64(trend, record.phases)
    return ApplySection(name, title, summary, phases, svg, caption, csv, check_step)


def _check_step(apply: ApplyData, name: str, loop: Loop | None) -> CheckStepSection | None:
    if not (apply.record and (step := apply.record.check_step)):
        return None
    svg = check_step_plot(step, apply.trend, loop, name) if apply.trend else None
    figures = check_step_table(step.measured, loop) if step.measured else None
    if not (svg or figures):
        return None
    caption = _check_step_caption(step.measured, loop, is_predicted=step.predicted is not None)
    return CheckStepSection(svg, caption, figures)


def _check_step_caption(
    measured: Verification | None, loop: Loop | None, *, is_predicted: bool
) -> str:
    if is_predicted:
        told = "The prediction was made before the step, from the test's model."
    elif loop and loop.setpoint_filter:
        told = "Nothing is predicted, because the model leaves out the block's setpoint filter."
    else:
        told = "Nothing is predicted, because the test gave no trusted model."
    if measured is None:
        return f"{told} The apply was stopped before the step could be measured."
    return f"{told} The measured figures allow for noise, which may widen the band."
