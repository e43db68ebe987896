"""Gives the loops of an export as recordings to assess: those asked for, with their facts."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.monitoring.findings import HealthStatus, LoopHealth
from agent.monitoring.recording import LoopFacts, LoopRecording
from agent.service.site_facts import facts_of
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError
from agent.trends.columns.names import tokens_of
from agent.trends.loops.isa_tags import type_by_letters
from agent.trends.loops.reader import ExportedLoop, ExportFile, UnitExport, read_loops
from agent.trends.problems import counted, listed, quoted
from agent.trends.times.clock import Clock
from agent.trends.trend import Hints

Period = tuple[float | None, float | None]
"""The start and the end of the part to assess, in seconds from the first sample."""


@dataclass(frozen=True)
class ExportedRecordings:
    """Holds the loops that can be assessed, and those that are unknown because they cannot."""

    recordings: list[LoopRecording]
    unknown: list[LoopHealth]
    notes: list[str]
    clock: Clock


def exported_recordings(
    files: Sequence[ExportFile],
    hints: Hints,
    site: Path | None,
    period: Period,
    on_file: Callable[[int], None],
) -> ExportedRecordings:
    """Reads the files. Raises `FileError` or `Stop` if they give no loop at all."""
    facts = _facts_in(site) if site else {}
    export = read_loops(files, hints, on_file)
    _refuse_nothing(export)
    starts_s = {
        is_dated: min(loop.time_s[0] for loop in export.loops if loop.is_dated == is_dated)
        for is_dated in {loop.is_dated for loop in export.loops}
    }
    if hints.loop:
        _keep_the_named(export, hints.loop)
        _refuse_nothing(export)
    names = _names_in_the_site(export.names, facts)
    recordings = [
        within(_recording(loop, names.get(loop.name), facts), period, starts_s[loop.is_dated])
        for loop in export.loops
    ]
    if not any(len(each.time_s) for each in recordings):
        last_s = max(loop.time_s[-1] - starts_s[loop.is_dated] for loop in export.loops)
        raise Stop(
            Reason.BAD_USAGE,
            f"{Option('from_s')} and {Option('to_s')} leave no rows.",
            f"They are in seconds from the first row, and the last is at {last_s:.10g}.",
        )
    unknown = []
    for each in export.unread:
        name = names.get(each.name, each.name)
        own = facts.get(name) or LoopFacts(type_by_letters(name))
        unknown.append(LoopHealth(name, HealthStatus.UNKNOWN, {}, (), (each.problem,), own))
    if site and (others := [quoted(e.name) for e in export.loops if e.name not in names]):
        export.notes.append(f"{site} lacks {counted(len(others), 'loop')}: {listed(others)}.")
    return ExportedRecordings(recordings, unknown, export.notes, export.clock)


def within(recording: LoopRecording, period: Period, start_s: float) -> LoopRecording:
    """Returns the part of a recording that is in a period, which counts from `start_s`."""
    from_s, to_s = period
    time_s = recording.time_s
    rows = slice(
        None if from_s is None else np.searchsorted(time_s, start_s + from_s),
        None if to_s is None else np.searchsorted(time_s, start_s + to_s, "right"),
    )
    sp, mode = recording.sp, recording.in_normal_mode
    return replace(
        recording,
        time_s=time_s[rows],
        pv=recording.pv[rows],
        op=recording.op[rows],
        sp=None if sp is None else sp[rows],
        in_normal_mode=None if mode is None else mode[rows],
    )


def named_among(typed: str, names: Iterable[str]) -> set[str]:
    """Returns the names that the user means: by a pattern such as FIC1*, or as one is spelled."""
    every, wanted = set(names), _spelled(typed)
    return (
        {typed} & every
        or {name for name in every if fnmatchcase(name.casefold(), typed.casefold())}
        or {name for name in every if not re.search(r"[*?]", typed) and wanted == _spelled(name)}
        or {name for name in every if not re.search(r"[*?]", typed) and wanted in _spelled(name)}
    )


def _spelled(name: str) -> str:
    return f" {' '.join(tokens_of(name))} "


def _facts_in(site: Path) -> dict[str, LoopFacts]:
    return {name: facts_of(name, loop) for name, loop in SiteFile.load(site).site.loops.items()}


def _refuse_nothing(export: UnitExport) -> None:
    if export.loops:
        return
    if len(export.unread) == 1 and isinstance(cause := export.unread[0].cause, Stop):
        raise cause
    problems = [e.problem if e.cause else f"{e.name}: {e.problem}" for e in export.unread]
    raise NoLoops(problems)


class NoLoops(FileError):
    """Says why none of the files gave a loop."""

    _MAX_LISTED = 10

    def __init__(self, problems: list[str]) -> None:
        more = len(problems) - self._MAX_LISTED
        rest = [f"{more} more could not be read either."] if more > 0 else []
        Exception.__init__(self, "\n".join([*problems[: self._MAX_LISTED], *rest]))


def _keep_the_named(export: UnitExport, typed: str) -> None:
    names = export.names
    wanted = named_among(typed, names)
    if not wanted and len(names) == 1 and export.loops[0].is_named_by_its_file:
        export.loops[0] = replace(export.loops[0], name=typed)
        return
    if not wanted:
        seen = f"{Option('loop')} {quoted(typed)} is not in the export."
        raise Stop(Reason.BAD_USAGE, seen, f"Give one of {listed(map(quoted, names))}.")
    export.loops = [each for each in export.loops if each.name in wanted]
    export.unread = [each for each in export.unread if each.name in wanted]


def _names_in_the_site(exported: list[str], facts: dict[str, LoopFacts]) -> dict[str, str]:
    """Matches names such as Unit1/FIC-101 to the site file's FIC101, where no other fits too."""
    by_tokens = {tuple(tokens_of(name)): name for name in facts}
    matches: dict[str, list[str]] = defaultdict(list)
    for name in exported if facts else ():
        tokens = tuple(tokens_of(name))
        spans = [(a, b) for a in range(len(tokens)) for b in range(a + 1, len(tokens) + 1)]
        # FIC101A is another loop than FIC101.
        parts = [tokens[a:b] for a, b in spans if b == len(tokens) or len(tokens[b]) > 1]
        if found := [part for part in parts if part in by_tokens]:
            matches[by_tokens[max(found, key=len)]].append(name)
    known = {own[0]: name for name, own in matches.items() if len(own) == 1}
    return known | {name: name for name in exported if name in facts}


def _recording(loop: ExportedLoop, name: str | None, known: dict[str, LoopFacts]) -> LoopRecording:
    facts = known[name] if name else LoopFacts(type_by_letters(loop.name))
    mode = loop.is_auto
    if facts.master and mode is not None and loop.is_cascade is not None:
        mode = mode & loop.is_cascade
    facts = replace(facts, units=facts.units or loop.units)
    samples = loop.time_s, loop.pv, loop.op, loop.sp, mode
    return LoopRecording(name or loop.name, *samples, facts, loop.notes)
