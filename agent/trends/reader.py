"""Reads a loop's recording from a text file or a workbook.

`files` makes a table of text cells, `columns` finds the loop's signals in it, and `times` puts them
on one rising time axis. What they infer or repair goes into the trend's notes; what they cannot
decide ends in a message that names the option to set.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.site.toml_file import FileError
from agent.trends.cells import VALUES
from agent.trends.columns.channels import ROLES, Channel, Chosen, catalogue, channels_of
from agent.trends.columns.comparison import SideBySide
from agent.trends.columns.modes import ModeLog, found_by_name, in_auto, mode_log
from agent.trends.columns.names import parsed
from agent.trends.columns.roles import choose, is_declined, loop_name
from agent.trends.columns.values import SignalValues
from agent.trends.export import exported_name
from agent.trends.files.source import read_table
from agent.trends.files.table import CellTable, Mask
from agent.trends.hint_checks import checked
from agent.trends.numbers import Numbers
from agent.trends.problems import Notes, Unreadable, counted, quoted, usage_error
from agent.trends.times.clock import Clock, usual_step
from agent.trends.times.stream import ABSENT, Stream
from agent.trends.times.timeline import Timeline
from agent.trends.trend import Hints, Trend

_GAP_STEPS = 10


def read_trend(path: Path, hints: Hints) -> Trend:
    """Returns the trend in a file. Raises `FileError`, or `Stop` for a hint that is invalid."""
    try:
        return _read(path, checked(hints))
    except Unreadable as problem:
        raise FileError(path, [str(problem)]) from problem


def _read(path: Path, hints: Hints) -> Trend:
    notes: Notes = []
    table = read_table(path, hints, notes)
    if len(table.line_numbers) < 2:
        raise Unreadable("has fewer than two rows of data. Export a longer time.")
    numbers = Numbers(table, hints.decimal, notes)
    channels = channels_of(table, hints)
    if hints.dt_s is None and not any(channel.source for channel in channels):
        raise Unreadable(why_no_times(table, channels))
    own_name = exported_name([column.header for column in table.columns])
    channels = as_exported(channels) if own_name else channels
    timeline = Timeline(table, numbers, hints, notes)
    chosen = choose(channels, SideBySide(numbers, timeline.rough_times), hints, notes)
    notes += [channel.note for channel in chosen.values() if channel.note]
    mode = _mode_log(table, channels, chosen, hints)
    stream = _samples(table, numbers, timeline, chosen, mode, hints, notes)
    time_s = _elapsed_s(stream.time_s, timeline.clock)
    _note_gaps(time_s, stream, notes)
    is_auto = _is_auto(mode, chosen["pv"], stream, timeline, notes) if mode else None
    if mode and is_auto is not None:
        chosen["mode"] = mode.channel
    else:
        chosen.pop("mode", None)
    return Trend(
        time_s=time_s,
        pv=stream.signals["pv"],
        op=stream.signals["op"],
        sp=stream.signals.get("sp"),
        name=own_name or loop_name(chosen) or hints.loop,
        started_at=timeline.clock.iso(float(stream.time_s[0])),
        columns=_titles(chosen, hints),
        notes=tuple(dict.fromkeys(notes)),
        is_auto=is_auto,
        disturbance=stream.signals.get("disturbance"),
        op_before=timeline.op_before(stream.time_s),
        assumes_seconds=timeline.clock.assumes_seconds,
    )


def why_no_times(table: CellTable, channels: list[Channel]) -> str:
    has_spare = any(c.column.kind in VALUES and not c.name.word for c in channels)
    other = f", or give {Option('time', 'COLUMN')}" if has_spare and len(channels) > 2 else ""
    return (
        f"has no column that tells the time, among {catalogue(table.columns)}. "
        f"Give the seconds between rows, as in {Option('dt', '1')}{other}."
    )


def _samples(
    table: CellTable,
    numbers: Numbers,
    timeline: Timeline,
    chosen: Chosen,
    mode: ModeLog | None,
    hints: Hints,
    notes: Notes,
) -> Stream:
    """Returns the samples in which every signal has a good value, in the order of time."""
    values = SignalValues(table, numbers)
    signals = {role: values.of(each, notes) for role, each in chosen.items() if role != "mode"}
    numbers.forget()
    if hints.dt_s is None or chosen["pv"].rows is not None:  # Else each row counts as a sample.
        _note_unused_rows(table, signals | ({"mode": mode.codes} if mode else {}), notes)
    loop = {role: chosen[role] for role in ROLES if role in chosen}
    if hints.dt_s is None:
        stream = timeline.by_clock(loop, signals)
    else:
        stream = timeline.by_row(loop, signals, hints.dt_s)
    if channel := chosen.get("disturbance"):
        load = timeline.load(channel, signals["disturbance"], chosen["pv"], stream)
        if not np.isfinite(load).any():
            raise Unreadable(
                f"has no value of {quoted(channel.title)} while the loop was recorded. "
                "Export all tags for the same time."
            )
        stream = replace(stream, signals=stream.signals | {"disturbance": load})
    return _whole_samples(stream, notes)


def _note_unused_rows(table: CellTable, signals: dict[str, Array], notes: Notes) -> None:
    """Counts the rows without a signal of the loop. A mode or a load may have rows of its own."""
    is_absent = {role: values == ABSENT for role, values in signals.items()}
    is_unused = np.all(
        [
            rows
            for role, rows in is_absent.items()
            if role in ROLES or (rows > is_absent["pv"]).any()
        ],
        axis=0,
    )
    if len(lines := np.setdiff1d(table.line_numbers[is_unused], table.blanked_lines)):
        notes.append(
            f"Left out {counted(len(lines), 'row')} without a value of this loop, the first on "
            f"line {lines[0]}."
        )


def _mode_log(
    table: CellTable, channels: list[Channel], chosen: Chosen, hints: Hints
) -> ModeLog | None:
    count = len(table.line_numbers)
    if "mode" not in chosen:
        return None if is_declined(hints.mode) else found_by_name(channels, chosen, count)
    if (log := mode_log(chosen["mode"], count)) is None:
        raise usage_error(
            f"{Option('mode')} names {quoted(chosen['mode'].title)}, which holds no modes.",
            "Give a column with a few words or codes, such as AUTO and MAN.",
        )
    return log


def _is_auto(
    mode: ModeLog, pv: Channel, stream: Stream, timeline: Timeline, notes: Notes
) -> Mask | None:
    """Returns the mode of each sample. A mode that cannot be read costs the file nothing."""
    try:
        codes = timeline.held(mode.channel, mode.codes, pv, stream)
    except Unreadable:
        title = quoted(mode.channel.title)
        notes.append(f"The mode in {title} is not used, since its times cannot be matched.")
        return None
    return in_auto(mode, codes, stream.signals["op"], notes)


def as_exported(channels: list[Channel]) -> list[Channel]:
    """Takes each role from the end of its header alone, whatever words the loop's name has."""
    return [replace(c, name=parsed(c.title[-2:]), is_signal=c.title != "Phase") for c in channels]


def _whole_samples(stream: Stream, notes: Notes) -> Stream:
    is_whole = np.all([np.isfinite(values) for values in stream.signals.values()], axis=0)
    if is_whole.sum() < 2:
        raise Unreadable(
            "has fewer than two different times at which every signal has a good value. "
            f"Check the columns; if the times are wrong, give {Option('dt')}."
        )
    if not is_whole.all():
        notes.append(
            f"Left out {np.count_nonzero(~is_whole)} of {len(is_whole)} samples for a bad or "
            f"missing value, the first on line {stream.line_numbers[is_whole.argmin()]}."
        )
    return stream.where(is_whole)


def _elapsed_s(time_s: Array, clock: Clock) -> Array:
    """Returns the times from 0, without the rounding error: a date is held to a microsecond."""
    elapsed_s: Array = time_s - time_s[0]
    if not clock.is_dated and not clock.period_s and time_s[0] == 0:
        return elapsed_s
    rounded_s = elapsed_s.round(6 if clock.is_dated else 9)
    return rounded_s if (np.diff(rounded_s) > 0).all() else elapsed_s


def _note_gaps(time_s: Array, stream: Stream, notes: Notes) -> None:
    steps_s = np.diff(time_s)
    if count := int(np.count_nonzero(steps_s > _GAP_STEPS * usual_step(time_s))):
        notes.append(
            f"The times have {counted(count, 'gap')}; the longest is {steps_s.max():g} s, before "
            f"line {stream.line_numbers[steps_s.argmax() + 1]}."
        )


def _titles(chosen: Chosen, hints: Hints) -> dict[str, str]:
    source = chosen["pv"].source
    time = {"time": source.title} if source and hints.dt_s is None else {}
    return time | {role: channel.title for role, channel in chosen.items()}
