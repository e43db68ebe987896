"""Checks the size limits of a site, plant or profile file, as in docs/reference/site-file.md.

They keep the time and memory of reading a file small, and its numbers far from overflow.
"""

import itertools
import math
import re
from collections.abc import Iterator

MAX_BYTES = 10_000_000
MAX_WAIT_S = 5.0
MAX_PROBLEMS = 200
MAX_NAMED_TABLES = 10_000
_MAX_LINES = 500_000
_MAX_VALUES = 500_000
_MAX_TABLES = 200_000
_MAX_DEPTH = 16
_MAX_WORD_LENGTH = 200
_MAX_TEXT_LENGTH = 5000
_MAX_LIST_LENGTH = 1000
_MAX_KEYS = 200
_NAMED_TABLES = ("loops", "connections")
_MIN_NUMBER, _MAX_NUMBER = 1e-40, 1e40
_MAX_TIME_S = 1e10

# No closing quote is required and nothing backtracks, so that each character is visited once.
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+(?:"{3,5})?'
    r"|'''(?:[^']++|'(?!''))*+(?:'{3,5})?"
    r'|"(?:[^"\\\n]++|\\[^\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_WORD = re.compile(rf"(?<![\w-])[\w-]{{{_MAX_WORD_LENGTH + 1}}}")
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{_MAX_DEPTH}}}")
_DOT_OF_A_KEY = re.compile(r"\.(?=[\w \t.-]*+[=\]])")
_BRACKET = re.compile(r"[\[\]{}]")


def syntax_problems(text: str) -> Iterator[str]:
    """Yields what must not reach the TOML parser, which recurses and is quadratic in a key's dots.

    Take only the first: each check relies on those before it to be quick.
    """
    if text.count("\n") > _MAX_LINES:
        yield f"has more than the limit of {_MAX_LINES:,} lines. Split it"
    bare = _TEXT_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    if found := _LONG_WORD.search(bare):
        seen = f"a number or key of more than the limit of {_MAX_WORD_LENGTH} characters"
        yield f"{_line_of(found)} has {seen}. Shorten it"
    if found := _LONG_DOTTED_KEY.search(bare):
        seen = f"a dotted key of more than the limit of {_MAX_DEPTH} parts"
        yield f"{_line_of(found)} has {seen}. Shorten it"
    if found := _too_deep_a_bracket(bare):
        yield f"{_line_of(found)} nests more than the limit of {_MAX_DEPTH} brackets. Remove some"
    if bare.count("=") + bare.count(",") > _MAX_VALUES:
        yield f"has more than the limit of {_MAX_VALUES:,} values. Split it"
    dots = sum(1 for _ in itertools.islice(_DOT_OF_A_KEY.finditer(bare), _MAX_TABLES + 1))
    if bare.count("[") + bare.count("{") + dots > _MAX_TABLES:
        yield f"has more than the limit of {_MAX_TABLES:,} tables, lists and dots in keys. Split it"


def _too_deep_a_bracket(bare: str) -> re.Match[str] | None:
    depth = 0
    # A file with more brackets than these has too many tables, or is no TOML.
    for found in itertools.islice(_BRACKET.finditer(bare), 2 * _MAX_TABLES):
        depth += 1 if found[0] in "[{" else -1
        if depth > _MAX_DEPTH:
            return found
    return None


def _line_of(found: re.Match[str]) -> str:
    number = found.string.count("\n", 0, found.start()) + 1
    return f"line {number}"


def value_problems(value: object, key: str = "") -> Iterator[str]:
    """Yields what is too large or too small in a parsed file, or in its value at `key`."""
    if problem := _size_problem(value, key):
        yield f"{key}: {problem}" if key else problem
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from value_problems(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for number, inner in enumerate(value, start=1):
            yield from value_problems(inner, f"{key}[{number}]" if isinstance(inner, dict) else key)


def _size_problem(value: object, key: str) -> str | None:
    if isinstance(value, dict):
        if any(len(name) > _MAX_WORD_LENGTH for name in value):
            return f"has a key of more than the limit of {_MAX_WORD_LENGTH} characters. Shorten it"
        return _too_long(
            len(value), MAX_NAMED_TABLES if key in _NAMED_TABLES else _MAX_KEYS, "keys"
        )
    if isinstance(value, list):
        return _too_long(len(value), _MAX_LIST_LENGTH, "entries")
    if isinstance(value, str):
        if "\0" in value:  # No path or host name can hold one.
            return "holds a NUL character. Remove it"
        return _too_long(len(value), _MAX_TEXT_LENGTH, "characters")
    if isinstance(value, int | float) and value and math.isfinite(value):
        return _number_problem(value, key)
    return None


def _too_long(length: int, limit: int, of_what: str) -> str | None:
    if length <= limit:
        return None
    return f"has {length:,} {of_what}, and the limit is {limit:,}. Remove some"


def _number_problem(number: float, key: str) -> str | None:
    if key.endswith("_s") and number > _MAX_TIME_S:
        return f"{number:g} is over the limit of {_MAX_TIME_S:g} s. Lower it"
    if not _MIN_NUMBER <= abs(number) <= _MAX_NUMBER:
        limits = f"{_MIN_NUMBER:g} to {_MAX_NUMBER:g}"
        return f"{number:g} is outside the limits of {limits} for a number's size. Correct it"
    return None
