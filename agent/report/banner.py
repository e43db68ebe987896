"""Builds the top of the report: what came of the run, and which run and loop it was."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from agent.core.reasons import Outcome
from agent.core.results import Result
from agent.core.valve import ValveVerdict
from agent.presentation.numbers import duration, moment, seconds, sentence, span
from agent.presentation.valve import HEADLINES as VALVE_HEADLINES
from agent.report.data import ReportData
from agent.site.loop_setup import this_version

Tone = Literal["good", "stopped", "alarm"]

_HEADLINES = {
    Outcome.PROPOSED: "New settings proposed, not applied",
    Outcome.APPLIED: "New settings applied",
    Outcome.ROLLED_BACK: "Applied, then rolled back",
    Outcome.REFUSED: "Refused: no settings",
    Outcome.ABORTED: "Test stopped: no settings",
    Outcome.RESTORE_FAILED: "The loop is not restored",
}


@dataclass(frozen=True)
class Banner:
    """Holds the report's headline and message, and how urgent they are."""

    headline: str
    tone: Tone
    message: str


def banner_of(report_data: ReportData) -> Banner:
    result = report_data.result
    message = sentence(result.message.removeprefix(f"{result.loop}: "))
    if result.outcome is Outcome.RESTORE_FAILED:
        return Banner(_HEADLINES[result.outcome], "alarm", message)
    if open_ones := [each.purpose for each in report_data.changes if each.closed_at is None]:
        headline = f"Unfinished {open_ones[-1]}: the loop may not be restored"
        return Banner(headline, "alarm", f"Before that: {message}" if result.settings else message)
    is_good = result.outcome in (Outcome.PROPOSED, Outcome.APPLIED) and not _was_undone(report_data)
    is_good |= result.valve is not None and result.valve.verdict is ValveVerdict.GOOD
    headline = _headline(report_data)
    return Banner(headline, "good" if is_good else "stopped", message.removeprefix(f"{headline}. "))


def _headline(report_data: ReportData) -> str:
    result = report_data.result
    if report_data.is_unfinished:
        return "Unfinished: no result"
    if result.valve:
        return VALVE_HEADLINES[result.valve.verdict]
    if report_data.is_a_valve_test:
        return _HEADLINES[result.outcome].replace("no settings", "the valve was not measured")
    if _was_undone(report_data):
        return "New settings proposed; their apply was stopped and undone"
    if result.outcome is Outcome.APPLIED and result.verification:
        return "New settings applied, and tried with a step"
    if result.outcome is Outcome.PROPOSED and result.predicted and result.predicted.already_as_good:
        return "The present settings can stay"
    if result.outcome is Outcome.ABORTED and result.features:
        return "Tested, but no settings"
    return _HEADLINES[result.outcome]


def _was_undone(report_data: ReportData) -> bool:
    has_tried = any(change.purpose == "apply" for change in report_data.changes)
    return has_tried and report_data.result.outcome is Outcome.PROPOSED


def identity_of(report_data: ReportData) -> list[tuple[str, str]]:
    return [(label, text) for label, text in _identity(report_data) if text]


def _identity(report_data: ReportData) -> Iterator[tuple[str, str | None]]:
    result, loop, trend = report_data.result, report_data.loop, report_data.trend
    yield "Run", result.run
    yield "Started", report_data.started_at and moment(report_data.started_at)
    yield "Test of run", result.source_run
    if result.measurement:
        yield "Also for runs", "\n".join(each.run for each in result.measurement.other_points)
    if trend and trend.started_at and (report_data.is_analysis or result.source_run):
        yield "Recorded", moment(trend.started_at)
    yield "Source", _source(report_data)
    yield "Method", result.method
    yield "Rule", _rule(result)
    if (test := result.test).elapsed_s and not report_data.is_analysis:
        steps = f", {test.steps} setpoint step{'s' * (test.steps > 1)}" * bool(test.steps)
        yield "Took", duration(test.elapsed_s) + steps
    if report_data.scan_s:
        yield "Sample time", seconds(report_data.scan_s)
    if loop:
        yield "Area", loop.area
        yield "Loop type", None if loop.type == "other" else loop.type
        yield "Master", loop.master
        yield "PV units", loop.units
        yield "PV filter", seconds(loop.pv_filter_s) if loop.pv_filter_s else None
        yield "Profile", f"{loop.profile.name}, {loop.action} action"
        # An analysis asks for PV's range only where the gain depends on it.
        has_pv_range = loop.profile.gain.normalised or not report_data.is_analysis
        of_pv = f"PV {span(loop.pv_range, loop.units)}, " * has_pv_range
        yield "Ranges", f"{of_pv}output {span(loop.op_range, report_data.units.op)}"
    if report_data.version not in (None, this_version()):
        yield "Run by", f"Bumpless {report_data.version}"
    yield "Report made", f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, Bumpless {this_version()}"


def _source(report_data: ReportData) -> str | None:
    if report_data.is_simulated:
        return "a simulated plant"
    if not report_data.is_analysis:
        return None
    was_connected = report_data.changes or not report_data.result.is_off_line
    return "a recording" if was_connected else "a recording; no controller was connected"


def _rule(result: Result) -> str | None:
    if (choices := result.choices) is None:
        return None
    if choices.rule is None:
        return "none: the engineer's own numbers"
    ms = f", with Ms up to {choices.ms:g}" if choices.ms else ""
    detune = f", detuned by {choices.detune:g}" if choices.detune not in (None, 1) else ""
    return f"{choices.rule}{ms}{detune}"
