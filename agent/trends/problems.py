"""Defines the reader's errors, and formats names and counts for its messages."""

import re
from collections.abc import Iterable

from agent.core.reasons import Reason, Stop

Notes = list[str]

_MAX_LISTED = 24
_MAX_QUOTE_CHARS = 60


class Unreadable(Exception):
    """Refuses a file. The text follows the file's name in the message."""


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
