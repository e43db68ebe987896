"""Recognises the formats that have a reader of their own, by the first lines of a file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from agent.trends.files.formats import codesys, home_assistant, klipper, twincat
from agent.trends.files.layout import Rows, head_of
from agent.trends.files.table import MAX_COLUMNS, CellTable, parts_of
from agent.trends.problems import Notes, Unreadable

_FORMATS = (codesys, twincat, home_assistant, klipper)


def stated_separator(head: list[str]) -> str | None:
    """Returns the separator that follows a format's keyword, where counting numbers may fail."""
    matches = (re.match(each.SEPARATOR, line) for each in _FORMATS for line in head)
    return next((found[1] for found in matches if found), None)


def table_in(rows: Rows, notes: Notes) -> CellTable:
    """Returns the cells of a file in a known format, or else those of a plain table."""
    return next(tables_in(rows, notes, may_split=False))


def tables_in(rows: Rows, notes: Notes, *, may_split: bool) -> Iterator[CellTable]:
    """Yields the same, in parts if it `may_split` a large table with a row for each value."""
    head, limit = head_of(rows.lines), MAX_COLUMNS * rows.size_factor
    if any(len(row) > limit for _, row in head):
        raise Unreadable(f"has over {limit} columns. Export fewer tags, one to a column.")
    whole = replace(rows, lines=chain(head, rows.lines))
    filled = [row for _, row in head if row]
    if known := next((each for each in _FORMATS if each.matches(filled)), None):
        yield known.table_of(whole, notes)
    else:
        yield from parts_of(whole, notes, may_split=may_split)
