"""Gives the figures a common style, and turns them into inline SVG."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agent.lti.arrays import Array
from agent.presentation.units import labelled

INK, BLUE, GREY, PALE, RED = "#1b1f24", "#14568f", "#6b7280", "#eef1f4", "#a8261c"
NEW: dict[str, Any] = {"color": BLUE, "linewidth": 1.6}
OLD: dict[str, Any] = {"color": GREY, "linewidth": 1.2, "linestyle": (0, (4, 2))}
PREDICTED: dict[str, Any] = {"color": "#c2610c", "linewidth": 1.5, "linestyle": (0, (5, 1.5))}
SETPOINT: dict[str, Any] = {
    "color": INK,
    "linewidth": 0.8,
    "linestyle": (0, (4, 2)),
    "drawstyle": "steps-post",
}
LIMIT: dict[str, Any] = {"color": RED, "linewidth": 1.0, "linestyle": (0, (1, 1.5))}

_WIDTH_IN = 7.2
_COLUMNS = 900
_MAX_LABEL_CHARS, _MAX_LEGEND_CHARS = 12, 85
# A pause of this many samples, and this share of the whole, is drawn as a gap.
_GAP_IN_SAMPLES, _GAP_OF_SPAN = 10, 0.004
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "bumpless",
    "font.size": 8,
    "text.color": INK,
    "text.parse_math": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "axes.xmargin": 0.0,
    "axes.ymargin": 0.08,
    "grid.color": "#d9dde2",
    "grid.linewidth": 0.4,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.columnspacing": 1.4,
    "legend.borderpad": 0.0,
}


@contextmanager
def canvas(height_in: float) -> Iterator[Figure]:
    """Yields a figure in the report's style, whatever matplotlibrc says. Call `svg_of` inside."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        yield Figure((_WIDTH_IN, height_in), layout="constrained")


def svg_of(figure: Figure, name: str) -> str:
    """Returns the figure as an SVG element. `name` keeps its ids apart from the others'."""
    file = io.StringIO()
    with warnings.catch_warnings():
        # The browser sets the text, and finds a font for units in any script.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format="svg")
    svg = file.getvalue()
    view_box = re.findall(r'viewBox="[^"]*"', svg)[0]
    svg = svg[svg.index(">", svg.index("<svg")) + 1 :]
    svg = re.sub(r"<(metadata|style)\b.*?</\1>", "", svg, flags=re.DOTALL)
    svg = re.sub("<[^>]*>", lambda tag: _compact(tag[0], name), svg)
    return f'<svg {view_box} role="img" aria-labelledby="{name}-caption">' + re.sub(
        r"\s+", " ", svg
    )


def _compact(tag: str, name: str) -> str:
    """Shortens one tag. The text between tags is left alone, since its digits all count."""
    tag = re.sub(r'<g id="[^"]*"', "<g", tag).replace("xlink:href", "href")
    tag = re.sub(r'( id="|href="#|url\(#)', rf"\1{name}-", tag)
    # The page's font, at sizes that the figure sets.
    tag = re.sub(r"font-family: [^;\"]*;?", "", tag)
    return re.sub(r"(\d\.\d\d)\d+(?=[ \n\"])", r"\1", tag)


def axis_label(name: str, unit: str) -> str:
    """Returns a vertical axis's label, with a long unit on a line of its own."""
    return labelled(name, unit) if len(name + unit) < _MAX_LABEL_CHARS else f"{name},\n{unit}"


def legend_below(figure: Figure, *axes: Axes) -> None:
    handles: dict[str, Any] = {}
    for each in axes:
        drawn, labels = each.get_legend_handles_labels()
        handles |= dict(zip(labels, drawn, strict=True))
    ncols = len(handles) if sum(map(len, handles)) < _MAX_LEGEND_CHARS else 3
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=ncols)


def thinned(time_s: Array, values: Array) -> tuple[Array, Array]:
    """Keeps each plot column's minimum and maximum, so no spike is lost, and breaks at gaps."""
    if len(time_s) < 2:
        return time_s, values
    span_s, steps_s = time_s[-1] - time_s[0], np.diff(time_s)
    max_step_s = max(_GAP_IN_SAMPLES * float(np.median(steps_s)), _GAP_OF_SPAN * span_s)
    gaps = np.flatnonzero(steps_s > max_step_s)
    kept = np.arange(len(time_s))
    if len(time_s) > 2 * _COLUMNS:
        kept = np.unique(np.concatenate([_extremes(time_s, values), gaps, gaps + 1]))
    breaks = np.searchsorted(kept, gaps + 1)
    return np.insert(time_s[kept], breaks, time_s[gaps]), np.insert(values[kept], breaks, np.nan)


def _extremes(time_s: Array, values: Array) -> list[int]:
    edges = np.unique(np.searchsorted(time_s, np.linspace(time_s[0], time_s[-1], _COLUMNS + 1)))
    kept = [0, len(values) - 1]
    for start, end in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        column = values[start:end]
        kept += [start + int(column.argmin()), start + int(column.argmax())]
    return kept
