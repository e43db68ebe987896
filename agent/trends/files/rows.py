"""What text files and workbooks are both turned into."""

from collections.abc import Iterator
from dataclasses import dataclass

Row = list[str]
Line = tuple[int, Row]
"""A row, after its number in the file."""

HEAD_LINES = 1000
"""The header and the first of the data have to be among them."""


@dataclass(frozen=True)
class Rows:
    lines: Iterator[Line]
    separator: str | None
    """A space stands for any white space, and None for cells that are held apart in other ways."""
