"""Puts the chosen signals on one rising time axis."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.cells import CellKind
from agent.trends.columns.channels import Channel
from agent.trends.files.table import CellTable, Column
from agent.trends.numbers import Numbers
from agent.trends.problems import Notes, Unreadable, counted
from agent.trends.times.clock import DATES_S, DAY_S, HOUR_S, Clock, unit_s
from agent.trends.times.counts import count_clock
from agent.trends.times.daylight import find_changes, without_changes
from agent.trends.times.merge import merged, split
from agent.trends.times.sources import TimeSource
from agent.trends.times.stamps import stamp_clocks
from agent.trends.times.stream import (
    ABSENT,
    Stream,
    oldest_first,
    on_the_same_day,
    sorted_by_time,
    without_repeats,
)
from agent.trends.trend import Hints


class Timeline:
    """Gives each sample its time, from the file's time columns or from a fixed sample time."""

    def __init__(self, table: CellTable, numbers: Numbers, hints: Hints, notes: Notes) -> None:
        self._table, self._numbers, self._hints, self._notes = table, numbers, hints, notes

    def by_clock(
        self, chosen: dict[str, Channel], signals: dict[str, Array]
    ) -> tuple[Stream, Clock]:
        """Returns the signals at the times that the file gives, and PV's clock."""
        roles = sorted(chosen, key=lambda role: role != "pv")
        sources = list(dict.fromkeys(s for role in roles if (s := chosen[role].source)))
        clocks = self._clocks(sources)
        streams = []
        for source, clock in zip(sources, clocks, strict=True):
            own = {role: signals[role] for role in roles if chosen[role].source == source}
            for stream in _in_blocks(self._timed(own, source, clock)):
                streams.append(oldest_first(stream, clock, self._notes))
        clock, pv = clocks[0], streams[0].only("pv")
        changes = find_changes(pv, clock, self._hints.timezone, self._notes)
        parts = [
            without_repeats(sorted_by_time(part, clock, self._notes), self._notes)
            for stream in streams
            for part in split(
                without_changes(on_the_same_day(stream, pv, clock), changes), self._notes
            )
        ]
        return merged(parts, self._notes), clock

    def by_row(self, chosen: dict[str, Channel], signals: dict[str, Array], dt_s: float) -> Stream:
        """Returns the signals at one row for each `dt_s`."""
        numbers = self._table.line_numbers
        rows = {
            role: c.rows if c.rows is not None else np.arange(len(numbers))
            for role, c in chosen.items()
        }
        if len({len(each) for each in rows.values()}) > 1:
            raise Unreadable(
                f"has more rows of one tag than of another, so {Option('dt')} cannot pair them."
            )
        time_s = np.arange(len(rows["pv"]), dtype=np.float64) * dt_s
        own = {role: signals[role][rows[role]] for role in chosen}
        stream = Stream(time_s, numbers[rows["pv"]], own)
        if source := chosen["pv"].source:
            self._notes.append(f"{Option('dt')} takes the place of the times in {source.title}.")
            if self._is_newest_first(source, rows["pv"]):
                self._notes.append("The newest row came first, so the order was reversed.")
                stream = stream[::-1].at(time_s)
        return merged(split(stream, self._notes), self._notes)

    def _is_newest_first(self, source: TimeSource, rows: np.ndarray) -> bool:
        """Returns True if most steps go back in time, under any unit and date order."""
        for order in (self._hints.date_order, "dmy", "mdy"):
            hints = replace(self._hints, time_unit="s", date_order=order)
            try:
                [clock] = Timeline(self._table, self._numbers, hints, [])._clocks([source])
            except Unreadable:
                continue
            steps_s = np.diff(clock.seconds[rows])
            return bool((steps_s < 0).sum() > 2 * (steps_s > 0).sum())
        return False

    def _clocks(self, sources: list[TimeSource]) -> list[Clock]:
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

    def _timed(self, signals: dict[str, Array], source: TimeSource, clock: Clock) -> Stream:
        has_value = np.any([np.isfinite(values) for values in signals.values()], axis=0)
        is_logged = np.any([values != ABSENT for values in signals.values()], axis=0)
        untimed = has_value & np.isnan(clock.seconds)
        stream = Stream(clock.seconds, self._table.line_numbers, signals)
        stream = stream[is_logged & np.isfinite(clock.seconds)]
        if not untimed.any():
            return stream
        place = self._table.place(source.column, int(untimed.argmax()))
        is_lost = any((values == ABSENT).all() for values in stream.signals.values())
        if untimed.sum() > 0.2 * has_value.sum() or is_lost:
            raise Unreadable(
                f"{place}, which is no time, and so have {untimed.sum()} rows in all. Write times "
                f"like 2024-03-05 14:30:00, or give another {Option('time')}, or {Option('dt')}."
            )
        self._notes.append(f"Left out {counted(untimed.sum(), 'row')} without a time; {place}.")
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
