"""Reads a column of numbers, with either decimal mark and with any unit.

1.234 and 1,234 are read only if other numbers show the decimal mark, or if every number has that
form. In a workbook, and between commas, a point is decimal.
"""

import math
import re
from collections import Counter
from functools import cached_property, lru_cache

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.cells import GROUPED, OTHER_MARK, CellKind, number, split_quantity
from agent.trends.files.table import CellTable, Column, Mask
from agent.trends.problems import Notes, Unreadable

_MARK_NAMES = {".": "point", ",": "comma"}
_ODD_MARK = {
    mark: re.compile(rf"^(?!{GROUPED[mark].pattern} ?$).*\{other}", re.MULTILINE)
    for mark, other in OTHER_MARK.items()
}
_MAX_VALUE = 1e30
"""Loggers write the largest float where they have no value."""


class Numbers:
    """Parses a table's columns as numbers, inferring the decimal mark unless it is given."""

    def __init__(self, table: CellTable, mark: str | None, notes: Notes) -> None:
        self._table, self._given_mark, self._notes = table, mark, notes
        self._read: dict[Column, Array] = {}

    def of(self, column: Column) -> Array:
        """Returns the column's values, with NaN where a cell is no finite number."""
        if column not in self._read:
            mark, unit = self._mark(column), unit_of(column)
            blocks = column.blocks
            if not self._given_mark and _has_both_marks(column):
                mark, blocks = ".", [block.replace(",", ".") for block in blocks]
            values = np.concatenate([_parse_block(block, mark, unit) for block in blocks])
            values[~(np.abs(values) < _MAX_VALUE)] = np.nan
            self._read[column] = values
        return self._read[column]

    def forget(self) -> None:
        """Frees the values that were read, which in a long file are much of the memory."""
        self._read.clear()

    def _mark(self, column: Column) -> str:
        if mark := self._given_mark or _proven_mark(column):
            return mark
        if len(self._proven_marks) == 1:
            return next(iter(self._proven_marks))
        ambiguous = [cell for cell in column.sample if _only_mark(cell)]
        if not ambiguous:
            return "."
        mark = _only_mark(ambiguous[0])
        if mark == "." and self._table.separator in (",", None):
            return mark
        if self._table.export and self._has_only(mark):
            return mark
        if self._all_have_three_decimals:
            self._notes.append(
                f"The {_MARK_NAMES[mark]} was taken as the decimal mark, since every number has "
                f"one; {Option('decimal')} names the other."
            )
            return mark
        row = next(row for row, cell in enumerate(column.cells()) if cell == ambiguous[0])
        raise Unreadable(
            f"{self._table.place(column, row)}, and nothing tells whether the {_MARK_NAMES[mark]} "
            "marks decimals or thousands. "
            f"Give {Option('decimal', 'point')} or {Option('decimal', 'comma')}."
        )

    def _has_only(self, mark: str) -> bool:
        return not any(OTHER_MARK[mark] in cell for each in self._numeric for cell in each.sample)

    @cached_property
    def _numeric(self) -> list[Column]:
        return [column for column in self._table.columns if column.kind is CellKind.NUMBER]

    @cached_property
    def _proven_marks(self) -> set[str]:
        return {mark for column in self._numeric if (mark := _proven_mark(column))}

    @cached_property
    def _all_have_three_decimals(self) -> bool:
        """Returns True if the other mark would scale all signals alike, and so change no gain."""
        marks = (
            {_only_mark(c) for c in col.sample if split_quantity(c)[0]} for col in self._numeric
        )
        return len(self._numeric) > 1 and set().union(*marks) in ({"."}, {","})


def unit_of(column: Column) -> str:
    """Returns the unit that follows most of the column's numbers."""
    if all(map(_is_bare, column.patterns)):
        return ""
    quantities = map(split_quantity, column.sample)
    units = Counter(unit for digits, unit in quantities if digits)
    return units.most_common(1)[0][0] if units else ""


def sampled(column: Column) -> Array:
    """Returns a sample of the values, good enough to classify the column under either mark."""
    mark = _proven_mark(column) or ","
    digits = (split_quantity(cell)[0] for cell in column.sample)
    values = np.array([number(each, mark if mark in each else OTHER_MARK[mark]) for each in digits])
    return np.extract(np.abs(values) < _MAX_VALUE, values)


def is_empty(column: Column) -> Mask:
    return np.fromiter((not cell or cell.isspace() for cell in column.cells()), np.bool_)


@lru_cache(maxsize=4096)
def _is_bare(pattern: str) -> bool:
    """Returns True for a number without a unit."""
    digits, unit = split_quantity(pattern)
    return bool(digits) and not unit


def _votes(column: Column) -> Counter[str]:
    return Counter(map(_valid_marks, column.patterns.elements()))


def _proven_mark(column: Column) -> str | None:
    votes = _votes(column)
    return max(".,", key=votes.__getitem__) if votes["."] or votes[","] else None


def _has_both_marks(column: Column) -> bool:
    """Returns True if cells differ in their mark, as when a spreadsheet kept some as text."""
    votes = _votes(column)
    has_groups = any(cell.count(".") + cell.count(",") > 1 for cell in column.patterns)
    return min(votes["."], votes[","]) > 1 and not has_groups


@lru_cache(maxsize=4096)
def _valid_marks(cell: str) -> str:
    digits = split_quantity(cell)[0]
    return "".join(mark for mark in ".," if not math.isnan(number(digits, mark)))


def _only_mark(cell: str) -> str:
    """Returns the mark of a number such as 1.234, which can be read both ways, or else ""."""
    digits = split_quantity(cell)[0]
    return "".join(mark for mark in ".," if mark in digits) if _valid_marks(cell) == ".," else ""


def _parse_block(block: str, mark: str, unit: str) -> Array:
    if unit:
        block = f"{block}\n".replace(f"{unit}\n", "\n")[:-1]
    # float() would take 1_0, and a mark that groups no thousands would be lost.
    if "_" in block or (OTHER_MARK[mark] in block and _ODD_MARK[mark].search(block)):
        return np.array([_parse_strictly(cell, mark, unit) for cell in block.split("\n")])
    cells = block.replace(OTHER_MARK[mark], "").replace(",", ".").split("\n")
    try:
        return np.array(cells, np.float64)
    except ValueError:
        # Words such as AUTO or Bad come again and again, and each failure is slow.
        read = {cell: _parse_quickly(cell, unit) if cell else math.nan for cell in set(cells)}
        return np.fromiter(map(read.__getitem__, cells), np.float64, len(cells))


def _parse_quickly(cell: str, unit: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return _parse_strictly(cell, ".", unit)


def _parse_strictly(cell: str, mark: str, unit: str) -> float:
    """Parses one cell. A number in another unit than the column's is NaN."""
    digits, its_unit = split_quantity(cell)
    return number(digits, mark) if its_unit in (unit, "", "%") else math.nan
