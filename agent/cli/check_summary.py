"""Sums up what `bumpless check` found about many loops."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

from agent.cli import output
from agent.cli.columns import print_columns
from agent.commissioning.check import Inspection
from agent.monitoring import wording
from agent.presentation.numbers import figure, listed
from agent.presentation.settings import native_lines
from agent.service.monitor.plan import AssessedLoop

_MAX_NAMES = 8
_STYLES = {"Not ready": "red", "Hint": "yellow", "Warning": "yellow"}


def show_summary(findings: Sequence[Inspection], healths: Mapping[str, AssessedLoop]) -> None:
    """Counts the loops that are ready, and names the others by their first problem."""
    ready = sum(found.is_ready for found in findings)
    output.say(f"{len(findings)} loops: {ready} ready, {len(findings) - ready} not ready.", "bold")
    groups: dict[str, list[str]] = defaultdict(list)
    for found in findings:
        for problem in found.precheck.problems[:1]:
            groups[f"Not ready, {problem.reason}"].append(found.block.name)
    for found in findings:
        for kind in dict.fromkeys(hint.kind for hint in found.hints):
            groups[f"Hint, {kind}"].append(found.block.name)
    for label, names in groups.items():
        output.say(f"{label}: {_named(names)}.", _STYLES[label.partition(",")[0]])
    if crowded := Counter(each.block.loop.connection for each in findings if each.is_crowded):
        output.say(
            f"Noise and steadiness were not judged on {crowded.total()} loops: "
            f"{listed(list(crowded))} cannot carry a watch of so many at once."
        )
    if healths:
        loops = [each.health for each in healths.values()]
        at = datetime.fromtimestamp(max(each.at_s for each in healths.values())).astimezone()
        output.say(f"Health at {at:%Y-%m-%d %H:%M}, of {wording.status_line(loops)}")
        if kinds := wording.kinds_line(loops):
            output.say(kinds)
    output.say("")


def show_in_brief(findings: Sequence[Inspection], healths: Mapping[str, AssessedLoop]) -> None:
    """Prints a line for each loop, and then each problem, hint and warning once."""
    headers = ["Loop", "Ready", "Mode", "PV", "SP", "OP", "Settings", *["Health"] * bool(healths)]
    rows = [[*_cells(found), _health(healths.get(found.block.name))] for found in findings]
    print_columns(headers, [row[: len(headers)] for row in rows])
    output.say("")
    remarks: dict[tuple[str, str], list[str]] = defaultdict(list)
    for found in findings:
        for remark in _remarks(found):
            remarks[remark].append(found.block.name)
    for label, style in _STYLES.items():
        for (kind, text), names in remarks.items():
            if kind == label:
                output.say(f"{_named(names)}: {label}: {text}", style)
    if remarks:
        output.say("")


def _cells(found: Inspection) -> list[str]:
    cells = [found.block.name, "yes" if found.is_ready else "NO", found.mode or ""]
    if (sample := found.precheck.sample) is None:
        return cells + [""] * 4
    cells += [
        "bad" if tag in sample.faults else figure(sample[tag], 4) for tag in ("pv", "sp", "op")
    ]
    settings = native_lines(sample.values, found.block.loop) if found.settings else ["bad"]
    return [*cells, ", ".join(settings)]


def _health(assessed: AssessedLoop | None) -> str:
    if assessed is None:
        return ""
    kinds = ", ".join(wording.kind_words(each.kind) for each in assessed.health.findings)
    return f"{assessed.health.status}: {kinds}" if kinds else str(assessed.health.status)


def _remarks(found: Inspection) -> Iterator[tuple[str, str]]:
    yield from (("Not ready", str(problem)) for problem in found.precheck.problems)
    yield from (("Hint", hint.message) for hint in found.hints)
    yield from (("Warning", warning) for warning in found.warnings)


def _named(names: Sequence[str]) -> str:
    shown = list(names)
    if len(shown) > _MAX_NAMES + 1:
        shown[_MAX_NAMES:] = [f"{len(shown) - _MAX_NAMES} more"]
    return listed(shown)
