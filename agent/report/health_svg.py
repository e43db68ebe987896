"""Draws small trends as inline SVG, light enough for hundreds of loops on one page.

Coordinates are whole numbers and paths are relative. A long trend keeps the lowest and the highest
sample of each column, so no spike or oscillation is lost. The style is in health.css.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.presentation.numbers import TimeUnit, figure

WIDTH = 1800
"""Of a figure that fills the page, in the units of its coordinates."""

_LEFT, _RIGHT, _TITLE, _AXIS = 130, 50, 44, 46
_COLUMN = 5
_MAX_LABEL_CHARS = 60
_TICK_SPACING, _LEVEL_SPACING = 190, 70
# A pause of this many samples, and this share of the whole, is drawn as a gap.
_GAP_IN_SAMPLES, _GAP_OF_SPAN = 10, 0.004
_DAY_S = 86_400
_CLOCK_STEPS_S = (
    *(size * count for size in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(3600 * count for count in (1, 2, 3, 6, 12)),
)


@dataclass(frozen=True)
class TrendLine:
    """Holds a line's samples, with NaN where it is broken."""

    style: str
    time_s: Array
    values: Array


@dataclass(frozen=True)
class TrendPanel:
    """Holds lines that share a scale."""

    title: str
    lines: Sequence[TrendLine]
    height: int


@dataclass(frozen=True)
class Shading:
    """Marks the stretches in which something is so."""

    style: str
    time_s: Array
    is_so: NDArray[np.bool_]


@dataclass(frozen=True)
class ClockFace:
    """Says how the times of a recording are to be shown."""

    is_dated: bool = False
    """True if they count from 1970. Otherwise they are shown as they are."""
    shows_date: bool = True
    """False if only the time of day is sure."""
    zone: str = ""

    def moment(self, time_s: float) -> str:
        if not self.dates(time_s):
            return TimeUnit.suiting(time_s).of(time_s)
        form = "%Y-%m-%d %H:%M:%S" if self.shows_date else "%H:%M:%S"
        return _as_date(time_s).strftime(form)

    def dates(self, time_s: float) -> bool:
        """Returns False also for a file without dates among others that have them."""
        return self.is_dated and time_s > 365 * _DAY_S

    def ticks(self, start_s: float, end_s: float, count: int) -> list[tuple[float, str]]:
        if not self.dates(start_s):
            unit = TimeUnit.suiting(end_s - start_s)
            ticks = _round_values(start_s / unit.size_s, end_s / unit.size_s, count)
            return [(at * unit.size_s, f"{figure(at, 9)} {unit.name}") for at in ticks]
        least_s = (end_s - start_s) / count
        days_s = _DAY_S * math.ceil(least_s / _DAY_S)
        step_s = next((each for each in _CLOCK_STEPS_S if each >= least_s), days_s)
        form = "%H:%M" if step_s >= 60 else "%H:%M:%S"
        times_s = range(math.ceil(start_s / step_s) * step_s, math.floor(end_s) + 1, step_s)
        return [
            (at, _as_date(at).strftime(form if at % _DAY_S or not self.shows_date else "%d %b"))
            for at in times_s
        ]


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    start: int
    end: int

    @classmethod
    def around(cls, arrays: Sequence[Array], start: int, end: int) -> "_Scale":
        values = np.concatenate([each[np.isfinite(each)] for each in arrays])
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        is_flat = high - low <= 1e-7 * abs(high)
        margin = (0.02 * abs(high) or 1.0) if is_flat else 0.06 * (high - low)
        return cls(low - margin, high + margin, start, end)

    def of(self, values: Array | float) -> Array:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return np.asarray(np.round(self.start + share * (self.end - self.start)), np.float64)

    def ticks(self, spacing: int) -> list[tuple[float, str]]:
        count = max(abs(self.end - self.start) // spacing, 3)
        return [(at, figure(at, 8)) for at in _round_values(self.low, self.high, count)]


def trend_svg(
    panels: Sequence[TrendPanel],
    span_s: tuple[float, float],
    clock: ClockFace,
    shadings: Sequence[Shading] = (),
    width: int = WIDTH,
) -> Markup:
    """Draws panels above each other, on one time axis."""
    across = _Scale(*span_s, _LEFT, width - _RIGHT)
    ticks = clock.ticks(*span_s, (across.end - across.start) // _TICK_SPACING)
    parts, top = [], _TITLE
    for panel in panels:
        bottom = top + panel.height
        lines = [_cut(line, span_s) for line in panel.lines]
        up = _Scale.around([line.values for line in lines], bottom, top)
        parts += [_shaded(each, across, top, bottom) for each in shadings]
        parts += _frame(panel.title, across, ticks, up)
        parts += [_path(line.style, _trace(line, across, up)) for line in lines]
        top = bottom + _TITLE
    parts.append(_labels_below(across, ticks, top - _TITLE))
    return _svg(parts, width, top - _TITLE + _AXIS)


def pv_against_op_svg(op: Array, pv: Array, title: str, width: int, height: int) -> Markup:
    """Draws the path of PV against the output, in which a sticking valve shows as flat sides."""
    stride = len(op) // 1500 + 1
    across = _Scale.around([op], _LEFT, width - _RIGHT)
    up = _Scale.around([pv], height - _AXIS, _TITLE)
    ticks = across.ticks(_TICK_SPACING // 2)
    trace = _joined(across.of(op[::stride]), up.of(pv[::stride]))
    parts = [*_frame(title, across, ticks, up), _path("pv", trace)]
    return _svg([*parts, _labels_below(across, ticks, up.start)], width, height)


def _svg(parts: list[Markup], width: int, height: int) -> Markup:
    return Markup('<svg viewBox="0 0 {} {}" role="img">{}</svg>').format(
        width, height, Markup().join(parts)
    )


def _path(style: str, steps: str) -> Markup:
    return Markup('<path class="{}" d="{}"/>').format(style, steps) if steps else Markup()


def _frame(title: str, across: _Scale, ticks: list[tuple[float, str]], up: _Scale) -> list[Markup]:
    levels = [(int(up.of(at)), text) for at, text in up.ticks(_LEVEL_SPACING)]
    grid = [f"M{across.start} {y}H{across.end}" for y, _ in levels]
    grid += [f"M{across.of(at):.0f} {up.end}V{up.start}" for at, _ in ticks]
    label = Markup('<text x="{}" y="{}">{}</text>')
    labels = Markup().join(label.format(across.start - 10, y + 8, text) for y, text in levels)
    title = title if len(title) <= _MAX_LABEL_CHARS else f"{title[:_MAX_LABEL_CHARS]}..."
    return [
        _path("grid", "".join(grid)),
        _path("axis", f"M{across.start} {up.end}V{up.start}H{across.end}"),
        Markup('<g class="y">{}</g>').format(labels),
        Markup('<g class="name">{}</g>').format(label.format(across.start, up.end - 10, title)),
    ]


def _labels_below(across: _Scale, ticks: list[tuple[float, str]], bottom: int) -> Markup:
    label = Markup('<text x="{:.0f}" y="{}">{}</text>')
    labels = (label.format(float(across.of(at)), bottom + 32, text) for at, text in ticks)
    return Markup('<g class="x">{}</g>').format(Markup().join(labels))


def _cut(line: TrendLine, span_s: tuple[float, float]) -> TrendLine:
    rows = (line.time_s >= span_s[0]) & (line.time_s <= span_s[1])
    return TrendLine(line.style, line.time_s[rows], line.values[rows])


def _trace(line: TrendLine, across: _Scale, up: _Scale) -> str:
    if len(line.time_s) < 2:
        return ""
    x, y, steps_s = across.of(line.time_s), up.of(line.values), np.diff(line.time_s)
    max_step_s = max(
        _GAP_IN_SAMPLES * np.median(steps_s), _GAP_OF_SPAN * (across.high - across.low)
    )
    gaps = np.flatnonzero(steps_s > max_step_s) + 1
    if len(x) > 2 * (across.end - across.start) / _COLUMN:
        rows = _extremes(x // _COLUMN, y)
        x, y, gaps = x[rows], y[rows], np.searchsorted(rows, gaps)
    return _joined(np.insert(x, gaps, 0), np.insert(y, gaps, np.nan))


def _extremes(columns: Array, y: Array) -> NDArray[np.intp]:
    """Returns the rows of each column's lowest and highest value. Only an empty one gives NaN."""
    firsts = np.flatnonzero(np.diff(columns, prepend=-1))
    return np.union1d(np.lexsort((y, columns))[firsts], np.lexsort((-y, columns))[firsts])


def _joined(x: Array, y: Array) -> str:
    """Returns a path through the points, which NaN breaks."""
    edges = np.flatnonzero(np.diff(np.isfinite(x + y), prepend=False, append=False)).tolist()
    steps = []
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        points = np.column_stack([x[start:end], y[start:end]]).astype(int)
        is_level = np.diff(points[:, 1]) == 0
        is_onward = np.diff(points[:, 0]) >= 0
        is_idle = is_level[1:] & is_level[:-1] & (is_onward[1:] == is_onward[:-1])
        moves = np.diff(np.delete(points, np.flatnonzero(is_idle) + 1, axis=0), axis=0)
        numbers = " ".join(map(str, moves.ravel().tolist())).replace(" -", "-") or "0 0"
        steps.append(f"M{points[0, 0]} {points[0, 1]}l{numbers}")
    return "".join(steps)


def _shaded(shading: Shading, across: _Scale, top: int, bottom: int) -> Markup:
    """Shades the columns in which any sample is marked, each until the next sample."""
    count = (across.end - across.start) // _COLUMN
    places = (across.of(shading.time_s) - across.start) / _COLUMN
    ends = np.minimum(
        np.append(places[1:], places[-1]), places + 2 * np.median(np.diff(places)) + 1
    )
    changes = np.zeros(count + 1)
    np.add.at(changes, np.clip(np.floor(places[shading.is_so]), 0, count).astype(int), 1)
    np.add.at(changes, np.clip(np.floor(ends[shading.is_so]) + 1, 0, count).astype(int), -1)
    is_shaded = np.cumsum(changes)[:count] > 0
    edges = np.flatnonzero(np.diff(is_shaded, prepend=False, append=False)) * _COLUMN + across.start
    stretches = list(pairwise(edges.tolist()))[::2]
    return _path(shading.style, "".join(f"M{a} {top}H{b}V{bottom}H{a}" for a, b in stretches))


def _round_values(low: float, high: float, count: int) -> list[float]:
    """Returns at most about `count` round values within a range."""
    unit = 10.0 ** math.floor(math.log10((high - low) / count))
    step = next(each * unit for each in (1, 2, 5, 10) if each * unit >= (high - low) / (count + 1))
    return [at * step for at in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _as_date(time_s: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=time_s)
