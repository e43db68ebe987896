"""Words the remedies in a message for the front end that shows it."""

import re
from collections.abc import Callable
from typing import Any

from agent.core.remedies import Action, Option, SiteKey, split

Wording = Callable[[Option | Action], str]
"""A front end's own words. A key of the site file reads the same in all of them."""

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def plainly(remedy: Option | Action) -> str:
    """Words a remedy for a reader with no command line at hand, as in "method = step"."""
    if isinstance(remedy, Option):
        name = remedy.name.removesuffix("_s").replace("_", " ")
        return f"the {name} option" if remedy.value is None else f"{name} = {remedy.value}"
    options = " and ".join(map(plainly, remedy.options))
    return f"the {remedy.name} command" + (f" with {options}" if options else "")


def worded(text: str, wording: Wording = plainly) -> str:
    """Returns the text with each remedy in words, capitalised where it begins a sentence."""
    result = ""
    for part in split(text):
        if isinstance(part, str):
            result += part
        elif isinstance(part, SiteKey):
            result += f"{part.name} = {part.toml_value}"
        else:
            words, begins_sentence = wording(part), not result or result.endswith(". ")
            result += (
                words[0].upper() + words[1:] if wording is plainly and begins_sentence else words
            )
    return result


def worded_throughout(value: Any, wording: Wording) -> Any:
    """Returns a JSON value with every string in it worded."""
    if isinstance(value, str):
        return worded(value, wording)
    if isinstance(value, dict):
        return {key: worded_throughout(each, wording) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [worded_throughout(each, wording) for each in value]
    return value


def without_controls(text: str) -> str:
    """Replaces the characters with which a name from a file could hide or reorder other text."""
    return _CONTROLS.sub("\N{REPLACEMENT CHARACTER}", text)
