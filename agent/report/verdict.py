"""The top of the report: what came of the run, and what run it was."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from agent.report.dossier import Dossier
from agent.report.numbers import figure, moment, seconds, sentence
from agent.runtime.result import Outcome, Result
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
class Verdict:
    headline: str
    tone: Tone
    message: str


def verdict_of(dossier: Dossier) -> Verdict:
    result = dossier.result
    message = sentence(result.message.removeprefix(f"{result.loop}: "))
    if result.outcome is Outcome.RESTORE_FAILED:
        return Verdict(_HEADLINES[result.outcome], "alarm", message)
    if open_ones := [each.purpose for each in dossier.changes if each.closed_at is None]:
        headline = f"Unfinished {open_ones[-1]}: the loop may not be restored"
        return Verdict(headline, "alarm", f"Before that: {message}" if result.settings else message)
    is_good = result.outcome in (Outcome.PROPOSED, Outcome.APPLIED) and not _was_undone(dossier)
    return Verdict(_headline(dossier), "good" if is_good else "stopped", message)


def _headline(dossier: Dossier) -> str:
    result = dossier.result
    if dossier.is_unfinished:
        return "Unfinished: no result"
    if _was_undone(dossier):
        return "New settings proposed; their apply was stopped and undone"
    if result.outcome is Outcome.APPLIED and result.verification:
        return "New settings applied, and tried with a step"
    if result.outcome is Outcome.PROPOSED and result.predicted and result.predicted.already_as_good:
        return "The present settings can stay"
    if result.outcome is Outcome.ABORTED and result.features:
        return "Tested, but no settings"
    return _HEADLINES[result.outcome]


def _was_undone(dossier: Dossier) -> bool:
    has_tried = any(change.purpose == "apply" for change in dossier.changes)
    return has_tried and dossier.result.outcome is Outcome.PROPOSED


def identity_of(dossier: Dossier) -> list[tuple[str, str]]:
    return [(label, text) for label, text in _identity(dossier) if text]


def _identity(dossier: Dossier) -> Iterator[tuple[str, str | None]]:
    result, loop, trend = dossier.result, dossier.loop, dossier.trend
    yield "Run", result.run
    yield "Started", dossier.started_at and moment(dossier.started_at)
    yield (
        "Asked for by",
        next((each.who for each in dossier.requests if each.action == "start"), None),
    )
    yield "Test of run", result.source_run
    if trend and trend.started_at and (dossier.is_analysis or result.source_run):
        yield "Recorded", moment(trend.started_at)
    yield "Source", _source(dossier)
    yield "Method", result.method
    yield "Rule", _rule(result)
    if result.elapsed_s and not dossier.is_analysis:
        steps = f", {result.steps} setpoint step{'s' * (result.steps > 1)}" * bool(result.steps)
        yield "Took", seconds(result.elapsed_s) + steps
    if dossier.scan_s:
        yield "Sample time", seconds(dossier.scan_s)
    if loop:
        yield "Profile", f"{loop.profile.name}, {loop.action} action"
        # An analysis asks for PV's range only where the gain depends on it.
        has_pv_range = loop.profile.gain.normalised or not dossier.is_analysis
        of_pv = f"PV {span(loop.pv_range)}, " * has_pv_range
        yield "Ranges", f"{of_pv}output {span(loop.op_range)}"
    if dossier.version not in (None, this_version()):
        yield "Run by", f"Bumpless {dossier.version}"
    yield "Report made", f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, Bumpless {this_version()}"


def span(limits: tuple[float, float]) -> str:
    return f"{figure(limits[0], 6)} to {figure(limits[1], 6)}"


def _source(dossier: Dossier) -> str | None:
    if dossier.is_simulated:
        return "a simulated plant"
    return "a recording; no controller was connected" if dossier.is_analysis else None


def _rule(result: Result) -> str | None:
    if result.rule is None:
        return None
    ms = f", for Ms {result.ms:g}" if result.ms else ""
    detune = f", detuned by {result.detune:g}" if result.detune not in (None, 1) else ""
    return f"{result.rule}{ms}{detune}"
