"""A table of plain text, which the template escapes and lays out."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    label: str
    cells: Sequence[str]
    note: str = ""
    """In small print after the label."""
    is_marked: bool = False


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Row]
    marked_column: int | None = None
    """Of the cells, counted from 0."""
