"""Sorts the lines below the header into rows of data, and the rest."""

import re
from collections.abc import Iterator
from itertools import islice
from operator import itemgetter

from agent.trends.cells import VALUES, CellKind, kind_of
from agent.trends.files.heading import Heading
from agent.trends.files.rows import Line, Row
from agent.trends.problems import Notes, Unreadable, counted

_BLOCK_CELLS = 4000
_MOST_SUMMARY_ROWS = 20
_COMMENT_MARKS = ("#", "//", "%")
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me|mary)?|gesamt|average|avg|mean|mittelwert|median|count"
    r"|m(in|ax)(imum)?|std\.? ?dev\w*|合计|平均值?)\W*",
    re.I,
)


class Body:
    """Passes on the rows of data, all of one width."""

    def __init__(self, heading: Heading, separator: str | None) -> None:
        self._heading, self._width = heading, len(heading.headers)
        self._keeps_places = separator != " "
        self._broken: list[int] = []
        self._summaries = 0
        self._was_short = False

    def blocks(self, lines: Iterator[Line]) -> Iterator[list[Line]]:
        held: list[Line] = []  # The last few, among which a summary may be.
        while batch := list(islice(lines, max(_BLOCK_CELLS // self._width, 100))):
            held += batch if self._are_all_plain(batch) else self._sorted_out(batch)
            if len(held) > _MOST_SUMMARY_ROWS:
                yield held[:-_MOST_SUMMARY_ROWS]
                del held[:-_MOST_SUMMARY_ROWS]
        if last := self._without_summary(held):
            yield last

    def _are_all_plain(self, batch: list[Line]) -> bool:
        """A quick look, which spares nearly all rows the slow one."""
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
            if not "".join(row).strip() or row in self._heading.label_rows or _is_comment(row[0]):
                continue
            is_short = len(row) < self._heading.width
            if len(row) == self._width:
                yield number, row
            elif any(kind_of(cell) in VALUES for cell in row):
                yield number, self._fitted(number, row, is_short and self._was_short)
            self._was_short = is_short

    def _fitted(self, number: int, row: Row, follows_a_short_row: bool) -> Row:
        """A lone row of another width has lost or gained a cell, and nobody can tell where.

        It stays as an empty row, since in a file without times it still stands for one sample.
        """
        is_short = len(row) < self._heading.width and not (
            follows_a_short_row and self._keeps_places
        )
        if is_short or any(kind_of(cell) in VALUES for cell in row[self._width :]):
            if self._is_summary(row):
                return (row + [""] * self._width)[: self._width]
            self._broken.append(number)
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
    return cell.startswith(_COMMENT_MARKS) and not re.fullmatch(r"#[A-Z/0]+[!?]?|#{2,}", cell)


def _is_words(row: Row) -> bool:
    return any(row) and not any(kind_of(cell) in VALUES for cell in row)
