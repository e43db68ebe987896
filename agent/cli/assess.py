"""Runs `bumpless assess`, and shows the loops worst first."""

import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from agent.cli import output
from agent.cli.columns import print_columns
from agent.cli.wording import as_typed, for_the_terminal
from agent.core.reasons import Stop
from agent.monitoring import wording
from agent.monitoring.findings import HealthStatus, LoopHealth, SharedOscillation
from agent.presentation.numbers import sentence
from agent.service.assessment import Assessment, AssessmentRequest, OnProgress, assess

_MAX_IN_FULL = 10
"""So many loops, oscillations or reasons are spelled out, unless all are asked for."""
_MAX_NAMES = 40
_STYLES = {HealthStatus.POOR: "bold red", HealthStatus.FAIR: "bold yellow"}


@output.with_clear_errors
def run_assess(request: AssessmentRequest, *, show_all: bool, as_json: bool) -> int:
    with _progress() as on_progress:
        assessment = assess(request, on_progress)
    if as_json:
        output.print_json(assessment.as_json())
    else:
        _show(assessment, show_all)
    try:
        assessment.save_report(as_typed)
    except Stop as stop:  # The result has been printed, and nothing else may follow it there.
        return output.fail(stop.reason, str(stop))
    if request.report and not as_json:
        output.say(f"\nReport: {request.report}")
    return output.OK


@contextmanager
def _progress() -> Iterator[OnProgress]:
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console, is_off = output.console(stderr=True), not sys.stderr.isatty()
    with Progress(*columns, console=console, transient=True, disable=is_off) as bar:
        task = bar.add_task("Reading", total=None)
        yield lambda doing, done, count: bar.update(
            task, description=doing, completed=done, total=count
        )


def _show(assessment: Assessment, show_all: bool) -> None:
    loops = assessment.ranking.loops
    limit = len(loops) if show_all else _MAX_IN_FULL
    output.say(wording.status_line(loops), "bold")
    if kinds := wording.kinds_line(loops):
        output.say(kinds)
    if areas := wording.area_table(loops):
        output.say("")
        output.show_table(areas)
    _show_oscillations(assessment.ranking.oscillations, limit)
    ranked = list(enumerate(loops, 1))
    in_detail = show_all or len(loops) == 1
    listed = [(rank, each) for rank, each in ranked if each.findings or in_detail]
    for rank, health in listed[:limit]:
        _show_loop(rank, health, in_detail)
        if in_detail and (past := assessment.pasts.get(health.loop)) and past.shown.days:
            output.say("")
            output.show_table(past.shown.days)
    _show_in_brief(listed[limit:])
    if not in_detail:
        _show_the_rest([each for each in loops if not each.findings])
    _show_the_applies(assessment)
    if assessment.notes:
        output.say("")
    for note in assessment.notes:
        _say_indented(f"Note: {note}", 0)


def _show_the_applies(assessment: Assessment) -> None:
    applied = {
        n: lines for n, past in assessment.pasts.items() if (lines := past.shown.since_the_apply)
    }
    if applied:
        output.say("\nSince new settings were applied", "bold")
    for name, (message, *alerts) in applied.items():
        _say_indented(f"{name}: {message}", 2)
        for alert in alerts:
            _say_indented(alert, 4)


def _show_oscillations(oscillations: Sequence[SharedOscillation], limit: int) -> None:
    if not oscillations:
        return
    output.say("\nShared oscillations", "bold")
    for each in oscillations[:limit]:
        _say_indented(each.message, 2)
        if not all(name in each.message for name in each.loops):
            _say_indented(f"Loops: {_names(each.loops)}.", 4)
    if more := len(oscillations[limit:]):
        output.say(f"  And {more} more, which --all shows.")


def _show_loop(rank: int, health: LoopHealth, in_detail: bool) -> None:
    about = wording.about(health.facts)
    title = f"{rank}. {health.loop}: {health.status}" + (f" ({about})" if about else "")
    output.say(f"\n{title}", _STYLES.get(health.status, "bold"))
    for finding in health.findings:
        kind = sentence(wording.kind_words(finding.kind))
        _say_indented(f"{kind} ({finding.confidence} confidence). {finding.message}", 3)
        _say_indented(f"Next: {finding.advice}", 5)
    if not in_detail:
        return
    if rows := wording.metric_rows(health):
        _say_indented("; ".join(f"{row.label}: {row.cells[0]}" for row in rows) + ".", 3)
    for note in health.notes:
        _say_indented(f"Note: {note}", 3)


def _show_in_brief(ranked: list[tuple[int, LoopHealth]]) -> None:
    if not ranked:
        return
    output.say("\nThe other loops with findings. --loop NAME, --all or --report FILE has more.")
    rows = [
        (
            str(rank),
            health.loop,
            health.status.value,
            ", ".join(f"{wording.kind_words(f.kind)} ({f.confidence})" for f in health.findings),
        )
        for rank, health in ranked[:_MAX_NAMES]
    ]
    print_columns(("Rank", "Loop", "Status", "Findings (confidence)"), rows)
    if rest := [health for _, health in ranked[_MAX_NAMES:]]:
        output.say(f"And {wording.status_line(rest)}")


def _show_the_rest(loops: list[LoopHealth]) -> None:
    """Names the loops without a finding. Those that are unknown for one reason go together."""
    reasons: dict[str, list[str]] = defaultdict(list)
    for each in loops:
        if each.status is HealthStatus.UNKNOWN:
            reasons[wording.why_unknown(each)].append(each.loop)
    if reasons:
        output.say("\nUnknown", "bold")
    for reason, names in list(reasons.items())[:_MAX_IN_FULL]:
        _say_indented(reason if reason.startswith(names[0]) else f"{_names(names)}: {reason}", 2)
    if others := [name for names in list(reasons.values())[_MAX_IN_FULL:] for name in names]:
        _say_indented(f"{_names(others)}: --all gives the reasons.", 2)
    for status in wording.STATUSES:
        names = [each.loop for each in loops if each.status is status]
        if names and status is not HealthStatus.UNKNOWN:
            output.say(f"\n{sentence(status)}", "bold")
            _say_indented(f"{_names(names)}.", 2)


def _names(names: Sequence[str]) -> str:
    more = len(names) - _MAX_NAMES
    return ", ".join(names[:_MAX_NAMES]) + (f" and {more} more" if more > 0 else "")


def _say_indented(text: str, indent: int) -> None:
    """Prints a paragraph, wrapped on a terminal. A command in it stays whole, to be copied."""
    console, margin = output.console(), " " * indent
    text = " ".join(for_the_terminal(text).split())
    if not console.is_terminal:
        output.say(margin + text)
        return
    glued = "`".join(p.replace(" ", "\0") if at % 2 else p for at, p in enumerate(text.split("`")))
    lines = textwrap.wrap(
        glued,
        max(console.width - 1, 40),
        initial_indent=margin,
        subsequent_indent=margin,
        break_long_words=False,
        break_on_hyphens=False,
    )
    output.say("\n".join(lines).replace("\0", " "))
