"""Finds the columns that give the time, and which of them each signal uses."""

import re
from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from agent.lti.arrays import Array
from agent.trends.cells import CellKind
from agent.trends.columns import vocabulary
from agent.trends.columns.names import is_among, is_time, mentions, parsed, tokens_of
from agent.trends.files.table import Column
from agent.trends.numbers import sampled
from agent.trends.times.clock import unit_in_header_s, unit_s
from agent.trends.times.counts import are_dates
from agent.trends.times.stamp_parser import TO_SHAPE, Form, form_of


@dataclass(frozen=True)
class TimeSource:
    """Holds the columns that together give a signal's time."""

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
    """Returns a time column with the date or milliseconds columns that complete it."""
    if column.kind is not CellKind.STAMP:
        has_twin = any(tokens_of(each.header) == ["time", "string"] for each in columns)
        return TimeSource(column, is_in_microdays=has_twin and column.header.lower() == "time_ms")
    if usual_form(column).date and not _is_date_only(column):
        at = bisect_right(columns, column.number, key=lambda each: each.number)
        columns = columns[max(at - 5, 0) : at + 4]  # Only a neighbour can complete it.
    others = [each for each in columns if each is not column]
    near = sorted(others, key=lambda each: abs(each.number - column.number))
    stamps = [each for each in near if each.kind is CellKind.STAMP]
    if _is_date_only(column):
        clocks = [each for each in stamps if not usual_form(each).date]
        clocks.sort(key=lambda each: each.number != column.number + 1)
        return source_of(clocks[0], columns) if clocks else TimeSource(column)
    dates = [] if usual_form(column).date else [e for e in stamps if _is_filled_date(e, column)]
    fractions = [] if usual_form(column).fraction else list(filter(_holds_milliseconds, near[:4]))
    return TimeSource(column, next(iter(dates), None), tuple(fractions[:1]))


def find_sources(columns: list[Column]) -> list[TimeSource]:
    """Returns one source for the whole table, or one for each signal, or none."""
    candidates = [column for column in columns if tells_time(column)]
    if (parts := _in_parts(columns)) and all(each.kind is CellKind.NUMBER for each in candidates):
        return [TimeSource(parts[0], finer=tuple(parts[1:]))]
    if not candidates:
        return [TimeSource(column) for column in columns if _is_unnamed_time(column, columns)][:1]
    groups: list[list[TimeSource]] = []
    places = {column: at for at, column in enumerate(columns)}
    for before, column in zip([None, *candidates], candidates, strict=False):
        between = columns[places[before] + 1 : places[column]] if before else []
        if not before or any(_is_signal(each) for each in between):
            groups.append([])
        groups[-1].append(source_of(column, columns))
    best = [max(group, key=_source_rank) for group in groups]
    primary = max(best, key=_source_rank)
    return [source for source in best if _are_alike(source, primary)]


def source_for(column: Column, sources: list[TimeSource], first_signal: int) -> TimeSource:
    """Returns the source nearest to a column, on the side where the table has its times."""
    after = bisect_right(sources, column.number, key=lambda source: source.column.number)
    if sources[0].column.number < first_signal:
        return sources[max(after - 1, 0)]
    return sources[min(after, len(sources) - 1)]


def _in_parts(columns: list[Column]) -> list[Column]:
    """Returns columns such as Hour, Minute and Second, if each stays below the unit before it."""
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
    if column.kind is not CellKind.NUMBER:  # A tag that is bad throughout has its times too.
        return bool(parsed(column.header).word) or mentions(column.header, vocabulary.MODE)
    return not _holds_milliseconds(column)


def _is_filled_date(column: Column, clock: Column) -> bool:
    return _is_date_only(column) and len(column.sample) > len(clock.sample) / 2


def _source_rank(source: TimeSource) -> tuple[bool, ...]:
    """Ranks stamps above numbers, unless they are too coarse to tell the rows apart."""
    column = source.column
    if column.kind is not CellKind.STAMP:
        has_unit = unit_in_header_s(column.header) is not None
        return True, source.is_in_microdays or has_unit, source.is_in_microdays, False, False
    form, early = usual_form(column), column.sample[:20]
    is_fine = len(set(early)) == len(early) or bool(source.finer)
    is_utc = form.offset_sign is not None or source.says_utc
    is_dated = bool(form.date or source.date)
    return (
        len(set(column.sample)) > 1 and not _is_date_only(column),
        is_fine,
        False,
        is_dated,
        is_utc,
    )


def _are_alike(source: TimeSource, primary: TimeSource) -> bool:
    """Returns True if a source is of the primary's kind, and no run time or date of an alarm."""
    own, other = source.column, primary.column
    if own.kind is not other.kind:
        return False
    if own.kind is CellKind.STAMP and bool(usual_form(own).date) != bool(usual_form(other).date):
        return False
    names = [[w for w in tokens_of(c.header) if not w.isdigit()] for c in (own, other)]
    are_of_tags = all(parsed(c.header).word or parsed(c.header).is_auxiliary for c in (own, other))
    return names[0] == names[1] or are_of_tags or _differ_by_a_tag(*names)


def _differ_by_a_tag(own: list[str], other: list[str]) -> bool:
    """Returns True for "Flow Time" and "Valve Time", and False for "Time" and "Alarm Time"."""
    if not is_time(" ".join(own)) and not is_time(" ".join(other)):
        return True
    return min(len(own), len(other)) > 1 and (own[-1] == other[-1] or own[0] == other[0])


def usual_form(column: Column) -> Form:
    shapes = Counter("\n".join(column.sample).translate(TO_SHAPE).split("\n"))
    return next(filter(None, (form_of(shape) for shape, _ in shapes.most_common())), Form())


def tells_time(column: Column) -> bool:
    if column.kind is not CellKind.NUMBER:
        return column.kind is CellKind.STAMP
    if column.header.strip().startswith("T") and tokens_of(column.header) == ["t"]:
        return bool(unit_in_header_s(column.header))  # Else as likely a temperature.
    if tokens_of(column.header) in (["x"], ["sample"]) and unit_in_header_s(column.header):
        return _runs_one_way(column)
    if not is_time(column.header) or parsed(column.header).word:
        return False
    if is_among(column.header, vocabulary.TIME) and not _holds_milliseconds(column):
        return len(set(column.sample)) > 1
    return _runs_one_way(column)


def is_counter(column: Column) -> bool:
    values = sampled(column)[:20] if column.kind is CellKind.NUMBER else np.empty(0)
    return len(values) > 2 and bool((np.diff(values) == 1).all()) and values[0] % 1 == 0


def _runs_one_way(column: Column) -> bool:
    steps = np.diff(sampled(column))
    signs = np.sign(steps[steps != 0])
    return len(signs) > 0 and abs(signs.mean()) > 0.8 and not _holds_milliseconds(column)


def _is_unnamed_time(column: Column, columns: list[Column]) -> bool:
    """Returns True if the column advances steadily, as no signal does for long."""
    if column.kind is not CellKind.NUMBER:
        return False
    if tokens_of(column.header) not in ([], ["t"]):
        is_first = column is columns[0] and not parsed(column.header).word
        return is_first and are_dates(sampled(column)) and _is_steady(sampled(column))
    if is_counter(column) and not column.header.strip():
        has_headers = any(each.header.strip() for each in columns)
        following = columns[columns.index(column) + 1 :][:1]
        if has_headers or any(_is_unnamed_time(each, columns) for each in following):
            return False
    return _is_steady(sampled(column))


def _is_steady(values: Array) -> bool:
    steps = np.diff(values) * np.sign(values[-1:] - values[:1])
    if len(steps) < 2 or np.mean(steps > 0) < 0.95:
        return False
    early, late = np.median(steps[:19]), np.median(steps[-19:])
    spread = np.median(np.abs(steps[:19] - early))
    middle = np.median(steps[20:39]) if len(steps) > 40 else early
    return bool(spread <= 0.3 * early and 0.5 * middle < late < 2 * middle)


def _is_date_only(column: Column) -> bool:
    form = usual_form(column)
    if not form.clock or not form.date:
        return not form.clock
    return len({cell[cell.find(":") - 2 :] for cell in column.sample}) == 1


def _holds_milliseconds(column: Column) -> bool:
    if column.kind is not CellKind.NUMBER or unit_s(column.header) != 1e-3:
        return False
    values = sampled(column)
    return bool(((values >= 0) & (values < 1000)).all() and not (np.diff(values) > 0).all())
