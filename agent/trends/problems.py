"""Defines the reader's errors, and formats names and counts for its messages."""

import re
from collections.abc import Iterable

from agent.core.reasons import Reason, Stop

Notes = list[str]

_MAX_LISTED = 24
_MAX_QUOTE_CHARS = 60
_MAX_STRAY_LINES = 20


class Unreadable(Exception):
    """Refuses a file. The text follows the file's name in the message."""


class SkippedLines:
    """Counts the lines of a file that are neither header nor data, so that none goes unsaid."""

    def __init__(self) -> None:
        self._count, self._first = 0, 0

    def add(self, number: int) -> None:
        self._first = min(self._first, number) if self._count else number
        self._count += 1

    def refuse_many(self, rows_of_data: int, expected: str) -> None:
        """Refuses a file in which so many lines fail that the others may be misread."""
        if self._count > max(rows_of_data / 5, _MAX_STRAY_LINES):
            raise Unreadable(
                f"line {self._first} and {self._count - 1} more do not hold {expected}. Export it "
                "again, with a separator such as ; that is in no number."
            )

    def report(self, notes: Notes) -> None:
        if self._count:
            notes.append(
                f"Left out {counted(self._count, 'line')} of titles, comments or other text, "
                f"the first on line {self._first}."
            )


def usage_error(seen: str, remedy: str) -> Stop:
    return Stop(Reason.BAD_USAGE, seen, remedy)


def quoted(text: str) -> str:
    """Quotes text from a file on one line, without terminal control codes."""
    if re.fullmatch(r"column \d+", text):  # What stands for a missing header.
        return text
    shown = "".join(c if c.isprintable() else " " for c in text.strip()[: _MAX_QUOTE_CHARS + 1])
    return f'"{shown}"' if len(shown) <= _MAX_QUOTE_CHARS else f'"{shown[:-1]}..."'


def listed(items: Iterable[str]) -> str:
    every = list(items)
    more = len(every) - _MAX_LISTED
    return ", ".join(every[:_MAX_LISTED]) + (f" and {more} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")
