"""Splits lines of text into cells."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from statistics import median, mode

from agent.trends.cells import VALUES, kind_of
from agent.trends.files.labelled import labelled_lines, labels_of
from agent.trends.files.rows import HEAD_LINES, Line, Row, Rows
from agent.trends.problems import Unreadable

_Splitter = Callable[[list[str], int], list[Line]]
"""Takes lines, and the number of the first."""

_SAMPLE_LINES = 60
_MOST_LINES_IN_A_CELL = 5
_ARROW = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> ")
_DATE = r"(?:\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\d\d? [^\W\d]{3,9} \d{4})"
_SPACED_CELL = re.compile(
    rf'"([^"]*)"|((?:{_DATE} +)?\d+:[\d:.,+Z-]+(?: [AaPp][Mm]\b)?(?!\S)'
    r"|(?i:date +time|datum +(?:uhr)?zeit)\b"
    r"|[^\s(\[]+ ?[(\[][^)\]]*[)\]](?!\S)|\S+)"
)


def text_rows(lines: Iterator[str]) -> Rows:
    head = list(islice(lines, HEAD_LINES))
    sample = [line for line in head if re.search(r"\d", line)][-_SAMPLE_LINES:]
    every: Iterator[str] = chain(head, lines)
    if _mostly(sample, r'"([^"]|"")*[,;\t]([^"]|"")*"[,;]*\s*$'):
        return text_rows(line.strip(",;\r\n")[1:-1].replace('""', '"') + "\n" for line in every)
    if labels := labels_of(head, sample):
        return Rows(labelled_lines(every, labels), None)
    separator = _separator([_ARROW.sub("", line) for line in sample])
    if _mostly(sample, _ARROW.pattern):  # The Arduino serial monitor's own time stamps.
        every = (line.replace(" -> ", separator, 1) for line in every)
    if separator != " ":
        return Rows(_in_batches(every, partial(_delimited, separator)), separator)
    width = mode(len(_spaced(line)) for line in sample)
    usual = next(row for line in sample[::-1] if len(row := _spaced(line)) == width)
    return Rows(_in_batches(every, partial(_spaced_lines, usual)), separator)


def _mostly(sample: list[str], pattern: str) -> bool:
    return sum(bool(re.match(pattern, line)) for line in sample) > 0.8 * len(sample)


def _separator(sample: list[str]) -> str:
    """The one that leaves the fewest digits outside numbers and time stamps."""
    rows = {each: [_split(line, each) for line in sample] for each in "\t;|, "}
    plausible = [each for each in rows if sample and median(map(_count_values, rows[each])) >= 2]
    if set(plausible) & set("\t;|"):  # Spaces also stand within names and time stamps.
        plausible = [each for each in plausible if each != " "]
    present = [each for each in "\t;|," if _mostly(sample, f".*[{each}]")]
    return min(plausible or present or ",", key=lambda each: _stray_digits(rows[each]))


def _split(line: str, separator: str) -> Row:
    if separator == " ":
        return _spaced(line[:10_000])
    text = line[:10_000].replace("\r", "")
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])


def _count_values(row: Row) -> int:
    return sum(kind_of(cell) in VALUES for cell in row)


def _stray_digits(rows: list[Row]) -> int:
    strays = (cell for row in rows for cell in row if kind_of(cell) not in VALUES)
    return sum(map(str.isdigit, "".join(strays)))


def _spaced(line: str) -> Row:
    return [in_quotes or bare for in_quotes, bare in _SPACED_CELL.findall(line)]


def _in_batches(lines: Iterator[str], split: _Splitter) -> Iterator[Line]:
    """Many lines at a time, since a Python call for each of a million would take seconds."""

    def batches() -> Iterator[list[Line]]:
        first = 1
        while batch := list(islice(lines, HEAD_LINES)):
            for _ in range(_MOST_LINES_IN_A_CELL):
                if "".join(batch).count('"') % 2:
                    batch += islice(lines, 1)
            rows = split(batch, first)
            yield rows if batch[-1].endswith(("\n", "\r")) else _without_a_cut_end(rows)
            first += len(batch)

    return chain.from_iterable(batches())


def _spaced_lines(usual: Row, batch: list[str], first: int) -> list[Line]:
    words = [len(cell.split()) for cell in usual]
    at = words.index(max(words))
    end, count = at + words[at], sum(words)
    is_plain = first > 1 and count - words[at] == len(usual) - 1 and '"' not in "".join(batch)
    rows = list(map(str.split, batch))
    for row, line in zip(rows, batch, strict=True):
        if is_plain and len(row) == count:
            row[at:end] = [" ".join(row[at:end])]
        else:
            row[:] = _as_a_header(line, len(usual)) or _spaced(line)
    return list(enumerate(rows, start=first))


def _as_a_header(line: str, width: int) -> Row | None:
    """Its names may have spaces in them, or other separators than the data."""
    text = re.sub(r"(?i)\b(date|datum) +(?=time|zeit|uhrzeit)", r"\1 ", line.strip().lstrip("#% "))
    for row in (_spaced(text), re.split(r"\s{2,}|\t", text), re.split(r"\s*[,;]\s*", text)):
        if len(row) == width and not _count_values(row):
            return row
    return None


def _delimited(separator: str, batch: list[str], first: int) -> list[Line]:
    reader = csv.reader(batch, delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        if len(rows := list(reader)) == len(batch):
            return list(enumerate(rows, start=first))
    return _with_cells_over_lines(separator, batch, first)


def _with_cells_over_lines(separator: str, batch: list[str], first: int) -> list[Line]:
    reader = csv.reader(batch, delimiter=separator, skipinitialspace=True)
    lines, number = [], first
    try:
        for row in reader:
            if _swallowed_rows(row):
                raise csv.Error
            lines.append((number, row))
            number = first + reader.line_num
    except csv.Error as error:
        problem = "has a quote that is never closed, or a cell of no sensible length"
        raise Unreadable(f"line {number} {problem}. Mend or delete that line.") from error
    return lines


def _swallowed_rows(row: Row) -> bool:
    lines = (line for cell in row for line in cell.splitlines()[1:])
    return sum(bool(re.search(r"\d[,;|\t]", line)) for line in lines) >= _MOST_LINES_IN_A_CELL


def _without_a_cut_end(lines: list[Line]) -> list[Line]:
    """A file that is still being written may end within a number: 45.27 becomes 4."""
    number, row = lines[-1]
    above = lines[-2][1] if len(lines) > 1 else []
    if len(row) == len(above) > 0 and _is_cut(row[-1], above[-1]):
        return [*lines[:-1], (number, row[:-1])]
    return lines


def _is_cut(cell: str, above: str) -> bool:
    """Lost decimals do no harm. Lost digits before the mark do."""
    whole, whole_above = (re.match(r"[+-]?\d*", text.strip()) for text in (cell, above))
    assert whole and whole_above
    return whole[0] == cell.strip() and 0 < len(whole[0]) < len(whole_above[0])
