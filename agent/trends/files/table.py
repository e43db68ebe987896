"""Holds a file's rows of data by column, as text."""

import gc
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, chain, count, islice

import numpy as np
from numpy.typing import NDArray

from agent.trends.cells import CellKind, kind_of, usual_kind
from agent.trends.columns.names import Name, mentions
from agent.trends.columns.vocabulary import TAGS
from agent.trends.files.layout import Body, Heading, Line, Row, Rows, find_heading, head_of
from agent.trends.problems import Notes, Unreadable, quoted
from agent.trends.times.stamp_parser import TO_SHAPE, form_of

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

MAX_ROWS = 5_000_000
MAX_COLUMNS = 2000

_SAMPLE_CELLS = 400
_TO_PATTERN = str.maketrans("23456789", "1" * 8)
_BLOCK_CELLS = 4000
_BLOCKS_OF_A_PART = 1500


@dataclass(eq=False)
class Column:
    """Holds one column's labels and cells."""

    number: int
    header: str
    other_labels: list[str]
    blocks: list[str] = field(default_factory=list)
    """Many cells each, one to a line: a tenth of the memory that a list would take."""

    @property
    def title(self) -> str:
        return self.header.strip() or f"column {self.number}"

    def cells(self) -> Iterator[str]:
        return chain.from_iterable(block.split("\n") for block in self.blocks)

    def cell(self, row: int) -> str:
        at = bisect_right(self._first_rows, row) - 1
        return self.blocks[at].split("\n")[row - self._first_rows[at]]

    @cached_property
    def _first_rows(self) -> list[int]:
        return list(accumulate((block.count("\n") + 1 for block in self.blocks), initial=0))

    @cached_property
    def sample(self) -> list[str]:
        """Returns filled cells from all over the column, in their order."""
        filled = [block for block in self.blocks if not block.isspace()]
        blocks = filled[:: len(filled) // 50 + 1]
        cells = list(filter(str.strip, "\n".join(blocks).split("\n")))
        return cells[:20] + cells[20 :: len(cells) // _SAMPLE_CELLS | 1]

    @cached_property
    def kind(self) -> CellKind:
        return usual_kind(self.patterns.elements())

    @cached_property
    def patterns(self) -> Counter[str]:
        """Counts the sample's cells with 1 for every digit but 0, which leaves few to examine."""
        text = "\n".join(self.sample).translate(_TO_PATTERN)
        return Counter(text.split("\n") if text else ())

    @cached_property
    def coded(self) -> tuple[list[str], Indices]:
        """Returns the column's distinct texts, and each row's index into them."""
        codes: dict[str, int] = defaultdict(count().__next__)
        rows = np.fromiter(map(codes.__getitem__, map(str.strip, self.cells())), np.intp)
        return list(codes), rows


@dataclass(frozen=True)
class Series:
    """Locates a signal in a file whose format says where its times and values are."""

    number: int
    title: str
    values: Column
    times: Column
    rows: Indices | None = None
    """The signal's rows, if it does not have all of the table's."""
    name: Name | None = None
    """Its role and loop, where they are not those of its title."""
    aliases: tuple[str, ...] = ()
    note: str = ""
    """What the user should know if the signal is used."""
    label: str = ""
    """The part of the title that names it, if the rest is the format's."""


@dataclass(frozen=True)
class Export:
    """Holds what a file's format tells beyond its cells. No such format groups thousands."""

    series: list[Series]
    on_change: frozenset[str] = frozenset()
    """The roles whose signals are logged only when they change, and hold for any time between."""
    initial_op: float | None = None
    """The output until it is first logged."""


@dataclass(frozen=True)
class CellTable:
    """Holds a file's columns, and the line number of each row."""

    columns: list[Column]
    line_numbers: Indices
    separator: str | None
    export: Export | None = None
    blanked_lines: tuple[int, ...] = ()
    """The damaged lines, which a note has counted and whose rows are empty."""

    def place(self, column: Column, row: int) -> str:
        """Describes a cell for a message."""
        return f"line {self.line_numbers[row]} has {quoted(column.cell(row))} in {column.title}"


def parts_of(rows: Rows, notes: Notes, *, may_split: bool) -> Iterator[CellTable]:
    """Yields the table. If its rows each have a tag and a date, a large one may come in parts.

    Such a table is mostly repeated text, and all of it at once takes ten times its values' memory.
    """
    head = head_of(rows.lines)
    heading = find_heading(head, rows.separator)
    # "Min" beside numbers is a row of limits, and no unit.
    labels = [row for row in heading.label_rows[1:] if CellKind.NUMBER not in map(kind_of, row)]
    body = Body(heading, rows.separator)
    body.count_preamble(head[: heading.first_row])
    blocks = body.blocks(chain(head[heading.first_row :], rows.lines))
    is_split = may_split and _has_tags_and_dates(heading, head[heading.first_row][1])
    total, ahead = 0, list(islice(blocks, 1))
    while True:
        columns = [
            Column(at + 1, header, [row[at] for row in labels if at < len(row)])
            for at, header in enumerate(heading.headers)
        ]
        own = chain(ahead, islice(blocks, _BLOCKS_OF_A_PART if is_split else None))
        numbers = _fill(columns, own, MAX_ROWS * rows.size_factor, total)
        total, ahead = total + len(numbers), list(islice(blocks, 1))
        if not ahead:
            body.report(total, notes)
        yield CellTable(columns, numbers, rows.separator, blanked_lines=tuple(body.broken))
        if not ahead:
            return


def _has_tags_and_dates(heading: Heading, row: Row) -> bool:
    cells = list(zip(heading.headers, heading.kinds, row, strict=False))
    has_tags = any(kind is CellKind.TEXT and mentions(header, TAGS) for header, kind, _ in cells)
    forms = (form_of(cell.translate(TO_SHAPE)) for _, kind, cell in cells if kind is CellKind.STAMP)
    return has_tags and any(form and form.date for form in forms)


def fill(columns: list[Column], lines: Iterator[Line]) -> Indices:
    """Adds rows that have a cell for each column, and returns their line numbers."""
    size = max(_BLOCK_CELLS // len(columns), 100)
    return _fill(columns, iter(lambda: list(islice(lines, size)), []), MAX_ROWS)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pauses garbage collection, which takes a third of the time and finds no cycles in rows."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def _fill(
    columns: list[Column], blocks: Iterator[list[Line]], max_rows: int, total: int = 0
) -> Indices:
    every_number = [np.empty(0, np.intp)]
    for block in blocks:
        if (total := total + len(block)) > max_rows:
            limit = f"{max_rows // 10**6} million rows"
            raise Unreadable(f"is over the limit of {limit}. Export a shorter time.")
        numbers, rows = zip(*block, strict=True)
        every_number.append(np.array(numbers))
        for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
            text = "\n".join(cells)
            if text.count("\n") >= len(cells):
                text = "\n".join(cell.replace("\n", " ") for cell in cells)
            column.blocks.append(text)
    return np.concatenate(every_number)
