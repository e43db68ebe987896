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
from agent.trends.columns.channels import Channel, Chosen, catalogue, channels_of
from agent.trends.columns.names import parsed
from agent.trends.columns.roles import choose, loop_name
from agent.trends.columns.values import values_of
from agent.trends.export import exported_name
from agent.trends.files.source import read_table
from agent.trends.hint_checks import checked
from agent.trends.numbers import Numbers
from agent.trends.problems import Notes, Unreadable, counted
from agent.trends.times.clock import Clock, usual_step
from agent.trends.times.stream import Stream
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
        raise Unreadable(
            f"has no column that tells the time, among {catalogue(table.columns)}. "
            f"Give the seconds between rows, as in {Option('dt', '1')}, "
            f"or give {Option('time', 'COLUMN')}."
        )
    own_name = exported_name([column.header for column in table.columns])
    chosen = choose(_as_exported(channels) if own_name else channels, numbers, hints, notes)
    signals = {role: values_of(each, table, numbers, notes) for role, each in chosen.items()}
    timeline = Timeline(table, numbers, hints, notes)
    if hints.dt_s is None:
        stream, clock = timeline.by_clock(chosen, signals)
    else:
        stream, clock = timeline.by_row(chosen, signals, hints.dt_s), Clock(np.empty(0))
    stream = _whole_samples(stream, notes)
    time_s = _elapsed_s(stream.time_s, clock)
    _note_gaps(time_s, stream, notes)
    return Trend(
        time_s=time_s,
        pv=stream.signals["pv"],
        op=stream.signals["op"],
        sp=stream.signals.get("sp"),
        name=own_name or loop_name(chosen) or hints.loop,
        started_at=clock.iso(float(stream.time_s[0])),
        columns=_titles(chosen, hints),
        notes=tuple(dict.fromkeys(notes)),
    )


def _as_exported(channels: list[Channel]) -> list[Channel]:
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
    return stream[is_whole]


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
