"""Puts the signals of one table in the order of time, all on the same clock."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.cells import CellKind
from agent.trends.columns.channels import Channel
from agent.trends.columns.vocabulary import Word
from agent.trends.files.table import CellTable, Column, Indices
from agent.trends.numbers import Numbers
from agent.trends.problems import Notes, Unreadable, counted
from agent.trends.times.clock import Clock
from agent.trends.times.daylight import ClockChange, find_changes, without_changes
from agent.trends.times.sources import TimeSource
from agent.trends.times.stream import (
    ABSENT,
    Stream,
    oldest_first,
    on_the_same_day,
    sorted_by_time,
    spread_out,
)
from agent.trends.times.timeline import Timeline
from agent.trends.trend import Hints

_MIN_SHARE_FILLED = 0.8
"""A signal in so many of its rows shares their order. A sparser one may restart the time."""
_MAX_SHARE_UNTIMED = 0.2
_MAX_COMPARED = 6
_MEASURED = (Word.PV, Word.ACTUAL)
_ROW_TIMES_PER_SAMPLE = 4


class TimeOrder:
    """Gives each signal its times. Signals that share their rows share one array of them."""

    def __init__(
        self,
        table: CellTable,
        numbers: Numbers,
        signals: dict[Channel, Array],
        hints: Hints,
        notes: Notes,
    ) -> None:
        self._table, self._numbers, self._hints, self._notes = table, numbers, hints, notes
        self._timeline = Timeline(table, numbers, hints, notes)
        self._signals = signals
        self._shared: dict[tuple[object, int], list[Channel]] = {}
        self._orders: dict[tuple[object, int], tuple[Array, Indices | None]] = {}
        self._times: dict[tuple[int, float, float], Array] = {}
        self._clocks: dict[TimeSource | None, Clock] = {}
        self._changes: list[ClockChange] = []
        self.clock = Clock(np.empty(0))
        if hints.dt_s is None:
            self._read_clocks()
        for channel, values in signals.items():
            if _is_filled(values):
                self._shared.setdefault(self._rows_key(channel), []).append(channel)

    def of(self, channel: Channel) -> tuple[Array, Array]:
        """Returns the rising times at which a signal was logged, and its values."""
        values, key = self._signals[channel], self._rows_key(channel)
        if not _is_filled(values):
            time_s, order = self._order([channel], values != ABSENT)
        elif key in self._orders:
            time_s, order = self._orders[key]
        else:
            time_s, order = self._order(self._shared[key][:_MAX_COMPARED], None)
            if len(self._shared[key]) > 1:
                self._orders[key] = time_s, order
        values = values if order is None else values[order]
        if not (is_logged := values != ABSENT).all():
            self._held_once(time_s)
            time_s, values = time_s[is_logged], values[is_logged]
        if not (is_last := np.append(np.diff(time_s) != 0, True)).all():
            self._notes.append("Of rows with the same time, the last was kept.")
            time_s, values = time_s[is_last], values[is_last]
        return self._held_once(time_s), values

    def row_times_s(self) -> Array:
        """Returns the times at which anything was logged, thinned if each tag has its own."""
        first = next(iter(self._signals))
        if first.rows is None and not self._shared:  # A row counts even if all its cells are blank.
            with suppress(Unreadable):
                self._held_once(np.unique(self._order([first], None)[0]))
        every = [each for each in self._times.values() if len(each)]
        if not every:
            return np.empty(0)
        wanted = _ROW_TIMES_PER_SAMPLE * max(map(len, every))
        stride = sum(map(len, every)) // (100 * wanted) + 1
        ends = [each[[0, -1]] for each in every]
        time_s = np.unique(np.concatenate([*every[::stride], *ends]))
        return np.union1d(time_s[:: len(time_s) // wanted + 1], time_s[-1:])

    def _held_once(self, time_s: Array) -> Array:
        """Returns an equal array that another signal has, which saves memory and comparisons."""
        if not len(time_s):
            return time_s
        known = self._times.setdefault((len(time_s), time_s[0], time_s.sum()), time_s)
        return known if known is time_s or np.array_equal(known, time_s) else time_s

    def _rows_key(self, channel: Channel) -> tuple[object, int]:
        return id(self._clocks.get(channel.source)), id(channel.rows)

    def _read_clocks(self) -> None:
        sources = list(dict.fromkeys(c.source for c in self._signals if c.source))
        # An export with a time column for each tag often has the same times in all of them.
        alike: dict[tuple[str, ...], TimeSource] = {}
        firsts = [alike.setdefault(_cells_of(source), source) for source in sources]
        distinct = list(alike.values())
        if len(distinct) == 1 and any(channel.rows is not None for channel in self._signals):
            clocks = {distinct[0]: self._clock_of_many_tags(distinct[0])}
        else:
            clocks = dict(zip(distinct, self._timeline.clocks(distinct), strict=True))
        self._clocks = {s: clocks[first] for s, first in zip(sources, firsts, strict=True)}
        busiest = max(self._signals, key=lambda c: np.count_nonzero(self._signals[c] != ABSENT))
        self.clock = self._clocks[busiest.source]
        timed = self._timed([busiest], self._signals[busiest] != ABSENT, [])
        self._start = oldest_first(timed, self.clock, [])
        if len(self._start.time_s):
            self._changes = find_changes(self._start, self.clock, self._hints.timezone, self._notes)

    def _clock_of_many_tags(self, source: TimeSource) -> Clock:
        """Reads each distinct stamp once, since many tags have a row for it."""
        column = source.column
        is_repeated = len(set(column.sample)) < len(column.sample)
        if source.columns != [column] or column.kind is not CellKind.STAMP or not is_repeated:
            return self._timeline.clocks([source])[0]
        texts, codes = column.coded
        del column.coded
        first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        stamps = Column(column.number, column.header, column.other_labels, ["\n".join(texts)])
        table = CellTable([stamps], self._table.line_numbers[first_rows], self._table.separator)
        timeline = Timeline(table, self._numbers, self._hints, self._notes)
        [clock] = timeline.clocks([TimeSource(stamps)])
        return replace(clock, seconds=clock.seconds[codes])

    def _order(
        self, channels: list[Channel], is_logged: np.ndarray | None
    ) -> tuple[Array, Indices | None]:
        """Returns the times of signals that share their rows, and those rows unless all in turn."""
        first = channels[0]
        lines = self._table.line_numbers[slice(None) if first.rows is None else first.rows]
        if self._hints.dt_s is not None:
            return self._by_row(first, len(lines), self._hints.dt_s)
        stream = self._timed(channels, is_logged, self._notes)
        if len(stream.time_s):
            stream = oldest_first(stream, self.clock, self._notes)
            stream = on_the_same_day(stream, self._start, self.clock)
            stream = sorted_by_time(without_changes(stream, self._changes), self.clock, self._notes)
            stream = spread_out(stream, self._notes)
        if np.array_equal(stream.line_numbers, lines):
            return stream.time_s, None
        return stream.time_s, np.searchsorted(lines, stream.line_numbers)

    def _by_row(self, channel: Channel, count: int, dt_s: float) -> tuple[Array, Indices | None]:
        rows = np.arange(count) if channel.rows is None else channel.rows
        time_s = np.arange(count, dtype=np.float64) * dt_s
        if channel.source is None:
            return time_s, None
        self._notes.append(f"{Option('dt')} takes the place of the file's times.")
        is_reversed = self._timeline.is_newest_first(channel.source, rows)
        return time_s, np.arange(count)[::-1] if is_reversed else None

    def _timed(self, channels: list[Channel], is_logged: np.ndarray | None, notes: Notes) -> Stream:
        first = channels[0]
        assert first.source
        rows = slice(None) if first.rows is None else first.rows
        # Coarse stamps and mixed loops show in a lively PV, and steps in the other signals.
        pvs = [self._signals[each] for each in channels if each.name.word in _MEASURED]
        others = [self._signals[each] for each in channels if each.name.word not in _MEASURED]
        own = {"pv": max(pvs, key=_count_moves)} if pvs else {}
        own |= {str(at): values for at, values in enumerate(others)}
        signals = {role: _without_blanks(values) for role, values in own.items()}
        seconds = self._clocks[first.source].seconds[rows]
        stream = Stream(seconds, self._table.line_numbers[rows], signals)
        has_value = np.any(np.isfinite(list(signals.values())), axis=0)
        if (is_untimed := has_value & np.isnan(seconds)).any():
            at = int(is_untimed.argmax())
            place = self._table.place(
                first.source.column, at if first.rows is None else first.rows[at]
            )
            if is_untimed.sum() > _MAX_SHARE_UNTIMED * has_value.sum():
                raise Unreadable(
                    f"{place}, which is no time, and so have {is_untimed.sum()} rows in all. Write "
                    f"times like 2024-03-05 14:30:00, or give another {Option('time')}, or "
                    f"{Option('dt')}."
                )
            notes.append(f"Left out {counted(is_untimed.sum(), 'row')} without a time; {place}.")
        is_timed = np.isfinite(seconds)
        return stream.where(is_timed if is_logged is None else is_timed & is_logged)


def _is_filled(values: Array) -> bool:
    return bool(np.count_nonzero(values != ABSENT) >= _MIN_SHARE_FILLED * len(values))


def _without_blanks(values: Array) -> Array:
    return np.where(values == ABSENT, np.nan, values)


def _count_moves(values: Array) -> int:
    return int(np.count_nonzero((values[1:] != values[:-1]) & np.isfinite(values[1:])))


def _cells_of(source: TimeSource) -> tuple[str, ...]:
    return tuple(block for column in source.columns for block in column.blocks)
