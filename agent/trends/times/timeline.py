"""Puts the chosen signals on one rising time axis."""

from contextlib import suppress
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.cells import CellKind
from agent.trends.columns.channels import Channel
from agent.trends.files.table import CellTable, Column, Indices
from agent.trends.numbers import Numbers
from agent.trends.problems import Notes, Unreadable, counted
from agent.trends.times.clock import DATES_S, DAY_S, HOUR_S, Clock, unit_s
from agent.trends.times.counts import count_clock
from agent.trends.times.daylight import ClockChange, find_changes, without_changes
from agent.trends.times.merge import load_at, merged, output_before, same_scan_s, split
from agent.trends.times.sources import TimeSource
from agent.trends.times.stamps import stamp_clocks
from agent.trends.times.stream import (
    ABSENT,
    Stream,
    oldest_first,
    on_the_same_day,
    sorted_by_time,
    spread_out,
    without_repeats,
)
from agent.trends.trend import Hints

_UNPAIRED = f"has more rows of one tag than of another, so {Option('dt')} cannot pair them."


class Timeline:
    """Gives each sample its time, from the file's time columns or from a fixed sample time.

    `by_clock` or `by_row` comes first and settles the times. A mode or a load is then fitted in.
    """

    def __init__(self, table: CellTable, numbers: Numbers, hints: Hints, notes: Notes) -> None:
        self._table, self._numbers, self._hints, self._notes = table, numbers, hints, notes
        self._on_change = table.export.on_change if table.export else frozenset()
        self._initial_op = table.export.initial_op if table.export else None
        self._rough_times: dict[TimeSource, Array] = {}
        self.clock = Clock(np.empty(0))
        self._known_clocks: dict[TimeSource, Clock] = {}
        self._pv_start = Stream(np.empty(0), np.empty(0, np.intp), {})
        self._changes: list[ClockChange] = []
        self._logged_op: Stream | None = None
        self._row_times_s: Array | None = None
        self._order = 1

    def by_clock(self, chosen: dict[str, Channel], signals: dict[str, Array]) -> Stream:
        """Returns the signals at the times that the file gives, and sets `clock` to PV's."""
        roles = sorted(chosen, key=lambda role: role != "pv")
        sources = list(dict.fromkeys(s for role in roles if (s := chosen[role].source)))
        self._known_clocks = dict(zip(sources, self.clocks(sources), strict=True))
        streams = []
        for source, clock in self._known_clocks.items():
            own = {role: signals[role] for role in roles if chosen[role].source == source}
            timed = self._timed(own, source, clock, self._notes)
            is_by_tag = self._table.export and chosen["pv"].rows is not None
            for stream in [timed.only(role) for role in own] if is_by_tag else _in_blocks(timed):
                streams.append(oldest_first(stream, clock, self._notes))
        self.clock, pv = self._known_clocks[sources[0]], streams[0].only("pv")
        self._pv_start = pv[np.arange(1)]
        self._changes = find_changes(pv, self.clock, self._hints.timezone, self._notes)
        parts = [
            spread_out(sorted_by_time(part, self.clock, self._notes), self._notes)
            for stream in streams
            for part in split(self._on_the_clock_of_pv(stream), self._notes)
        ]
        self._logged_op = next(part for part in parts if "op" in part.signals)
        parts = without_repeats(parts, self._notes)
        return merged([self._from_the_start(part) for part in parts], self._on_change, self._notes)

    def by_row(self, chosen: dict[str, Channel], signals: dict[str, Array], dt_s: float) -> Stream:
        """Returns the signals at one row for each `dt_s`."""
        rows = {role: self._rows(channel) for role, channel in chosen.items()}
        if len({len(each) for each in rows.values()}) > 1:
            raise Unreadable(_UNPAIRED)
        if source := chosen["pv"].source:
            self._refuse_other_rates(chosen, signals)
            self._notes.append(f"{Option('dt')} takes the place of the times in {source.title}.")
            if self.is_newest_first(source, rows["pv"]):
                self._notes.append("The newest row came first, so the order was reversed.")
                self._order = -1
        self._row_times_s = np.arange(len(rows["pv"]), dtype=np.float64) * dt_s
        own = {role: signals[role][rows[role]] for role in chosen}
        stream = self._by_row(rows["pv"], own)
        return merged(split(stream, self._notes), frozenset(), self._notes)

    def op_before(self, time_s: Array) -> float | None:
        """Returns the output until the first of these times, if the file tells it."""
        if (op := self._logged_op) is None:
            return None
        initial = self._initial_op
        if initial is not None and time_s[0] <= op.time_s[0] + same_scan_s(time_s[:1000]):
            return initial
        return output_before(op, time_s)

    def load(self, channel: Channel, values: Array, pv: Channel, stream: Stream) -> Array:
        """Returns a measured load at the stream's times, with NaN where it is not known."""
        own = self._alongside("disturbance", channel, values, pv, stream, self._notes)
        return load_at(own, stream.time_s, "disturbance" in self._on_change)

    def held(self, channel: Channel, values: Array, pv: Channel, stream: Stream) -> Array:
        """Returns a mode's last code at each of the stream's times, with NaN before its first."""
        own = self._alongside("mode", channel, values, pv, stream, [])
        if own.time_s is stream.time_s:
            return own.signals["mode"]
        last = np.searchsorted(own.time_s, stream.time_s + same_scan_s(stream.time_s), "right") - 1
        return np.where(last >= 0, own.signals["mode"][last], np.nan)

    def rough_times(self, source: TimeSource) -> Array:
        """Returns each row's time in any unit, or NaN, without asking the user anything."""
        if source not in self._rough_times:
            self._rough_times[source] = self._any_reading(source)
        return self._rough_times[source]

    def _any_reading(self, source: TimeSource) -> Array:
        for order in (self._hints.date_order, "dmy", "mdy"):
            hints = replace(self._hints, time_unit="s", date_order=order)
            with suppress(Unreadable):
                return Timeline(self._table, self._numbers, hints, []).clocks([source])[0].seconds
        return np.full(len(self._table.line_numbers), np.nan)

    def _alongside(
        self, role: str, channel: Channel, values: Array, pv: Channel, stream: Stream, notes: Notes
    ) -> Stream:
        """Returns a further signal on the stream's clock. It has no say in the stream's times."""
        if channel.source == pv.source and np.array_equal(self._rows(channel), self._rows(pv)):
            beside_pv = values[np.searchsorted(self._table.line_numbers, stream.line_numbers)]
            if (beside_pv != ABSENT).all():
                return replace(stream, signals={role: beside_pv})
        if self._row_times_s is not None:
            if len(rows := self._rows(channel)) != len(self._row_times_s):
                raise Unreadable(_UNPAIRED)
            return self._by_row(rows, {role: values[rows]}).only(role)
        assert channel.source and pv.source
        clock = self._known_clocks.get(channel.source)
        clock = clock or self.clocks([pv.source, channel.source])[1]
        own = oldest_first(self._timed({role: values}, channel.source, clock, notes), clock, notes)
        own = sorted_by_time(self._on_the_clock_of_pv(own), self.clock, notes)
        return without_repeats([spread_out(own, notes)], notes)[0]

    def _rows(self, channel: Channel) -> Indices:
        return np.arange(len(self._table.line_numbers)) if channel.rows is None else channel.rows

    def _by_row(self, rows: Indices, signals: dict[str, Array]) -> Stream:
        assert self._row_times_s is not None
        stream = Stream(self._row_times_s, self._table.line_numbers[rows], signals)
        return stream[:: self._order].at(self._row_times_s)

    def _refuse_other_rates(self, chosen: dict[str, Channel], signals: dict[str, Array]) -> None:
        """Refuses to pair by row the signals of an export whose timelines differ in length."""
        counts = {np.count_nonzero(signals[role] != ABSENT) for role in chosen}
        if self._table.export and max(counts) - min(counts) > 1:
            raise Unreadable(_UNPAIRED)

    def _on_the_clock_of_pv(self, stream: Stream) -> Stream:
        return without_changes(on_the_same_day(stream, self._pv_start, self.clock), self._changes)

    def _from_the_start(self, part: Stream) -> Stream:
        """Gives the output the value that the format states for the time before it was logged."""
        initial = self._initial_op
        start_s = float(self._pv_start.time_s[0])
        if initial is None or "op" not in part.signals or part.time_s[0] <= start_s:
            return part
        return Stream(
            np.insert(part.time_s, 0, start_s),
            np.insert(part.line_numbers, 0, part.line_numbers[0]),
            {"op": np.insert(part.signals["op"], 0, initial)},
        )

    def is_newest_first(self, source: TimeSource, rows: np.ndarray) -> bool:
        """Returns True if most steps go back in time, under any unit and date order."""
        steps_s = np.diff(self.rough_times(source)[rows])
        return bool((steps_s < 0).sum() > 2 * (steps_s > 0).sum())

    def clocks(self, sources: list[TimeSource]) -> list[Clock]:
        """Returns a clock for each source. They are read together, in one unit and date order."""
        table, hints, notes = self._table, self._hints, self._notes
        if sources[0].column.kind is CellKind.STAMP:
            clocks = stamp_clocks(table, sources, hints, notes)
        elif sources[0].finer:
            is_of_a_day = unit_s(sources[0].column.header) == HOUR_S
            clocks = [
                Clock(self._in_seconds(sources[0].column), period_s=DAY_S if is_of_a_day else None)
            ]
        else:
            values = np.concatenate([self._numbers.of(source.column) for source in sources])
            whole = count_clock(
                table,
                sources[0].column,
                values,
                hints,
                notes,
                is_in_microdays=sources[0].is_in_microdays,
            )
            clocks = [replace(whole, seconds=s) for s in np.split(whole.seconds, len(sources))]
        return [self._completed(*pair) for pair in zip(clocks, sources, strict=True)]

    def _in_seconds(self, column: Column) -> Array:
        return self._numbers.of(column) * (unit_s(column.header) or 1.0)

    def _completed(self, clock: Clock, source: TimeSource) -> Clock:
        seconds = clock.seconds + sum(map(self._in_seconds, source.finer))
        if clock.is_dated:
            seconds[(seconds < DATES_S[0]) | (seconds > DATES_S[1])] = np.nan
        clock = replace(clock, seconds=seconds)
        zone = "UTC" if source.says_utc else self._hints.timezone
        if clock.is_wall_clock and zone:
            return replace(clock, zone=ZoneInfo(zone), is_wall_clock=not source.says_utc)
        return clock

    def _timed(
        self, signals: dict[str, Array], source: TimeSource, clock: Clock, notes: Notes
    ) -> Stream:
        has_value = np.any([np.isfinite(values) for values in signals.values()], axis=0)
        is_logged = np.any([values != ABSENT for values in signals.values()], axis=0)
        untimed = is_logged & np.isnan(clock.seconds)
        stream = Stream(clock.seconds, self._table.line_numbers, signals)
        stream = stream.where(is_logged & np.isfinite(clock.seconds))
        if not untimed.any():
            return stream
        place = self._table.place(source.column, int(untimed.argmax()))
        is_lost = any((values == ABSENT).all() for values in stream.signals.values())
        if (untimed & has_value).sum() > 0.2 * has_value.sum() or is_lost:
            raise Unreadable(
                f"{place}, which is no time, and so have {untimed.sum()} rows in all. Write times "
                f"like 2024-03-05 14:30:00, or give another {Option('time')}, or {Option('dt')}."
            )
        notes.append(f"Left out {counted(untimed.sum(), 'row')} without a time; {place}.")
        return stream


def _in_blocks(stream: Stream) -> list[Stream]:
    """Splits a stream by tag if the tags' rows follow each other, each restarting the time."""
    is_pv = stream.signals.get("pv", np.empty(0)) != ABSENT
    if len(stream.signals) > 1 and np.count_nonzero(np.diff(is_pv)) > 2:
        return [stream]
    rows = [values != ABSENT for values in stream.signals.values()]
    if (np.sum(rows, axis=0) > 1).any():
        return [stream]
    return [stream.only(role) for role in stream.signals]
