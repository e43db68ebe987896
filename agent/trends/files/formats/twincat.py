"""Reads the CSV export of TwinCAT Scope.

Each header row describes the channels, and repeats its own key, such as `Name`, above every column
of times. Such a column serves the channels to its right. Slower channels end sooner.
"""

import re
from collections.abc import Iterator
from itertools import chain

from agent.trends.cells import CellKind, kind_of
from agent.trends.columns.names import parsed
from agent.trends.files.layout import Line, Row, Rows, trimmed
from agent.trends.files.table import CellTable, Column, Export, Series, fill
from agent.trends.problems import Notes, SkippedLines, Unreadable

SEPARATOR = r'"?(?:Starttime of export|SampleTime\[ms\])"?([;,:|\t ]) *"?\d'

_OWN_KEYS = ("Starttime of export", "SampleTime[ms]")
_FILE_KEYS = ("Name", "File", "Starttime of export", "Endtime of export", "EOF")
_NAME_KEYS = ("Name", "SymbolName")
_MIN_FILETIME = 1e17
"""A full time stamp counts 100 ns from 1601. Other times are milliseconds from the first."""


def matches(head: list[Row]) -> bool:
    """Returns True if the channels are named in Scope's way, and not in a plain header."""
    names = [trimmed(row) for row in head if row[0].strip() in _NAME_KEYS]
    own = [row for row in head if row[0].strip() in _OWN_KEYS and row[1:2] and row[1].strip()]
    has_own_keys = any(kind_of(row[1]) is CellKind.NUMBER for row in own)
    # The first row of Name is the project's.
    has_channels = len(names) > 1 or any(len(row) > 2 for row in names)
    return (has_own_keys and has_channels) or any(row[0] in row[2:3] for row in names)


def table_of(rows: Rows, notes: Notes) -> CellTable:
    skipped = SkippedLines()
    header, first = _header(rows.lines, skipped)
    names, symbols = _names(header, len(first[1]))
    starts = [at for at, name in enumerate(names) if name == names[0]]
    columns = [Column(at + 1, name, []) for at, name in enumerate(names)]
    samples = _samples(chain([first], rows.lines), starts, len(names), header, skipped)
    numbers = fill(columns, samples)
    skipped.refuse_many(len(numbers), f"{len(names)} cells of times and values")
    skipped.report(notes)
    titles = _titles(
        *([each[at] for at in range(len(names)) if at not in starts] for each in (names, symbols))
    )
    series = []
    for at, column in enumerate(columns):
        if at in starts:
            times = column
            times.header = "Time (UTC)" if _is_filetime(first[1][0]) else "Time (ms)"
        else:
            aliases = (names[at], symbols[at])
            series.append(Series(at + 1, next(titles), column, times, aliases=aliases))
    return CellTable(columns, numbers, rows.separator, Export(series))


def _header(lines: Iterator[Line], skipped: SkippedLines) -> tuple[list[Row], Line]:
    """Returns the rows above the data, and the first row of data."""
    header: list[Row] = []
    for number, whole in lines:
        if not (row := trimmed(whole)):
            continue
        if kind_of(row[0]) is CellKind.NUMBER and len(row) > 1:
            return header, (number, row)
        if header or row[0] in (*_FILE_KEYS, *_NAME_KEYS, *_OWN_KEYS):
            header.append(row)
        else:
            skipped.add(number)
    raise Unreadable("is a TwinCAT Scope export without samples. Export the recording again.")


def _names(header: list[Row], width: int) -> tuple[Row, Row]:
    """Returns the rows of names and of symbols. Either stands in for the other."""
    by_key = {row[0]: row for row in header}  # The first row of Name is the project's.
    fitting = [by_key[key] for key in _NAME_KEYS if len(by_key.get(key, ())) == width]
    if not fitting:
        raise Unreadable(
            f"is a TwinCAT Scope export whose names do not match the {width} cells of its first "
            "samples. Export it with names, with timelines, and with a tab as the separator."
        )
    return fitting[0], fitting[-1]


def _titles(names: Row, symbols: Row) -> Iterator[str]:
    """Returns the channels' names, unless their symbols tell more about loops and roles."""

    def merit(labels: Row) -> tuple[int, int]:
        # Scope adds " (1)" to a name that it has already.
        distinct = {re.sub(r" \(\d+\)$", "", label) for label in labels}
        return len(distinct), sum(bool(parsed(label).word) for label in labels)

    return iter(max(names, symbols, key=merit) if len(set(symbols)) == len(symbols) else names)


def _samples(
    lines: Iterator[Line], starts: list[int], width: int, header: list[Row], skipped: SkippedLines
) -> Iterator[Line]:
    """Yields the rows of samples. One that ends within a timeline's channels may have shifted."""
    ends = {*starts[1:], width}
    for number, whole in lines:
        row = trimmed(whole)
        first_time = next((row[at] for at in starts if at < len(row) and row[at]), "")
        if len(row) in ends and kind_of(first_time) is CellKind.NUMBER:
            yield number, row + [""] * (width - len(row))
        elif row and row[0] in _NAME_KEYS and row not in header:
            raise Unreadable(f"line {number} begins another export. Split the file there.")
        elif row and row != ["EOF"] and row not in header:
            skipped.add(number)


def _is_filetime(cell: str) -> bool:
    digits = re.fullmatch(r"\d+([.,]\d+)?([eE]\+?\d+)?", cell)
    return bool(digits) and float(cell.replace(",", ".")) > _MIN_FILETIME
