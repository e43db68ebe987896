"""Finds the columns that tell the time, and which signal goes by which."""

import re
from dataclasses import dataclass
from itertools import pairwise

from agent.trends.cells import CellKind
from agent.trends.columns.names import is_time, parsed, tokens_of
from agent.trends.files.table import Column
from agent.trends.numbers import sampled
from agent.trends.times.detect import (
    holds_milliseconds,
    is_date_only,
    is_unnamed_time,
    tells_time,
    usual_form,
)
from agent.trends.times.units import unit_in_header_s, unit_s


@dataclass(frozen=True)
class TimeSource:
    column: Column
    date: Column | None = None
    finer: tuple[Column, ...] = ()
    """To be added, each in the unit that heads it: Millitm, or Minute and Second after Hour."""
    is_in_microdays: bool = False
    """WinCC's Time_ms is a spreadsheet's date times a million."""

    @property
    def columns(self) -> list[Column]:
        return [each for each in (self.date, self.column, *self.finer) if each]

    @property
    def labels(self) -> list[str]:
        return [self.column.header, *self.column.other_labels]

    @property
    def says_utc(self) -> bool:
        return bool(re.search(r"(utc|gmt)(?!\s*[+-]|[a-z])", self.column.header.lower()))

    @property
    def title(self) -> str:
        return " + ".join(column.title for column in self.columns)


def source_of(column: Column, columns: list[Column]) -> TimeSource:
    """With the columns that complete it."""
    if column.kind is not CellKind.STAMP:
        has_twin = any(tokens_of(each.header) == ["time", "string"] for each in columns)
        return TimeSource(column, is_in_microdays=has_twin and column.header.lower() == "time_ms")
    others = [each for each in columns if each is not column]
    near = sorted(others, key=lambda each: abs(each.number - column.number))
    stamps = [each for each in near if each.kind is CellKind.STAMP]
    if is_date_only(column):
        clocks = [each for each in stamps if not usual_form(each).date]
        clocks.sort(key=lambda each: each.number != column.number + 1)
        return source_of(clocks[0], columns) if clocks else TimeSource(column)
    dates = [] if usual_form(column).date else [e for e in stamps if _is_filled_date(e, column)]
    fractions = [] if usual_form(column).fraction else list(filter(holds_milliseconds, near[:4]))
    return TimeSource(column, next(iter(dates), None), tuple(fractions[:1]))


def find_sources(columns: list[Column]) -> list[TimeSource]:
    """One for the whole table, or one for each signal, or none."""
    candidates = [column for column in columns if tells_time(column)]
    if (parts := _in_parts(columns)) and all(each.kind is CellKind.NUMBER for each in candidates):
        return [TimeSource(parts[0], finer=tuple(parts[1:]))]
    if not candidates:
        return [TimeSource(column) for column in columns if is_unnamed_time(column, columns)][:1]
    groups: list[list[TimeSource]] = []
    for before, column in zip([None, *candidates], candidates, strict=False):
        between = columns[columns.index(before) + 1 : columns.index(column)] if before else []
        if not before or any(_is_signal(each) for each in between):
            groups.append([])
        groups[-1].append(source_of(column, columns))
    best = [max(group, key=_merit) for group in groups]
    chief = max(best, key=_merit)
    return [source for source in best if _are_alike(source, chief)]


def source_for(column: Column, sources: list[TimeSource], first_signal: int) -> TimeSource:
    """The nearest one on the side where the table has its times."""
    if sources[0].column.number < first_signal:
        return [s for s in sources if s.column.number <= column.number or s is sources[0]][-1]
    return next((s for s in sources if s.column.number > column.number), sources[-1])


def _in_parts(columns: list[Column]) -> list[Column]:
    """Such as Hour, Minute and Second, where each stays below one of the unit before it."""
    parts = [
        c for c in columns if c.kind is CellKind.NUMBER and len(c.header) > 2 and unit_s(c.header)
    ]
    for coarse, fine in pairwise(parts):
        largest_s = sampled(fine).max(initial=0) * (unit_s(fine.header) or 0)
        if fine.number != coarse.number + 1 or largest_s >= (unit_s(coarse.header) or 0):
            return []
    are_whole = all((sampled(part) % 1 == 0).all() for part in parts[:-1])
    return parts if len(parts) > 1 and are_whole else []


def _is_signal(column: Column) -> bool:
    return column.kind is CellKind.NUMBER and not holds_milliseconds(column)


def _is_filled_date(column: Column, clock: Column) -> bool:
    return is_date_only(column) and len(column.sample) > len(clock.sample) / 2


def _merit(source: TimeSource) -> tuple[bool, ...]:
    """Stamps before numbers, unless they are too coarse to tell the rows apart."""
    column = source.column
    if column.kind is not CellKind.STAMP:
        has_unit = unit_in_header_s(column.header) is not None
        return True, source.is_in_microdays or has_unit, source.is_in_microdays, False, False
    form, early = usual_form(column), column.sample[:20]
    is_fine = len(set(early)) == len(early) or bool(source.finer)
    is_utc = form.offset_sign is not None or source.says_utc
    is_dated = bool(form.date or source.date)
    return (
        len(set(column.sample)) > 1 and not is_date_only(column),
        is_fine,
        False,
        is_dated,
        is_utc,
    )


def _are_alike(source: TimeSource, chief: TimeSource) -> bool:
    """A running time or the date of an alarm, among the signals, is not their clock."""
    ours, theirs = source.column, chief.column
    if ours.kind is not theirs.kind:
        return False
    if ours.kind is CellKind.STAMP and bool(usual_form(ours).date) != bool(usual_form(theirs).date):
        return False
    names = [[w for w in tokens_of(c.header) if not w.isdigit()] for c in (ours, theirs)]
    are_of_tags = all(parsed(c.header).word or parsed(c.header).is_aside for c in (ours, theirs))
    return names[0] == names[1] or are_of_tags or _differ_by_a_tag(*names)


def _differ_by_a_tag(ours: list[str], theirs: list[str]) -> bool:
    """As "Flow Time" and "Valve Time" do, and "Time" and "Alarm Time" do not."""
    if not is_time(" ".join(ours)) and not is_time(" ".join(theirs)):
        return True
    return min(len(ours), len(theirs)) > 1 and (ours[-1] == theirs[-1] or ours[0] == theirs[0])
