"""Plots the model's PV over the measured PV, with the residual."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from agent.lti.arrays import Array
from agent.presentation.numbers import TimeUnit
from agent.report.data import Fitted
from agent.report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    axis_label,
    canvas,
    legend_below,
    svg_of,
    thinned,
)
from agent.trends.trend import Trend

MAX_PANELS = 4
_MEASURED = "#a3abb5"


@dataclass(frozen=True)
class Overlay:
    """Holds a fitted segment at the trend's own samples."""

    time_s: Array
    measured: Array
    model: Array

    @property
    def residual(self) -> Array:
        return self.measured - self.model


def overlays_of(trend: Trend, fitted: Sequence[Fitted]) -> list[Overlay]:
    overlays = []
    for each in sorted((each for each in fitted if len(each.time_s)), key=lambda x: x.time_s[0]):
        inside = (trend.time_s >= each.time_s[0]) & (trend.time_s <= each.time_s[-1])
        if inside.sum() > 1 and np.isfinite(each.pv).all():
            time_s = trend.time_s[inside]
            overlays.append(
                Overlay(time_s, trend.pv[inside], np.interp(time_s, each.time_s, each.pv))
            )
    return overlays


def model_plot(overlays: list[Overlay], unit: TimeUnit, pv_unit: str, *, is_trusted: bool) -> str:
    """Plots each of the longest segments in its own panel, since they may be days apart."""
    longest = sorted(overlays, key=lambda each: -len(each.time_s))[:MAX_PANELS]
    shown = sorted(longest, key=lambda each: each.time_s[0])
    label = "Model" if is_trusted else "Model, not trusted"
    with canvas(2.9) as figure:
        grid = figure.subplots(
            2, len(shown), sharex="col", sharey="row", squeeze=False, height_ratios=(2.4, 1)
        )
        for overlay, top, bottom in zip(shown, *grid, strict=True):
            time, name = _times(overlay, unit)
            top.plot(*thinned(time, overlay.measured), color=_MEASURED, lw=0.9, label="Measured")
            top.plot(*thinned(time, overlay.model), color=BLUE, linewidth=1.3, label=label)
            bottom.plot(*thinned(time, overlay.residual), color=GREY, linewidth=0.6)
            bottom.axhline(0, color=INK, linewidth=0.6)
            bottom.set_xlabel(name)
            bottom.xaxis.set_major_locator(
                MaxNLocator(max(9 // len(shown), 3), steps=(1, 2, 5, 10))
            )
        grid[0, 0].set_ylabel(axis_label("PV", pv_unit))
        grid[1, 0].set_ylabel(axis_label("Residual", pv_unit))
        figure.align_ylabels()
        legend_below(figure, grid[0, 0])
        return svg_of(figure, "model")


def _times(overlay: Overlay, unit: TimeUnit) -> tuple[Array, str]:
    """Returns times and a label on the trend's axis, unless the segment is too short for it."""
    start_s, span_s = float(overlay.time_s[0]), float(np.ptp(overlay.time_s))
    own = TimeUnit.suiting(span_s)
    if own == unit or span_s > 5 * unit.size_s:
        return overlay.time_s / unit.size_s, f"Time, {unit.name}"
    return (overlay.time_s - start_s) / own.size_s, f"{own.name} after {unit.of(start_s)}"
