"""A file's rows of data, held by column."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from agent.trends.cells import VALUES, Kind, kind_of, usual_kind
from agent.trends.files.heading import Heading, find_heading
from agent.trends.files.rows import HEAD_LINES, Line, Row, Rows
from agent.trends.problems import Notes, Unreadable, counted, quoted

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

MOST_ROWS = 5_000_000
MOST_COLUMNS = 2000

_BLOCK_CELLS = 20_000
_SAMPLE_CELLS = 400
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me|mary)?|gesamt|average|avg|mean|mittelwert|median|count"
    r"|m(in|ax)(imum)?|std\.? ?dev\w*|合计|平均值?)\W*",
    re.I,
)


@dataclass(eq=False)
class Column:
    number: int
    header: str
    other_labels: list[str]
    blocks: list[str] = field(default_factory=list)
    """Some thousand cells each, one to a line: a tenth of the memory that a list would take."""

    @property
    def title(self) -> str:
        return self.header.strip() or f"column {self.number}"

    def cells(self) -> Iterator[str]:
        return chain.from_iterable(block.split("\n") for block in self.blocks)

    def cell(self, row: int) -> str:
        return next(islice(self.cells(), int(row), None))

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from all over the column, in their order."""
        filled = [block for block in self.blocks if not block.isspace()]
        blocks = filled[:: len(filled) // 8 + 1]
        cells = [cell for block in blocks for cell in block.split("\n") if cell.strip()]
        return cells[:20] + cells[20 :: len(cells) // _SAMPLE_CELLS | 1]

    @cached_property
    def kind(self) -> Kind:
        return usual_kind(self.sample)

    def coded(self) -> tuple[list[str], Indices]:
        """Its different texts, and which of them each row has."""
        codes: dict[str, int] = {}
        each = (codes.setdefault(cell.strip(), len(codes)) for cell in self.cells())
        rows = np.fromiter(each, np.intp)
        return list(codes), rows


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    line_numbers: Indices
    separator: str | None

    def place(self, column: Column, row: int) -> str:
        """For a message."""
        return f"line {self.line_numbers[row]} has {quoted(column.cell(row))} in {column.title}"


def table_of(rows: Rows, notes: Notes) -> Table:
    head = list(islice(rows.lines, HEAD_LINES))
    if any(len(row) > MOST_COLUMNS for _, row in head):
        raise Unreadable(f"has over {MOST_COLUMNS} columns. Export fewer tags, one to a column.")
    heading = find_heading(head, rows.separator)
    columns = [
        Column(at + 1, header, [row[at] for row in heading.label_rows[1:] if at < len(row)])
        for at, header in enumerate(heading.headers)
    ]
    body = _Body(heading, rows.separator)
    numbers = _fill(columns, body.lines(chain(head[heading.first_row :], rows.lines)))
    body.report(len(numbers), notes)
    return Table(columns, numbers, rows.separator)


def _fill(columns: list[Column], lines: Iterator[Line]) -> Indices:
    numbers, count = [np.empty(0, np.intp)], 0
    while block := list(islice(lines, max(_BLOCK_CELLS // len(columns), 100))):
        if (count := count + len(block)) > MOST_ROWS:
            limit = f"{MOST_ROWS // 10**6} million rows"
            raise Unreadable(f"is over the limit of {limit}. Export a shorter time.")
        numbers.append(np.array([number for number, _ in block]))
        for column, cells in zip(columns, zip(*(r for _, r in block), strict=True), strict=True):
            text = "\n".join(cells)
            if text.count("\n") >= len(cells):
                text = "\n".join(cell.replace("\n", " ") for cell in cells)
            column.blocks.append(text)
    return np.concatenate(numbers)


class _Body:
    """Passes on the rows of data, all of one width."""

    def __init__(self, heading: Heading, separator: str | None) -> None:
        self._heading, self._width = heading, len(heading.headers)
        self._keeps_places = separator != " "
        self._broken: list[int] = []
        self._summaries = 0

    def lines(self, lines: Iterable[Line]) -> Iterator[Line]:
        held: list[Line] = []  # The last few, among which a summary may be.
        was_short = False
        for number, row in lines:
            if not "".join(row).strip() or row in self._heading.label_rows or _is_comment(row[0]):
                continue
            is_short = len(row) < self._heading.width
            if len(row) == self._width:
                held.append((number, row))
            elif any(kind_of(cell) in VALUES for cell in row):
                held.append((number, self._fitted(number, row, is_short and was_short)))
            was_short = is_short
            if len(held) > 1000:
                yield from held[:-20]
                del held[:-20]
        yield from self._without_summary(held)

    def _fitted(self, number: int, row: Row, follows_a_short_row: bool) -> Row:
        """A lone row of another width has lost or gained a cell, and nobody can tell where.

        It stays as an empty row, since in a file without times it still stands for one sample.
        """
        is_short = len(row) < self._heading.width and not (
            follows_a_short_row and self._keeps_places
        )
        if is_short or any(kind_of(cell) in VALUES for cell in row[self._width :]):
            if _is_summary(row):
                return (row + [""] * self._width)[: self._width]
            self._broken.append(number)
            return [""] * self._width
        return (row + [""] * self._width)[: self._width]

    def _without_summary(self, last: list[Line]) -> list[Line]:
        end = len(last)
        while end and (_is_summary(last[end - 1][1]) or _is_words(last[end - 1][1])):
            end -= 1
        self._summaries = len(last) - end
        return last[:end]

    def report(self, count: int, notes: Notes) -> None:
        if len(self._broken) > max(count / 5, 3):
            raise Unreadable(
                f"line {self._broken[0]} and {len(self._broken) - 1} more do not have the "
                f"{self._heading.width} cells of the other rows. Export it again, with a separator "
                "such as ; that is in no number."
            )
        if self._broken:
            notes.append(
                f"Left out {counted(len(self._broken), 'row')} with too few or too many cells, "
                f"the first on line {self._broken[0]}."
            )
        if self._summaries:
            notes.append(
                f"Left out {counted(self._summaries, 'row')} of text or totals at the end."
            )


def _is_comment(cell: str) -> bool:
    """#N/A and its like are a spreadsheet's errors."""
    return cell.startswith(("#", "//", "%")) and not re.fullmatch(r"#[A-Z/0]+[!?]?|#{2,}", cell)


def _is_summary(row: Row) -> bool:
    return any(_SUMMARY.fullmatch(cell.strip()) for cell in row)


def _is_words(row: Row) -> bool:
    return any(row) and not any(kind_of(cell) in VALUES for cell in row)
