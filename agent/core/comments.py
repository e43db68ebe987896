"""Holds an engineer's comment on a run, and says which text can be one."""

import unicodedata
from dataclasses import dataclass

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option

MAX_COMMENT_CHARS = 1000
# The first two mark a remedy in stored text, and the others reorder the text around them.
_RESERVED = "⟦⟧\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


@dataclass(frozen=True)
class Comment:
    """Holds what someone wrote on a run, with who and when."""

    text: str
    who: str
    at: str
    """In ISO 8601."""
    run: str | None = None
    """None where it is in no store."""


def comment_text(typed: str) -> str:
    """Returns the text as it is kept. Raises Stop if a report could not show it as it was typed."""
    text = "\n".join(typed.strip().splitlines())
    if not text:
        remedy = f"Write something, or leave out {Option('comment')}."
        raise Stop(Reason.BAD_USAGE, "The comment is empty.", remedy)
    if len(text) > MAX_COMMENT_CHARS:
        seen = f"The comment has {len(text)} characters, and at most {MAX_COMMENT_CHARS} are kept."
        raise Stop(Reason.BAD_USAGE, seen, "Shorten it.")
    for place, character in enumerate(text, start=1):
        is_control = unicodedata.category(character) in ("Cc", "Cs") and character not in "\n\t"
        if is_control or character in _RESERVED:
            seen = f"Character {place} of the comment, U+{ord(character):04X}, cannot be shown."
            raise Stop(Reason.BAD_USAGE, seen, "Leave it out.")
    return text
