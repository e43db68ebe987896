"""Draws a line chart in text: Braille dots where the terminal has them, and stars where not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text

from agent.lti.arrays import Array

_BRAILLE_BITS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])
_LABEL_WIDTH = 9
_MAX_COLUMNS = 90


@dataclass(frozen=True)
class ChartLine:
    """Holds one curve of a chart, with its name and its colour."""

    name: str
    style: str
    time_s: Array
    values: Array


@dataclass(frozen=True)
class Chart:
    """Renders curves on one scale, with a legend, for a rich console."""

    lines: Sequence[ChartLine]
    rows: int
    scale: tuple[float, float] | None = None

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        columns = max(min(options.max_width - _LABEL_WIDTH - 2, _MAX_COLUMNS), 10)
        low, high = self.scale or span_of(self.lines)
        cells = [self._cells(line, columns, low, high) for line in self.lines]
        for row in range(self.rows):
            label = {0: f"{high:.5g}", self.rows - 1: f"{low:.5g}"}.get(row, "")
            text = Text(f"{label:>{_LABEL_WIDTH}} |", no_wrap=True)
            for column in range(columns):
                here = [int(each[row, column]) for each in cells]
                text.append(*self._glyph(here, options.ascii_only))
            yield text
        yield self._legend()

    def _glyph(self, dots_by_line: list[int], ascii_only: bool) -> tuple[str, str]:
        """Returns a cell's character and style. It has one colour, so the last line in it wins."""
        drawn = [index for index, dots in enumerate(dots_by_line) if dots]
        if not drawn:
            return " ", ""
        index = drawn[-1]
        plain = "*" if index == len(self.lines) - 1 else "-"
        return plain if ascii_only else chr(0x2800 + dots_by_line[index]), self.lines[index].style

    def _legend(self) -> Text:
        legend = Text(" " * (_LABEL_WIDTH + 2), no_wrap=True)
        for line in self.lines:
            legend.append(f"{line.name}  ", line.style)
        time_s = self.lines[0].time_s
        return legend.append(f"over {time_s[-1] - time_s[0]:.0f} s", "dim")

    def _cells(self, line: ChartLine, columns: int, low: float, high: float) -> Array:
        width, height = 2 * columns, 4 * self.rows
        times = np.linspace(line.time_s[0], line.time_s[-1], width)
        share = (high - np.interp(times, line.time_s, line.values)) / (high - low)
        depth = np.clip(np.round(share * (height - 1)), 0, height - 1)
        # Each dot column reaches to its neighbour's level, so that a step shows as a line.
        before = np.append(depth[0], depth[:-1])
        level = np.arange(height)[:, np.newaxis]
        dots = (level >= np.minimum(depth, before)) & (level <= np.maximum(depth, before))
        in_cells = dots.reshape(self.rows, 4, columns, 2) * _BRAILLE_BITS[:, np.newaxis, :]
        return np.asarray(in_cells.sum(axis=(1, 3)), dtype=np.float64)


def span_of(lines: Sequence[ChartLine]) -> tuple[float, float]:
    low = min(float(line.values.min()) for line in lines)
    high = max(float(line.values.max()) for line in lines)
    return (low, high) if high > low else (low - 1, high + 1)
