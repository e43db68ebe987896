"""Classifies a single cell as a number, a time stamp or text, and parses a number."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from enum import Enum
from functools import lru_cache

from agent.trends.times.stamp_parser import TO_SHAPE, form_of


class CellKind(Enum):
    """Names what a cell holds."""

    EMPTY = "empty"
    NUMBER = "number"
    STAMP = "stamp"
    TEXT = "text"


VALUES = (CellKind.NUMBER, CellKind.STAMP)

_QUANTITY = re.compile(
    r"([+-]?(?:\d+(?:[ '\u2019]\d{3})*(?:[.,]\d+)*\.?|[.,]\d+)(?:[eE][+-]?\d+)?)"
    r" ?((?:[%°]|[^\W\d_])(?:[%°/ ]|[^\W\d_]|(?<=m)[23]){0,9})?"
)
GROUPED = {
    decimal: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}(?:\{group}\d{{2,3}})*\{group}\d{{3}}(\{decimal}\d*)?"
    )
    for decimal, group in (".,", ",.")
}
_PACKED_STAMPS = ("0" * 14, "0" * 17)
OTHER_MARK = {".": ",", ",": "."}


def kind_of(cell: str) -> CellKind:
    return _kind_of_shape(cell.translate(TO_SHAPE))


@lru_cache(maxsize=4096)
def _kind_of_shape(shape: str) -> CellKind:
    if not shape.strip():
        return CellKind.EMPTY
    if shape.strip() in _PACKED_STAMPS:
        return CellKind.STAMP
    digits = split_quantity(shape.replace("0", "1"))[0]
    if not all(math.isnan(number(digits, mark)) for mark in OTHER_MARK):
        return CellKind.NUMBER
    return CellKind.STAMP if form_of(shape) else CellKind.TEXT


def usual_kind(cells: Iterable[str]) -> CellKind:
    """Returns the kind of a column's cells. One that is often "Bad" is still of numbers."""
    counts: Counter[CellKind] = Counter()
    for cell, count in Counter(cells).items():
        counts[kind_of(cell)] += count
    value = max(VALUES, key=lambda kind: counts[kind])
    if counts[value] and counts[value] >= counts[CellKind.TEXT] / 4:
        return value
    return CellKind.TEXT if counts[CellKind.TEXT] else CellKind.EMPTY


def split_quantity(cell: str) -> tuple[str, str]:
    """Returns the digits with their marks, and the unit.

    Both are empty if the cell is no number.
    """
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    found = _QUANTITY.fullmatch(cell.strip(" \t'\"="))
    if not found:
        return "", ""
    return found[1].replace(" ", "").replace("'", "").replace("\u2019", ""), found[2] or ""


def number(digits: str, mark: str) -> float:
    """Returns the digits' value under this decimal mark, or NaN."""
    if OTHER_MARK[mark] in digits:
        if not GROUPED[mark].fullmatch(digits):
            return math.nan
        digits = digits.replace(OTHER_MARK[mark], "")
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        return math.nan
