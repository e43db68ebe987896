"""Prints lists of any length. `output` lays out each line with rich, which takes 0.1 to 2 ms."""

import itertools
import json
import sys
from collections.abc import Iterable, Iterator, Sequence

from rich.cells import cell_len, chop_cells
from rich.console import Console

from agent.cli.wording import for_the_terminal
from agent.presentation.wording import without_controls

Cell = Sequence[str]
"""The lines of a table's cell."""

_REMEDY = "\N{MATHEMATICAL LEFT WHITE SQUARE BRACKET}"
_ESCAPED_REMEDY = json.dumps(_REMEDY).strip('"')
_PIECES_A_WRITE = 500
_GAP, _MIN_WIDTH = "   ", 8
_DECODER = json.JSONDecoder()


def one_line(text: str) -> str:
    """Words any remedies, and blanks the characters with which a text could forge other lines."""
    if not text.isprintable():
        text = "".join(each if each.isprintable() else " " for each in text)
    return without_controls(for_the_terminal(text)) if _REMEDY in text else text


def print_lines(lines: Iterable[str]) -> int:
    """Prints lines that have passed `one_line`, and returns how many there were."""
    count, encoding = 0, sys.stdout.encoding
    for batch in _batches(lines):
        sys.stdout.write(("\n".join(batch) + "\n").encode(encoding, "replace").decode(encoding))
        count += len(batch)
    sys.stdout.flush()
    return count


def print_json_list(key: str, items: Iterable[str]) -> None:
    """Prints what `output.print_json` would of a list, from each item's JSON in ASCII."""
    # All is read first, so that a store which fails halfway leaves one object, with the error.
    batches = [_worded_json(", ".join(batch)) for batch in _batches(items)]
    sys.stdout.write(f'{{"format": 1, "{key}": [')
    for number, text in enumerate(batches):
        sys.stdout.write(f", {text}" if number else text)
    print("]}", flush=True)


def print_table(headings: Sequence[str], rows: list[list[Cell]], whole: Sequence[int]) -> None:
    """Prints a table within the terminal's width. It never wraps the columns that are `whole`."""
    console, top = Console(highlight=False), [[heading] for heading in headings]
    columns = zip(top, *rows, strict=True)
    widths = [max(map(_width, itertools.chain(*column))) for column in columns]
    flexible = [index for index in range(len(widths)) if index not in whole]
    for _ in range(sum(widths) + len(_GAP) * (len(widths) - 1) - console.width):
        widest = max(flexible, key=widths.__getitem__)
        widths[widest] -= widths[widest] > _MIN_WIDTH
    for line in _lines_of(top, widths):
        console.out(line, style="bold")
    rule = "-" if console.options.ascii_only else "\N{BOX DRAWINGS LIGHT HORIZONTAL}"
    print_lines([rule * len(_GAP.join(" " * width for width in widths))])
    print_lines(line for row in rows for line in _lines_of(row, widths))


def _batches(pieces: Iterable[str]) -> Iterator[list[str]]:
    remaining = iter(pieces)
    return iter(lambda: list(itertools.islice(remaining, _PIECES_A_WRITE)), [])


def _worded_json(text: str) -> str:
    """Words the remedies in JSON text, and parses only the strings that hold one."""
    parts, done = list[str](), 0
    while (start := text.find(_ESCAPED_REMEDY, done)) >= 0:
        start = text.rindex('"', done, start)
        while text[start - 1] == "\\":  # Only a quote within the string follows a backslash.
            start = text.rindex('"', done, start)
        string, end = _DECODER.raw_decode(text, start)
        parts += text[done:start], json.dumps(for_the_terminal(string))
        done = end
    return "".join([*parts, text[done:]])


def _width(text: str) -> int:
    return len(text) if text.isascii() else cell_len(text)


def _lines_of(row: Sequence[Cell], widths: Sequence[int]) -> Iterator[str]:
    cells = [_fitted(cell, width) for cell, width in zip(row, widths, strict=True)]
    height = max(map(len, cells))
    for cell, width in zip(cells, widths, strict=True):
        cell += [" " * width] * (height - len(cell))
    return map(str.rstrip, map(_GAP.join, zip(*cells, strict=True)))


def _fitted(cell: Cell, width: int) -> list[str]:
    """Wraps and pads a cell's lines to the width. A number keeps its unit, where that fits."""
    lines = []
    for text in cell:
        if not text.isascii():
            lines += [part + " " * (width - cell_len(part)) for part in chop_cells(text, width)]
            continue
        while len(text) > width:
            cut = max(text.rfind(" ", 0, min(width + 1, len(text) - len(" min"))), 0) or width
            lines.append(text[:cut].ljust(width))
            text = text[cut:].lstrip()
        lines.append(text.ljust(width))
    return lines
