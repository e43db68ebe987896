"""Plots the predicted responses to a setpoint step and a load step, old against new."""

import numpy as np
from matplotlib.axes import Axes

from agent.lti.closed_loop import ClosedLoop, Response
from agent.presentation.numbers import TimeUnit
from agent.presentation.predictions import PredictedCase
from agent.report.plots.canvas import INK, NEW, OLD, canvas, legend_below, svg_of

# However slow the other is, the faster response keeps this share of the plot.
_MIN_SHARE = 0.25
_LEAD_IN = 0.03
_STEPS = {"Setpoint step of 1": ClosedLoop.setpoint_step, "Load step of 1": ClosedLoop.load_step}


def response_plot(cases: list[PredictedCase], action_sign: float) -> str | None:
    if not (stable := [case for case in cases if case.setpoint]):
        return None
    horizon_s = _horizon_s(stable)
    unit = TimeUnit.suiting(horizon_s)
    with canvas(3.1) as figure:
        grid = figure.subplots(2, 2, sharex="col", height_ratios=(1.7, 1))
        for (title, step), top, bottom in zip(_STEPS.items(), *grid, strict=True):
            for case in stable:
                _draw(top, bottom, case, step(case.loop, horizon_s), unit, action_sign)
            top.set_title(title)
            bottom.set_xlabel(f"Time, {unit.name}")
        for axes, level in zip(grid[0], (1.0, 0.0), strict=True):
            axes.axhline(level, color=INK, linewidth=0.6, zorder=1)
        grid[0, 0].set_ylabel("PV")
        grid[1, 0].set_ylabel("Output")
        figure.align_ylabels()
        legend_below(figure, grid[0, 0])
        return svg_of(figure, "responses")


def _horizon_s(cases: list[PredictedCase]) -> float:
    times_s = [
        1.6
        * max(
            each.settling_s or float(each.time_s[-1]) for each in (case.setpoint, case.load) if each
        )
        for case in cases
    ]
    return min(max(times_s), min(times_s) / _MIN_SHARE)


def _draw(
    top: Axes,
    bottom: Axes,
    case: PredictedCase,
    response: Response,
    unit: TimeUnit,
    action_sign: float,
) -> None:
    time = np.append(-_LEAD_IN * response.time_s[-1], response.time_s) / unit.size_s
    style = NEW if case.is_new else OLD
    top.plot(time, np.append(0.0, response.pv), label=f"{case.name} settings", **style)
    bottom.plot(time, np.append(0.0, action_sign * response.op), **style)
