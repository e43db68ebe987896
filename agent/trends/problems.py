"""How the reader refuses a file, and how it words what it found."""

import re
from collections.abc import Iterable

from agent.core.reasons import Reason, Stop

Notes = list[str]

_MOST_LISTED = 24
_LONGEST_QUOTE = 60


class Unreadable(Exception):
    """Its text follows the file's name in the message."""


def wrong_flag(seen: str, remedy: str) -> Stop:
    return Stop(Reason.BAD_USAGE, seen, remedy)


def quoted(text: str) -> str:
    """On one line, and without the codes that steer a terminal."""
    if re.fullmatch(r"column \d+", text):  # What stands for a missing header.
        return text
    shown = "".join(c if c.isprintable() else " " for c in text.strip()[: _LONGEST_QUOTE + 1])
    return f'"{shown}"' if len(shown) <= _LONGEST_QUOTE else f'"{shown[:-1]}..."'


def listed(items: Iterable[str]) -> str:
    every = list(items)
    more = len(every) - _MOST_LISTED
    return ", ".join(every[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")
