"""Plots the predicted responses to a setpoint step and a load step, old against new.

The goal's own bounds are drawn in. For the level goal, the load step is its flow change.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from agent.lti.arrays import Array
from agent.lti.closed_loop import ClosedLoop, Response
from agent.presentation.numbers import TimeUnit, duration, figure
from agent.presentation.predictions import PredictedCase
from agent.presentation.units import EngineeringUnits, with_unit
from agent.report.data import ReportData
from agent.report.goal_marks import GoalMarks, LambdaMark, goal_marks_of
from agent.report.plots.canvas import (
    INK,
    LIMIT,
    NEW,
    OLD,
    RED,
    axis_label,
    canvas,
    legend_below,
    svg_of,
)

# However slow the old response is, the new one keeps this share of the plot.
_MIN_SHARE = 0.25
_LEAD_IN, _PAST_SETTLING, _VISIBLE_OVERSHOOT = 0.03, 1.6, 0.005
_BEHIND_THE_FILTER: dict[str, Any] = {"linewidth": 1.3, "linestyle": (0, (1, 1.2))}
_AS_A_VESSEL: dict[str, Any] = {"linewidth": 0.7}
_AFTER_ONE_TIME_CONSTANT = 1 - 1 / math.e


@dataclass(frozen=True)
class _Column:
    title: str
    step: Callable[[ClosedLoop, float], Response]
    size: float
    horizon_s: float

    @property
    def unit(self) -> TimeUnit:
        return TimeUnit.suiting(self.horizon_s)


def response_plot(cases: list[PredictedCase], report_data: ReportData) -> str | None:
    if not (stable := [case for case in cases if case.setpoint]):
        return None
    marks, units = goal_marks_of(report_data), report_data.units
    columns = _columns(stable, marks, units)
    with canvas(3.0) as page:
        grid = page.subplots(2, 2, sharex="col", height_ratios=(1.7, 1))
        for column, top, bottom, level in zip(columns, *grid, (1.0, 0.0), strict=True):
            for case in stable:
                _draw(top, bottom, case, column, report_data)
            top.axhline(level, color=INK, linewidth=0.6, zorder=1)
            top.set_title(column.title)
            bottom.set_xlabel(f"Time, {column.unit.name}")
        if marks.vessel and stable[-1].is_new:
            _draw_as_a_vessel(grid[0, 1], replace(stable[-1].loop, plant=marks.vessel), columns[1])
        _mark_the_goal(grid[0, 0], grid[0, 1], columns, marks, units)
        is_a_level = marks.goal.max_flow_change is not None
        grid[0, 0].set_ylabel(axis_label("Level" if is_a_level else "PV", units.pv))
        grid[1, 0].set_ylabel(axis_label("Output", units.op))
        page.align_ylabels()
        legend_below(page, *grid[0])
        return svg_of(page, "responses")


def _columns(
    cases: list[PredictedCase], marks: GoalMarks, units: EngineeringUnits
) -> tuple[_Column, _Column]:
    load, size = "Load step", 1.0
    if marks.goal.max_flow_change:
        load, size = "Flow change", marks.goal.max_flow_change
    min_s = _PAST_SETTLING * marks.lambda_mark.at_s if marks.lambda_mark else 0.0
    return (
        _Column(
            f"Setpoint step of {with_unit('1', units.pv)}",
            ClosedLoop.setpoint_step,
            1.0,
            max(_horizon_s([case.setpoint for case in cases if case.setpoint]), min_s),
        ),
        _Column(
            f"{load} of {with_unit(figure(size), units.op)}",
            ClosedLoop.load_step,
            size,
            max(_horizon_s([case.load for case in cases if case.load]), min_s),
        ),
    )


def _horizon_s(responses: list[Response]) -> float:
    """Returns a time that shows the last response whole, and as much of the others as fits."""
    times_s = [_PAST_SETTLING * _last_event_s(each) for each in responses]
    return min(max(times_s), times_s[-1] / _MIN_SHARE)


def _last_event_s(response: Response) -> float:
    """Returns the settling time, or that of a peak which is within the band and comes later."""
    has_a_peak = response.overshoot > _VISIBLE_OVERSHOOT
    peak_s = float(response.time_s[response.pv.argmax()]) if has_a_peak else 0.0
    return max(response.settling_s or float(response.time_s[-1]), peak_s)


def _draw(
    top: Axes, bottom: Axes, case: PredictedCase, column: _Column, report_data: ReportData
) -> None:
    def curve(values: Array) -> Array:
        return np.append(0.0, column.size * values)

    response, style = column.step(case.loop, column.horizon_s), NEW if case.is_new else OLD
    time = np.append(-_LEAD_IN * response.time_s[-1], response.time_s) / column.unit.size_s
    top.plot(time, curve(response.pv), label=f"{case.name} settings", **style)
    bottom.plot(time, curve(report_data.action_sign * response.op), **style)
    if filter_s := report_data.loop.pv_filter_s if report_data.loop else 0.0:
        process = column.step(replace(case.loop, pv_filter_s=filter_s), column.horizon_s)
        label = f"{case.name}, behind the PV filter"
        top.plot(time, curve(process.pv), label=label, **style | _BEHIND_THE_FILTER)


def _draw_as_a_vessel(axes: Axes, loop: ClosedLoop, column: _Column) -> None:
    response = loop.load_step(column.horizon_s)
    time, label = response.time_s / column.unit.size_s, "New, if the level integrates"
    axes.plot(time, column.size * response.pv, label=label, **NEW | _AS_A_VESSEL)


def _mark_the_goal(
    setpoint: Axes,
    load: Axes,
    columns: tuple[_Column, _Column],
    marks: GoalMarks,
    units: EngineeringUnits,
) -> None:
    goal = marks.goal
    if goal.max_overshoot is not None:
        label = f"Overshoot bound, {goal.max_overshoot:g} %"
        setpoint.axhline(1 + goal.max_overshoot / 100, label=label, **LIMIT)
    if goal.max_deviation:
        label = f"Allowed deviation, {with_unit(figure(goal.max_deviation), units.pv)}"
        load.axhline(goal.max_deviation, label=label, **LIMIT)
    if (mark := marks.lambda_mark) and mark.is_an_arrest_time:
        _mark_lambda(load, mark, columns[1].unit)
    elif mark:
        _mark_lambda(setpoint, mark, columns[0].unit)


def _mark_lambda(axes: Axes, mark: LambdaMark, unit: TimeUnit) -> None:
    at, name = mark.at_s / unit.size_s, "Arrest time" if mark.is_an_arrest_time else "Lambda"
    axes.axvline(at, label=f"{name} asked for, {duration(mark.lambda_s)}", **LIMIT)
    if not mark.is_an_arrest_time:
        axes.plot(at, _AFTER_ONE_TIME_CONSTANT, "o", ms=5, mfc="none", mec=RED, zorder=5)
        axes.annotate(
            "63 %", (at, _AFTER_ONE_TIME_CONSTANT), (5, -7), textcoords="offset points", color=RED
        )
