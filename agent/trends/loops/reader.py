"""Reads every loop of an export, in one pass over each file.

`tables` turns each file or sheet into logs of signals, `grouping` sorts these into loops, `joining`
puts files together, and `sampling` brings a loop's signals to common times. Bad values stay, as
NaN. A file or a loop that cannot be read is listed with the reason, and costs the others nothing.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from agent.core.reasons import Stop
from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.columns.behaviour import follower
from agent.trends.columns.modes import ModeLog, common_meanings, in_auto, in_cascade
from agent.trends.columns.roles import is_declined
from agent.trends.columns.vocabulary import Word
from agent.trends.files.formats.known import tables_in
from agent.trends.files.source import rows_of_an_export
from agent.trends.files.table import Mask
from agent.trends.hint_checks import checked
from agent.trends.loops.grouping import LoopLogs, grouped
from agent.trends.loops.joining import joined, modes_of, on_one_clock, separate_recordings
from agent.trends.loops.logs import LogOrigin, SignalLog
from agent.trends.loops.sampling import JoinedSignal, on_common_times
from agent.trends.loops.tables import logs_of
from agent.trends.problems import Notes, Unreadable, counted, listed, quoted
from agent.trends.times.clock import Clock
from agent.trends.times.merge import ROLE_WORDS
from agent.trends.trend import Hints

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_MAX_FILES_NAMED = 3


@dataclass(frozen=True)
class ExportFile:
    """Names a file to read."""

    path: Path
    label: str = ""
    """For a temporary file: what to call it, and a loop whose columns have no name."""


@dataclass(frozen=True)
class ExportedLoop:
    """Holds a loop's samples. Time only rises, on the export's clock. Bad values are NaN."""

    name: str
    time_s: Array
    pv: Array
    op: Array
    sp: Array | None
    is_auto: Mask | None = None
    """Where the mode is known: whether the controller set the output."""
    is_cascade: Mask | None = None
    """Where the mode has a word for cascade."""
    units: str = ""
    notes: tuple[str, ...] = ()
    is_named_by_its_file: bool = False
    is_dated: bool = False


@dataclass(frozen=True)
class UnreadLoop:
    """Names a loop or a file that could not be read, with the reason in whole sentences."""

    name: str
    problem: str
    cause: Exception | None = None
    """For a whole file, what refused it."""
    place: str = ""


@dataclass
class UnitExport:
    """Holds all that the files have."""

    loops: list[ExportedLoop] = field(default_factory=list)
    unread: list[UnreadLoop] = field(default_factory=list)
    notes: Notes = field(default_factory=list)
    clock: Clock = field(default_factory=lambda: Clock(np.empty(0)))

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.loops] + [each.name for each in self.unread]


def files_in(paths: Iterable[Path]) -> list[Path]:
    """Returns each file once. A folder stands for the trend files in it and below it."""
    files: dict[Path, Path] = {}
    for path in paths:
        within = sorted(_trend_files(path)) if path.is_dir() else []
        for each in within or [path]:
            files.setdefault(each.absolute(), each)
    return list(files.values())


def _trend_files(folder: Path) -> Iterator[Path]:
    for path in folder.rglob("*"):
        is_hidden = any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        if path.suffix.lower() in _SUFFIXES and not is_hidden and path.is_file():
            yield path


def read_loops(
    files: Sequence[ExportFile], hints: Hints, on_file: Callable[[int], None] = lambda _: None
) -> UnitExport:
    """Returns the loops of these files. Raises `Stop` only for a hint that is invalid."""
    hints, export = checked(replace(hints, disturbance=None)), UnitExport()
    origins: list[LogOrigin] = []
    logs: list[SignalLog] = []
    for done, file in enumerate(files):
        on_file(done)
        logs += _logs_in(file, hints, origins, export)
    export.clock = on_one_clock(origins)
    groups, left_over = grouped(logs)
    used = {log.origin.place for loop in groups for own in loop.roles.values() for log in own}
    places = {origin.place: origin for origin in origins}
    for place, origin in places.items():
        if place not in used:
            problem = origin.problem or "has no loop. Export the PV and the output of each."
            export.unread.append(_unread_file(origin, Unreadable(problem)))
    for log in left_over:
        log.origin.unused.append(log.channel.title)
    export.notes = _notes_on([origin for place, origin in places.items() if place in used])
    del logs  # Each loop's are freed as it is sampled.
    _add_loops(export, [each for loop in groups for each in separate_recordings(loop)], hints)
    names = Counter(export.names)
    export.unread = [
        replace(each, name=each.place) if each.place and names[each.name] > 1 else each
        for each in export.unread
    ]
    return export


def _logs_in(
    file: ExportFile, hints: Hints, origins: list[LogOrigin], export: UnitExport
) -> list[SignalLog]:
    path, logs = file.path, []
    folder = "" if file.label else path.absolute().parent.name
    whole = LogOrigin(file.label or str(path), file.label or _stem(path), folder)
    try:
        if path.is_dir():
            raise Unreadable("is a folder without CSV files, text files or workbooks.")
        for sheet, rows in rows_of_an_export(path, hints, whole.notes):
            origin = whole
            if sheet:
                place = f"{whole.place}, sheet {quoted(sheet)}"
                origin = LogOrigin(place, sheet, whole.label, notes=list(whole.notes))
            try:
                for table in tables_in(rows, origin.notes, may_split=hints.dt_s is None):
                    part = replace(origin)  # The parts of a file are joined as files are.
                    logs += logs_of(table, part, hints)
                    origins.append(part)
                    del table
            except (Unreadable, Stop) as problem:
                export.unread.append(_unread_file(origin, problem))
    except (Unreadable, Stop) as problem:
        export.unread.append(_unread_file(whole, problem))
    return logs


def _stem(path: Path) -> str:
    """Returns a file's name without its type. The PV of FIC101.PV is no type."""
    return path.stem if path.suffix.lower() in _SUFFIXES else path.name


def _unread_file(origin: LogOrigin, problem: Exception) -> UnreadLoop:
    # The traceback would keep the whole table in memory.
    text = f"{origin.place}: {str(problem).strip()}"
    return UnreadLoop(origin.label, text, problem.with_traceback(None), origin.place)


def _notes_on(origins: list[LogOrigin]) -> Notes:
    """Returns each note once, with the files that it is about unless that is all of them."""
    places: dict[str, list[str]] = defaultdict(list)
    for origin in origins:
        for note in dict.fromkeys(origin.notes):
            places[note].append(origin.place)
    notes = [
        note if len(own) == len(origins) else f"{_some(own)}: {note}"
        for note, own in places.items()
    ]
    if unused := list(dict.fromkeys(title for origin in origins for title in origin.unused)):
        are = "is" if len(unused) == 1 else "are"
        notes.append(
            f"{counted(len(unused), 'signal')} {are} no PV, setpoint, output or mode of any loop: "
            f"{listed(map(quoted, unused))}."
        )
    if len(origins) > 1 and not all(origin.clock.is_dated for origin in origins):
        notes.append("Files without dates were taken to count their times from the same moment.")
    return notes


def _some(places: list[str]) -> str:
    if len(places) <= _MAX_FILES_NAMED:
        return ", ".join(places)
    return f"{places[0]} and {len(places) - 1} other files"


def _add_loops(export: UnitExport, groups: list[LoopLogs], hints: Hints) -> None:
    modes: dict[int, ModeLog] = {}
    for group in groups:
        try:
            loop, mode = _sampled(group, wants_sp=not is_declined(hints.sp))
        except Unreadable as problem:
            export.unread.append(UnreadLoop(group.name, str(problem)))
            continue
        if mode:
            modes[len(export.loops)] = mode
        export.loops.append(loop)
        group.roles.clear()
    common = common_meanings((mode, export.loops[at].op) for at, mode in modes.items())
    for at, mode in modes.items():
        loop, notes = export.loops[at], list[str]()
        is_auto = in_auto(mode, mode.codes, loop.op, notes, common)
        is_cascade = None if is_auto is None else in_cascade(mode, mode.codes)
        export.loops[at] = replace(
            loop, is_auto=is_auto, is_cascade=is_cascade, notes=(*loop.notes, *notes)
        )


def _sampled(group: LoopLogs, *, wants_sp: bool) -> tuple[ExportedLoop, ModeLog | None]:
    """Returns a loop without its mode, and the mode's code for each sample."""
    if group.problem:
        raise Unreadable(group.problem)
    roles = {role: logs for role, logs in group.roles.items() if wants_sp or role != "sp"}
    every = [log for logs in roles.values() for log in logs]
    notes = [*group.notes, *(note for log in every for note in log.notes)]
    signals = _signals(roles, notes)
    origins = list(dict.fromkeys(log.origin for log in every if len(log.time_s)))
    row_times_s = [each.row_times_s + each.shift_s for each in origins]
    time_s, values = on_common_times(signals, row_times_s, notes)
    if len(time_s) < 2:
        raise Unreadable(
            "It has fewer than two times with both PV and the output. Export all its tags for the "
            "same time, and for longer."
        )
    _refuse_a_swap(roles, values)
    pv = roles["pv"][0]
    loop = ExportedLoop(
        group.name,
        time_s,
        values["pv"],
        values["op"],
        values.get("sp"),
        units=pv.units,
        notes=tuple(dict.fromkeys(notes)),
        is_named_by_its_file=group.is_named_by_its_file,
        is_dated=pv.origin.clock.is_dated,
    )
    if "mode" not in values:
        return loop, None
    return loop, ModeLog(roles["mode"][0].channel, modes_of(roles["mode"]), values["mode"])


def _signals(roles: dict[str, list[SignalLog]], notes: Notes) -> dict[str, JoinedSignal]:
    """Joins each role's logs. A setpoint or a mode that is of no use costs the loop nothing."""
    signals: dict[str, JoinedSignal] = {}
    for role in ("pv", "op", "sp", "mode"):
        logs, word = roles.get(role, []), ROLE_WORDS[role]
        problems = [f"{log.origin.place}: {log.problem}" for log in logs if log.problem]
        signal = joined(role, logs)
        if role in ("pv", "op") and signal is None:
            raise Unreadable(problems[0] if problems else f"The export has no value of its {word}.")
        notes += [f"Some of the {word} was not read. {problem}" for problem in problems]
        if signal and (role in ("pv", "op") or _covers_the_most(signal, signals["pv"])):
            signals[role] = signal
        elif logs and not problems:
            title = quoted(logs[0].channel.title)
            notes.append(f"The {word} is not used, since {title} lacks it for most of the time.")
    if signals["op"].time_s[0] > max(each.row_times_s[-1] + each.shift_s for each in _of(roles)):
        raise Unreadable("Its output begins after its PV has ended. Export them for the same time.")
    return signals


def _of(roles: dict[str, list[SignalLog]]) -> Iterator[LogOrigin]:
    return (log.origin for log in roles["pv"] if len(log.time_s))


def _covers_the_most(signal: JoinedSignal, pv: JoinedSignal) -> bool:
    is_good = np.isfinite(signal.values)
    middle_s = (pv.time_s[0] + pv.time_s[-1]) / 2
    return bool(is_good.mean() >= 1 / 2 and signal.time_s[0] <= middle_s)


def _refuse_a_swap(roles: dict[str, list[SignalLog]], values: dict[str, Array]) -> None:
    """Refuses a loop whose output follows the setpoint, if only CV and MV told the two apart."""
    pv, op = roles["pv"][0].channel, roles["op"][0].channel
    if "sp" not in values or {pv.name.word, op.name.word} != {Word.CV, Word.MV}:
        return
    is_good = np.isfinite(values["sp"] + values["pv"] + values["op"])
    if follower(values["sp"][is_good], [values["pv"][is_good], values["op"][is_good]]) == 1:
        raise Unreadable(
            f"By its name {quoted(op.title)} is the output, but it follows the setpoint. If MV is "
            f"the measured value, give {Option('pv', 'MV')} {Option('op', 'CV')}."
        )
