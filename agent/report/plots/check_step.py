"""Plots an apply's check step: PV as it was measured, over the model's prediction."""

import numpy as np

from agent.core.check_step import CheckStep
from agent.presentation.numbers import TimeUnit
from agent.presentation.units import EngineeringUnits
from agent.report.plots.canvas import (
    BLUE,
    PALE,
    PREDICTED,
    RED,
    SETPOINT,
    axis_label,
    canvas,
    legend_below,
    svg_of,
    thinned,
)
from agent.signals.step_response import SETTLING_BAND_OF_STEP
from agent.site.schema import Loop
from agent.trends.trend import Trend

_LEAD_IN, _POINTS = 0.08, 600


def check_step_plot(step: CheckStep, trend: Trend, loop: Loop | None, name: str) -> str | None:
    """Returns the plot, or None if no sample followed the step."""
    end_s = min(step.until_s or np.inf, float(trend.time_s[-1])) - step.at_s
    if end_s <= 0:
        return None
    time_s, size, unit = (
        trend.time_s - step.at_s,
        step.to_sp - step.from_sp,
        TimeUnit.suiting(end_s),
    )
    shown = (time_s >= -_LEAD_IN * end_s) & (time_s <= end_s)
    edges = np.array([-_LEAD_IN * end_s, 0.0, end_s]) / unit.size_s
    with canvas(1.9) as figure:
        axes = figure.subplots()
        measured = thinned(time_s[shown] / unit.size_s, trend.pv[shown])
        axes.plot(*measured, color=BLUE, linewidth=0.9, label="Measured PV", zorder=3)
        if predicted := step.predicted:
            grid_s = np.linspace(-_LEAD_IN * end_s, end_s, _POINTS)
            pv = step.from_sp + size * np.interp(grid_s, predicted.time_s, predicted.pv)
            axes.plot(grid_s / unit.size_s, pv, label="Predicted PV", zorder=4, **PREDICTED)
        axes.plot(edges, [step.from_sp, step.to_sp, step.to_sp], label="Setpoint", **SETPOINT)
        low, high = (step.to_sp + side * SETTLING_BAND_OF_STEP * size for side in (-1, 1))
        axes.fill_between(edges[1:], low, high, color=PALE, label="A tenth of the step", zorder=0)
        if step.measured is None:
            axes.axvline(edges[-1], color=RED, linewidth=1.8, label="Stopped", clip_on=False)
        axes.set_xlabel(f"Time from the step, {unit.name}")
        axes.set_ylabel(axis_label("PV", EngineeringUnits.of(loop).pv))
        legend_below(figure, axes)
        return svg_of(figure, name)
