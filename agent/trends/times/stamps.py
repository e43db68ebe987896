"""Turns columns of time stamps into clocks, deciding the date order and the UTC offset.

05/03/2024 is read if only one order gives valid dates, or runs on through midnight. Within one day
both give the same times, and the trend has no date. 12:30 is read if the header says mm:ss or
hh:mm, or the values fit only one.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta, timezone
from itertools import chain

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.files.table import CellTable
from agent.trends.problems import Notes, Unreadable
from agent.trends.times.clock import DAY_S, HOUR_S, MINUTE_S, Clock, unit_s
from agent.trends.times.sources import TimeSource, usual_form
from agent.trends.times.stamp_parser import StampFields
from agent.trends.trend import Hints

_SHORT_GAP_S, _LONG_GAP_S = 6 * HOUR_S, 20 * DAY_S
_ORDER_WORDS = {"dmy": "the day first", "mdy": "the month first", "ymd": "the year first"}


def stamp_clocks(
    table: CellTable, sources: list[TimeSource], hints: Hints, notes: Notes
) -> list[Clock]:
    """Returns a clock for each source. One column's dates may settle the date order for all."""
    count = len(table.line_numbers) * len(sources)
    fields = StampFields(chain.from_iterable(map(_stamps, sources)), count, hints.date_order)
    if sources[0].date or usual_form(sources[0].column).date:
        clock = _dated(fields, table, sources[0], hints.date_order, notes)
    else:
        clock = _undated(fields.clock_s, table, sources[0], hints, notes)
    clock = _with_offsets(clock, fields, usual_form(sources[0].column).offset_sign is not None)
    return [replace(clock, seconds=part) for part in np.split(clock.seconds, len(sources))]


def _stamps(source: TimeSource) -> Iterator[str]:
    if source.date is None:
        return source.column.cells()
    dates = source.date.cells()
    if usual_form(source.date).clock:  # A spreadsheet's midnight.
        dates = (re.sub(r"[ T]\d+:.*", "", date) for date in dates)
    pairs = zip(dates, source.column.cells(), strict=True)
    return (f"{date} {time}" if ":" in time else "" for date, time in pairs)


def _dated(
    fields: StampFields, table: CellTable, source: TimeSource, given: str | None, notes: Notes
) -> Clock:
    column = source.date or source.column
    counts = {order: int(np.isfinite(days).sum()) for order, days in fields.days.items()}
    orders = [order for order, count in counts.items() if count == max(counts.values())]
    if given and given not in orders:
        wrong = np.isnan(fields.days[given]) & np.isfinite(fields.days[orders[0]])
        place = table.place(column, int(wrong.argmax()) % len(table.line_numbers))
        raise Unreadable(
            f"{place}, which is no date in the order {given}. Check {Option('date_order')}."
        )
    readings = _different(fields, [given] if given else orders)
    first, *others = readings.values()
    if not others:
        return Clock(first, is_dated=True, is_wall_clock=True)
    row = int(np.isfinite(first).argmax())
    place = table.place(column, row % len(table.line_numbers))
    shifts_s = tuple(float(other[row] - first[row]) for other in others)
    if all(np.nanmax(np.abs(o - first - s)) < 1 for o, s in zip(others, shifts_s, strict=True)):
        notes.append(
            "The order of day and month is open, which changes no elapsed time; "
            f"{Option('date_order')} gives the trend its date."
        )
        return Clock(first, is_dated=True, is_wall_clock=True, other_readings_s=shifts_s)
    order = _only_unbroken(readings, place)
    notes.append(f"Dates have {_ORDER_WORDS[order]}, since only then does time run on at midnight.")
    return Clock(readings[order], is_dated=True, is_wall_clock=True)


def _different(fields: StampFields, orders: list[str]) -> dict[str, Array]:
    distinct: list[str] = []
    for order in orders:
        days = fields.days[order]
        if not any(np.array_equal(days, fields.days[each], equal_nan=True) for each in distinct):
            distinct.append(order)
    return {o: fields.days[o].astype(np.float64) * DAY_S + fields.clock_s for o in distinct}


def _only_unbroken(readings: dict[str, Array], place: str) -> str:
    gaps_s = {
        order: np.diff(np.sort(seconds[np.isfinite(seconds)])).max()
        for order, seconds in readings.items()
    }
    best, second = sorted(gaps_s, key=gaps_s.__getitem__)[:2]
    if gaps_s[best] <= _SHORT_GAP_S and gaps_s[second] >= _LONG_GAP_S:
        return best
    options = " or ".join(str(Option("date_order", order)) for order in readings)
    raise Unreadable(f"{place}, and no date tells the day from the month. Give {options}.")


def _undated(
    clock_s: Array, table: CellTable, source: TimeSource, hints: Hints, notes: Notes
) -> Clock:
    if _counts_minutes(clock_s, table, source, hints):
        notes.append("The times were read as minutes and seconds.")
        return Clock(clock_s / MINUTE_S, period_s=None if (clock_s > 60 * HOUR_S).any() else HOUR_S)
    return Clock(clock_s, period_s=None if (clock_s > DAY_S).any() else DAY_S)


def _counts_minutes(clock_s: Array, table: CellTable, source: TimeSource, hints: Hints) -> bool:
    """Returns True if 12:30 means twelve and a half minutes."""
    form, labels = usual_form(source.column), " ".join(source.labels).lower()
    if len(form.clock) == 3 or form.is_pm is not None:
        return False
    if hints.time_unit:
        return (unit_s(hints.time_unit) or 1.0) < MINUTE_S
    if re.search(r"h:m|m(in)?:s", labels):
        return "h:m" not in labels
    if form.fraction or (clock_s > DAY_S).any():
        return True
    known_s = clock_s[np.isfinite(clock_s)]
    if (np.abs(np.diff(known_s)) > 23 * HOUR_S).any():
        return False
    place = table.place(source.column, int(np.isfinite(clock_s).argmax()))
    raise Unreadable(
        f"{place}, which can be minutes and seconds, or hours and minutes. "
        f"Give {Option('time_unit', 's')} for mm:ss, "
        f"or {Option('time_unit', 'min')} for hh:mm."
    )


def _with_offsets(clock: Clock, fields: StampFields, is_from_utc: bool) -> Clock:
    """Applies the UTC offsets. An abbreviation tells summer from winter, but CST is three zones."""
    known = np.isfinite(fields.offset_s) & np.isfinite(clock.seconds)
    if known.sum() <= np.isfinite(clock.seconds).sum() / 2:
        return clock
    earliest = int(np.nanargmin(clock.seconds - fields.offset_s))
    first_s = float(fields.offset_s[earliest])
    zone = timezone(timedelta(seconds=first_s)) if is_from_utc and abs(first_s) < DAY_S else None
    seconds = clock.seconds - (fields.offset_s - first_s)
    return replace(clock, seconds=seconds, zone=zone, is_wall_clock=False)
