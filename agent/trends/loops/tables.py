"""Turns a table into a log for each signal that may belong to a loop."""

import re
from dataclasses import replace

import numpy as np

from agent.lti.arrays import Array
from agent.trends.columns import vocabulary
from agent.trends.columns.channels import Channel, channels_of
from agent.trends.columns.comparison import SideBySide
from agent.trends.columns.modes import every_mode
from agent.trends.columns.names import mentions
from agent.trends.columns.roles import is_declined
from agent.trends.columns.values import SignalValues
from agent.trends.files.table import CellTable, Column
from agent.trends.loops.isa_tags import isa_tag
from agent.trends.loops.logs import LogOrigin, SignalLog
from agent.trends.loops.naming import with_loop_names
from agent.trends.loops.ordering import TimeOrder
from agent.trends.numbers import Numbers, unit_of
from agent.trends.problems import Notes, Unreadable, listed, quoted
from agent.trends.reader import why_no_times
from agent.trends.times.stream import ABSENT
from agent.trends.times.timeline import Timeline
from agent.trends.trend import Hints

_UNIT = re.compile(r"[(\[]([^()\[\]]{1,12})[)\]]\s*$")
_NO_CELLS = Column(0, "", [])


def logs_of(table: CellTable, origin: LogOrigin, hints: Hints) -> list[SignalLog]:
    """Returns the table's signals, and fills in its origin. Raises `Unreadable` for all of them."""
    if not len(table.line_numbers):
        raise Unreadable("has no rows of data. Export a longer time.")
    numbers = Numbers(table, hints.decimal, origin.notes)
    channels = channels_of(table, hints)
    if hints.dt_s is None and not any(channel.source for channel in channels):
        raise Unreadable(why_no_times(table, channels))
    comparison = SideBySide(numbers, Timeline(table, numbers, hints, []).rough_times)
    channels = with_loop_names(table, channels, origin, comparison, hints)
    modes = [] if is_declined(hints.mode) else list(every_mode(channels, len(table.line_numbers)))
    values = {log.channel: log.codes for log in modes}
    texts = {log.channel: log.texts for log in modes}
    if others := [quoted(c.title) for c in channels if c.is_mode and c not in texts]:
        origin.notes.append(f"There are no modes, such as AUTO and MAN, in {listed(others)}.")
    wanted = [each for each in channels if each not in values and _may_be_of_a_loop(each)]
    notes, problems = _read_values(table, numbers, wanted, values)
    origin.unused += [c.title for c in channels if c not in notes and c not in texts and _tells(c)]
    logs = [_failed(channel, origin, problem) for channel, problem in problems.items()]
    if not values:
        return logs
    order = TimeOrder(table, numbers, values, hints, origin.notes)
    for channel, own in values.items():
        try:
            time_s, logged = order.of(channel)
        except Unreadable as problem:
            logs.append(_failed(channel, origin, str(problem), texts.get(channel)))
            continue
        has_blanks, said = bool((own == ABSENT).any()), tuple(notes.get(channel, ()))
        facts = texts.get(channel), has_blanks, _units(channel), said
        logs.append(SignalLog(_without_cells(channel), origin, time_s, logged, *facts))
    origin.clock, origin.row_times_s = (
        replace(order.clock, seconds=np.empty(0)),
        order.row_times_s(),
    )
    origin.on_change = table.export.on_change if table.export else frozenset()
    return sorted(logs, key=lambda log: log.channel.number)


def _read_values(
    table: CellTable, numbers: Numbers, channels: list[Channel], values: dict[Channel, Array]
) -> tuple[dict[Channel, Notes], dict[Channel, str]]:
    """Adds each signal's values. Returns its notes, and why any could not be read."""
    reader = SignalValues(table, numbers)
    notes = {channel: [channel.note] if channel.note else [] for channel in channels}
    problems = {}
    for channel in channels:
        try:
            values[channel] = reader.own(channel, notes[channel], may_be_bad=True)
        except Unreadable as problem:
            if channel.rows is not None:  # Every tag has this column.
                raise
            problems[channel] = str(problem)
        if channel.rows is None:
            numbers.forget()
    numbers.forget()
    return notes, problems


def _may_be_of_a_loop(channel: Channel) -> bool:
    return channel.is_signal and bool(channel.name.word or isa_tag(channel.title))


def _tells(channel: Channel) -> bool:
    """Returns False for a column that is empty, or has served as a quality."""
    return bool(channel.column.sample) and not mentions(channel.title, vocabulary.QUALITY)


def _units(channel: Channel) -> str:
    if channel.rows is not None:
        return ""
    labels = (channel.title, *channel.other_labels)
    stated = (found[1] for label in labels if (found := _UNIT.search(label)))
    units = unit_of(channel.column) or next(stated, "")
    return "" if units.lower() in vocabulary.WORDS or re.search(r"\d\d|^\d+$", units) else units


def _failed(
    channel: Channel, origin: LogOrigin, problem: str, modes: list[str] | None = None
) -> SignalLog:
    nothing = np.empty(0)
    return SignalLog(_without_cells(channel), origin, nothing, nothing, modes, problem=problem)


def _without_cells(channel: Channel) -> Channel:
    return replace(channel, column=_NO_CELLS, source=None, rows=None)
