"""Plots a valve test against the output: PV as it was measured, and the valve's travel."""

from typing import Any

import numpy as np

from agent.core.valve import ValveMeasurement
from agent.lti.arrays import Array
from agent.presentation.units import EngineeringUnits, labelled
from agent.report.plots.canvas import BLUE, GREY, PREDICTED, canvas, legend_below, svg_of
from agent.trends.trend import Trend

_HEIGHT_IN = 2.6
# The part of a hold, at its end, whose PV is plotted.
_SETTLED_OF_HOLD = 0.3
# The output moves first, and then the valve.
_PATH: dict[str, Any] = {"color": GREY, "linewidth": 0.4, "drawstyle": "steps-post", "zorder": 1}


def valve_plot(valve: ValveMeasurement, trend: Trend | None, units: EngineeringUnits) -> str:
    """Draws PV against the output if there are samples, and beside it the travel."""
    op = np.array([step.op for step in valve.steps])
    rises = np.diff(op, prepend=op[0]) >= 0
    travel = np.array([step.travel for step in valve.steps], dtype=np.float64)
    panels = [("Valve travel against output", "Travel, % of range", travel)]
    if trend:
        panels.insert(0, ("PV against output", labelled("PV", units.pv), _settled(valve, trend)))
    with canvas(_HEIGHT_IN) as figure:
        axes = figure.subplots(1, len(panels), squeeze=False)[0]
        for each, (title, label, values) in zip(axes, panels, strict=True):
            each.plot(op[rises], values[rises], "^", ms=4.5, color=BLUE, label="After a step up")
            down = op[~rises], values[~rises]
            each.plot(*down, "v", ms=4.5, mfc="white", mec=BLUE, label="After a step down")
            each.set(title=title, xlabel=labelled("Output", units.op), ylabel=label, xmargin=0.05)
        if trend:
            axes[0].plot(op, panels[0][2], **_PATH)
        fitted = [step.fitted_travel for step in valve.steps]
        axes[-1].plot(op, fitted, "_", ms=9, color=PREDICTED["color"], label="Fitted valve")
        axes[-1].plot(op, fitted, **_PATH)
        legend_below(figure, axes[-1])
        return svg_of(figure, "valve")


def _settled(valve: ValveMeasurement, trend: Trend) -> Array:
    """Returns PV's mean at the end of each hold, a dead time later, or NaN if it was not seen."""
    edges_s = np.append([step.at_s for step in valve.steps], trend.time_s[-1]) + valve.delay_s
    starts = np.searchsorted(trend.time_s, edges_s[1:] - _SETTLED_OF_HOLD * np.diff(edges_s))
    ends = np.searchsorted(trend.time_s, edges_s[1:])
    holds = (trend.pv[start:end] for start, end in zip(starts, ends, strict=True))
    return np.array([each.mean() if len(each) else np.nan for each in holds])
