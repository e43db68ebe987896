"""Prints a table whose lines are never wrapped or cut, so that an address can be copied."""

from collections.abc import Sequence

from agent.cli import output
from agent.cli.wording import for_the_terminal


def print_columns(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    lines = [[_printable(for_the_terminal(cell)) for cell in row] for row in (headers, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    console = output.console()
    for number, cells in enumerate(lines):
        text = "  ".join(map(str.ljust, cells, widths)).rstrip()
        text = text.encode(console.encoding, "replace").decode(console.encoding)
        console.print(text, style="" if number else "bold", soft_wrap=True)


def _printable(text: str) -> str:
    """Replaces control characters, so that a server's names cannot steer the terminal."""
    return "".join(each if each.isprintable() else "?" for each in text)
