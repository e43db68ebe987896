"""Holds a table as plain text, which each front end escapes and lays out."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """Holds a row's label and its cells."""

    label: str
    cells: Sequence[str]
    note: str = ""
    """In small print after the label."""
    is_marked: bool = False


@dataclass(frozen=True)
class Table:
    """Holds headings and rows. The first heading is that of the labels."""

    headings: Sequence[str]
    rows: Sequence[Row]
    marked_column: int | None = None
    """Of the cells, counted from 0."""
