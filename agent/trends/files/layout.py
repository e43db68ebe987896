"""Finds the header and the rows of data in a file, among titles, units, comments and totals."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, islice
from operator import itemgetter
from statistics import mode

from agent.trends.cells import VALUES, CellKind, kind_of, usual_kind
from agent.trends.columns.names import is_time, parsed
from agent.trends.problems import Notes, SkippedLines, Unreadable, counted
from agent.trends.times.clock import unit_s

Row = list[str]
Line = tuple[int, Row]
"""A row's line number in the file, and its cells."""

HEAD_LINES = 1000
"""The header and the first row of data must be within this many lines."""


_HEAD_CELLS = 200_000
_SAMPLE_ROWS = 100
_MAX_LABEL_ROWS = 8
_NO_VALUE = re.compile(r"bad.*|nan|n/?a|null|none|no data|i/o timeout|#[\w/]+[!?]?|[-?:=]+", re.I)


_BLOCK_CELLS = 4000
_MAX_SUMMARY_ROWS = 20
_COMMENT_MARKS = ("#", "//", "%")
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me|mary)?|gesamt|average|avg|mean|mittelwert|median|count"
    r"|m(in|ax)(imum)?|std\.? ?dev\w*|合计|平均值?)\W*",
    re.I,
)


@dataclass(frozen=True)
class Rows:
    """Holds the rows of cells that a text file or a workbook is split into."""

    lines: Iterator[Line]
    separator: str | None
    """A space stands for any white space. None if the cells were split in another way."""
    size_factor: int = 1
    """How many times the limits of one loop's file this one may reach."""


@dataclass(frozen=True)
class Heading:
    """Describes a table's header, and where its data start."""

    headers: Row
    """One for each column, and empty where it has none."""
    label_rows: list[Row]
    """The header row and its neighbours, such as units and descriptions, as they were written."""
    first_row: int
    kinds: list[CellKind]
    """The kind of each cell in a typical row of data."""

    @property
    def width(self) -> int:
        return len(self.kinds)


def head_of(lines: Iterator[Line]) -> list[Line]:
    """Takes the first lines, in which the header is sought: fewer if they are very wide."""
    head, cells = [], 0
    for line in islice(lines, HEAD_LINES):
        head.append(line)
        cells += len(line[1])
        if cells > _HEAD_CELLS and len(head) >= _SAMPLE_ROWS:
            break
    return head


def find_heading(head: list[Line], separator: str | None) -> Heading:
    rows = [row for _, row in head]
    kinds = _column_kinds(rows)
    is_data = [_is_data(row, kinds) for row in rows]
    if not any(is_data):
        raise Unreadable(_why_no_data(rows))
    at = _header_row(rows, is_data, kinds)
    if at is None:
        return Heading([""] * len(kinds), [], is_data.index(True), kinds)
    first_row = is_data.index(True, at + 1)
    near = [*range(at + 1, first_row), *range(at - 1, -1, -1)][:_MAX_LABEL_ROWS]
    others = [rows[index] for index in near if not is_data[index]]
    headers = _aligned(head[at], kinds, rows[first_row:], separator)
    headers = _completed(headers, others, rows[at - 1] if at else [])
    return Heading(headers, [rows[at], *others], first_row, kinds)


def trimmed(row: Row) -> Row:
    """Returns the cells without their padding, and without the empty ones at the end."""
    cells = list(map(str.strip, row))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def count_roles(row: Row) -> int:
    return len({parsed(cell).word for cell in row} - {None})


def _column_kinds(rows: list[Row]) -> list[CellKind]:
    with_values = [row for row in rows if any(kind_of(cell) in VALUES for cell in row)]
    sample = with_values[len(with_values) // 2 :][:_SAMPLE_ROWS]
    if not sample:
        return []
    width = mode(map(len, sample))
    sample = [row for row in sample if len(row) == width]
    # Columns that each have their own times may end long before the sample.
    early = [row for row in with_values[:_SAMPLE_ROWS] if len(row) >= width]
    late_kinds = map(usual_kind, zip(*sample, strict=True))
    return [
        usual_kind(row[at] for row in early[1:]) if kind is CellKind.EMPTY and at else kind
        for at, kind in enumerate(late_kinds)
    ]


def _is_data(row: Row, kinds: list[CellKind]) -> bool:
    pairs = [(c, kind) for c, kind in zip(row, kinds, strict=False) if kind in VALUES and c.strip()]
    if len(row) < len(kinds) or not pairs or _counts_columns(row):
        return False
    matches = [kind_of(cell) is kind for cell, kind in pairs]
    leads_well = matches[0] or bool(_NO_VALUE.fullmatch(pairs[0][0].strip()))
    return leads_well and sum(matches) >= min(2, sum(kind in VALUES for kind in kinds))


def _counts_columns(row: Row) -> bool:
    """Returns True for the 0, 1, 2 ... that pandas writes over columns without names."""
    cells = row[1:] if not row[0] else row
    return len(cells) > 2 and cells == [str(number) for number in range(len(cells))]


def _why_no_data(rows: list[Row]) -> str:
    if not any(cell.strip() for row in rows for cell in row):
        return "is empty. Export the trend again."
    return "has no rows of numbers near its start. Export a trend with times and values."


def _header_row(rows: list[Row], is_data: list[bool], kinds: list[CellKind]) -> int | None:
    last = max(at for at, data in enumerate(is_data) if data)
    run = next((at for at in range(last) if all(is_data[at : at + 3])), last)
    filled = sum(kind is not CellKind.EMPTY for kind in kinds)
    scores = {at: _score(rows[at], len(kinds)) for at in range(last) if not is_data[at]}
    # A table of pens or limits may stand above the header. Only a loop's names prove that.
    candidates = [
        at
        for at, (is_wide, roles, names) in scores.items()
        if (roles >= 2 and is_wide)
        or (at < run and (roles >= 2 or (is_wide and names > filled / 2)))
    ]
    return max(candidates, key=scores.__getitem__, default=None)


def _score(row: Row, width: int) -> tuple[bool, int, float]:
    words = {cell.strip() for cell in row if kind_of(cell) is CellKind.TEXT}
    names = [word for word in words if not _NO_VALUE.fullmatch(word) and not _is_unit(word)]
    values = sum(kind_of(cell) in VALUES for cell in row)
    is_wide = len(row) >= width - 1 and values <= len(names)
    return is_wide, count_roles(row), len(names) + any(map(is_time, names)) / 2


def _is_unit(cell: str) -> bool:
    return bool(re.fullmatch(r"[(\[].*[)\]]|%|°.|deg ?.", cell)) or cell in ("s", "ms", "min", "h")


def _aligned(header: Line, kinds: list[CellKind], data: list[Row], separator: str | None) -> Row:
    number, row = header
    row = [re.sub(r"^(#|%|//|;) *(?=\w)", "", row[0]), *row[1:]]
    used = max(at for at, kind in enumerate(kinds, start=1) if kind is not CellKind.EMPTY)
    if len(row) == used - 1 and _starts_with_row_names(row, data):
        row = ["", *row]
    elif len(row) == used - 1 and kinds[:2] == [CellKind.STAMP] * 2 and is_time(row[0]):
        row = [row[0], *row]  # The separator also stands between date and time.
    if len(row) < used or (separator == " " and len(row) != len(kinds)):
        cause = "Decimal commas need quotes or another separator. " if separator == "," else ""
        raise Unreadable(
            f"line {number} has {len(row)} headers, but the rows below have {used} cells. "
            f"{cause}Give each column one header, or delete that line."
        )
    return row + [""] * (len(kinds) - len(row))


def _starts_with_row_names(headers: Row, data: list[Row]) -> bool:
    """Returns True if rows are numbered as R writes them, and not split at a decimal comma."""
    counts_up = [row[0] for row in data[:3] if row] == ["1", "2", "3"]
    return counts_up and any("." in cell for cell in data[0]) and bool(headers)


def _own_or_left(left: str, cell: str) -> str:
    return cell or left


def _completed(headers: Row, others: list[Row], above: Row) -> Row:
    """Adds to the headers a loop's name that spans them, and a time header from another row."""
    named = [header.strip() for header in headers if parsed(header).word]
    if len(set(named)) < len(named) and above:
        padded = [cell.strip() for cell in above] + [""] * len(headers)
        groups = list(accumulate(padded, _own_or_left))
        headers = [f"{g} {h}".strip() if h else h for g, h in zip(groups, headers, strict=False)]
    for row in others:
        for at, cell in enumerate(row[: len(headers)]):
            if not headers[at].strip() and is_time(cell) and not unit_s(cell):
                headers[at] = cell
    return headers


class Body:
    """Filters the lines below the header into rows of data, all of one width."""

    def __init__(self, heading: Heading, separator: str | None) -> None:
        self._heading, self._width = heading, len(heading.headers)
        self._keeps_places = separator != " "
        self.broken: list[int] = []
        self._summaries = 0
        self._was_short = False
        self._skipped = SkippedLines()
        filled = sum(kind is not CellKind.EMPTY for kind in heading.kinds)
        self._header_rows = heading.label_rows[:1] + [
            row for row in heading.label_rows[1:] if _labels_columns(row, filled)
        ]

    def count_preamble(self, lines: list[Line]) -> None:
        """Counts the lines above the data that are no part of the header."""
        for number, row in lines:
            if trimmed(row) and row not in self._header_rows:
                self._skipped.add(number)

    def blocks(self, lines: Iterator[Line]) -> Iterator[list[Line]]:
        held: list[Line] = []  # The last few, among which a summary may be.
        while batch := list(islice(lines, max(_BLOCK_CELLS // self._width, 100))):
            held += batch if self._are_all_plain(batch) else self._sorted_out(batch)
            if len(held) > _MAX_SUMMARY_ROWS:
                yield held[:-_MAX_SUMMARY_ROWS]
                del held[:-_MAX_SUMMARY_ROWS]
        if last := self._without_summary(held):
            yield last

    def _are_all_plain(self, batch: list[Line]) -> bool:
        """Checks a batch quickly, which spares nearly all rows the slow path."""
        rows = list(map(itemgetter(1), batch))
        if set(map(len, rows)) != {self._width}:
            return False
        at = next(at for at, kind in enumerate(self._heading.kinds) if kind in VALUES)
        labels = ["", *(row[at].strip() for row in self._heading.label_rows if at < len(row))]
        starts = "\n" + "\n".join(map(itemgetter(0), rows))
        has_comments = any(f"\n{mark}" in starts for mark in _COMMENT_MARKS)
        cells = map(str.strip, map(itemgetter(at), rows))
        return not has_comments and set(labels).isdisjoint(cells)

    def _sorted_out(self, batch: list[Line]) -> Iterator[Line]:
        for number, row in batch:
            if not "".join(row).strip() or row in self._header_rows:
                continue
            if row in self._heading.label_rows or _is_comment(row[0]):
                self._skipped.add(number)
                continue
            is_short = len(row) < self._heading.width
            if len(row) == self._width:
                yield number, row
            elif any(kind_of(cell) in VALUES for cell in row):
                yield number, self._fitted(number, row, is_short and self._was_short)
            else:
                self._skipped.add(number)
                continue
            self._was_short = is_short

    def _fitted(self, number: int, row: Row, follows_a_short_row: bool) -> Row:
        """Pads or cuts a row to the table's width, or blanks it if its cells may have shifted.

        A blanked row stays, since in a file without times it still stands for one sample.
        """
        is_short = len(row) < self._heading.width and not (
            follows_a_short_row and self._keeps_places
        )
        if is_short or any(kind_of(cell) in VALUES for cell in row[self._width :]):
            if self._is_summary(row):
                return (row + [""] * self._width)[: self._width]
            self.broken.append(number)
            return [""] * self._width
        return (row + [""] * self._width)[: self._width]

    def _without_summary(self, last: list[Line]) -> list[Line]:
        end = len(last)
        while end and (self._is_summary(last[end - 1][1]) or _is_words(last[end - 1][1])):
            end -= 1
        self._summaries = len(last) - end
        return last[:end]

    def _is_summary(self, row: Row) -> bool:
        kinds = zip(row, self._heading.kinds, strict=False)
        labels = [row[0], *(cell for cell, kind in kinds if kind is not CellKind.TEXT)]
        return any(_SUMMARY.fullmatch(label.strip()) for label in labels)

    def report(self, count: int, notes: Notes) -> None:
        if len(self.broken) > max(count / 5, 3):
            raise Unreadable(
                f"line {self.broken[0]} and {len(self.broken) - 1} more do not have the "
                f"{self._heading.width} cells of the other rows. Export it again, with a separator "
                "such as ; that is in no number."
            )
        if self.broken:
            notes.append(
                f"Left out {counted(len(self.broken), 'row')} with too few or too many cells, "
                f"the first on line {self.broken[0]}."
            )
        self._skipped.report(notes)
        if self._summaries:
            notes.append(
                f"Left out {counted(self._summaries, 'row')} of text or totals at the end."
            )


def _labels_columns(row: Row, filled_columns: int) -> bool:
    """Returns True for a row of units or descriptions, and False for a title or a comment."""
    kinds = [kind_of(cell) for cell in row if cell.strip()]
    is_text = all(kind is CellKind.TEXT for kind in kinds)
    return is_text and len(kinds) >= max(filled_columns / 2, 2) and not _is_comment(row[0])


def _is_comment(cell: str) -> bool:
    """Returns True if the cell starts a comment, and is no spreadsheet error such as #N/A."""
    return cell.startswith(_COMMENT_MARKS) and not re.fullmatch(r"#[A-Z/0]+[!?]?|#{2,}", cell)


def _is_words(row: Row) -> bool:
    return any(row) and not any(kind_of(cell) in VALUES for cell in row)
