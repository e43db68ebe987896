"""Reads a TOML file in any usual encoding and with any line ends, within the file limits."""

import codecs
import itertools
import json
import re
import threading
import tomllib
import unicodedata
from collections.abc import Iterable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from agent.core.remedies import Action
from agent.site.file_limits import (
    MAX_BYTES,
    MAX_PROBLEMS,
    MAX_WAIT_S,
    syntax_problems,
    value_problems,
)

Table = dict[str, Any]

_UNDECODABLE = "\N{REPLACEMENT CHARACTER}"
_USE_THE_EXAMPLE = f"Run {Action('init')} to write an example."


class FileError(Exception):
    """Lists what is wrong with a file, one problem on each line. The text may hold remedies."""

    def __init__(self, path: Path, problems: Iterable[str]) -> None:
        super().__init__("\n".join(f"{path}: {problem}" for problem in problems))


def read_tables(path: Path, remedy: str = _USE_THE_EXAMPLE) -> Table:
    """Parses a file that is within the limits. `remedy` is for one that cannot be opened."""
    text = _read_text(path, remedy)
    if problem := next(syntax_problems(text), None):
        raise FileError(path, [f"{problem}."])
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise FileError(path, [f"is not valid TOML: {error}. {_hint(error, text)}"]) from error
    if problems := list(itertools.islice(value_problems(tables), MAX_PROBLEMS)):
        raise FileError(path, (f"{problem}." for problem in dict.fromkeys(problems)))
    # A legacy code page does no harm in a comment. In a name or a value it would be a guess.
    if _UNDECODABLE in json.dumps(tables, default=str, ensure_ascii=False):
        lines = enumerate(text.split("\n"), start=1)
        in_use = (number for number, line in lines if _UNDECODABLE in line.partition("#")[0])
        problem = f"line {next(in_use, '?')} is not UTF-8. Save the file as UTF-8."
        raise FileError(path, [problem])
    return tables


def _read_text(path: Path, remedy: str) -> str:
    try:
        data = _read_bytes(path) if path.is_file() else _read_bytes_in_time(path)
    except OSError as error:
        raise FileError(path, [f"cannot be read ({error.strerror}). {remedy}"]) from error
    if data is None:
        seen = f"is a pipe or a device that did not end within the limit of {MAX_WAIT_S:g} s"
        raise FileError(path, [f"{seen}. Name a file."])
    if len(data) > MAX_BYTES:
        seen = f"is over the limit of {MAX_BYTES / 1e6:g} MB, so it is no site or plant file"
        raise FileError(path, [f"{seen}. Check the name."])
    return decoded(data)


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)


def _read_bytes_in_time(path: Path) -> bytes | None:
    """Reads in a thread that can be left behind, since even opening a pipe may wait for ever."""
    data: Future[bytes] = Future()

    def read() -> None:
        try:
            data.set_result(_read_bytes(path))
        except Exception as error:
            data.set_exception(error)

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    reader.join(MAX_WAIT_S)
    return data.result() if data.done() else None


def decoded(data: bytes) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32, and makes every line end a line feed."""
    text = data.decode(wide_encoding(data) or "utf-8-sig", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def wide_encoding(data: bytes) -> str | None:
    """Detects UTF-16 or UTF-32, by a byte-order mark or by the zero byte in each ASCII letter."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _hint(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Returns a remedy for a syntax error, such as a word processor's curly quote."""
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if found == "`":
            return "Delete the line with ```, which came with the copy."
        if not found.isascii():
            return f"Retype the {unicodedata.name(found, 'odd character').lower()} there."
    return "Write key = value, with text in straight quotes and a decimal point in numbers."
