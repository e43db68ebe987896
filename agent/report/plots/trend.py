"""Plots PV, setpoint and output over time, with the phases, the limits and each step's peak."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes

from agent.presentation.numbers import TimeUnit
from agent.presentation.units import EngineeringUnits, with_unit
from agent.report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    LIMIT,
    PALE,
    RED,
    SETPOINT,
    axis_label,
    canvas,
    legend_below,
    svg_of,
    thinned,
)
from agent.report.steps import Step
from agent.site.schema import Loop
from agent.trends.trend import Trend

# As shares of the plot's width and height.
_NUMBER_WIDTH, _NEAR = 0.022, 0.6
_MAX_PHASES = 200
_HEIGHT_IN, _LIMIT_LABEL_IN = 3.0, 0.2


@dataclass(frozen=True)
class TrendView:
    """Holds a trend, with what is to be marked on it."""

    trend: Trend
    phases: Sequence[tuple[float, str]]
    loop: Loop | None
    steps: Sequence[Step] = ()
    was_stopped: bool = False
    is_a_recording: bool = False
    """No limits were in force, and its first phase is a segment that was fitted."""


def trend_plot(view: TrendView, unit: TimeUnit, name: str) -> str:
    trend, units = view.trend, EngineeringUnits.of(view.loop)
    with canvas(_HEIGHT_IN) as figure:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        time = trend.time_s / unit.size_s
        top.plot(*thinned(time, trend.pv), color=BLUE, linewidth=0.9, label="PV", zorder=3)
        if trend.sp is not None:
            top.plot(*thinned(time, trend.sp), label="Setpoint", zorder=4, **SETPOINT)
        bottom.plot(*thinned(time, trend.op), color=INK, linewidth=0.7, drawstyle="steps-post")
        _mark_swings(top, view.steps, unit)
        if view.loop and not view.is_a_recording:
            _mark_limits(top, view.loop.limits.pv, units.pv)
            _mark_limits(bottom, view.loop.limits.op, units.op)
        top.set_xlim(time[0], time[-1])
        if view.was_stopped:
            _mark_the_stop(top, bottom, float(time[0]), float(time[-1]))
        starts = [at_s / unit.size_s for at_s, _ in view.phases]
        _mark_phases(top, bottom, starts[:_MAX_PHASES], float(time[-1]), view.is_a_recording)
        top.set(ylabel=axis_label("PV", units.pv))
        bottom.set(ylabel=axis_label("Output", units.op), xlabel=f"Time, {unit.name}")
        figure.align_ylabels()
        legend_below(figure, top, bottom)
        return svg_of(figure, name)


def _mark_swings(axes: Axes, steps: Sequence[Step], unit: TimeUnit) -> None:
    marks = {
        "Peak": ("o", INK, [step.peak for step in steps]),
        "Undershoot": ("s", "white", [step.undershoot for step in steps if step.undershoot]),
    }
    for label, (marker, fill, points) in marks.items():
        if points:
            times, values = [each.time_s / unit.size_s for each in points], [p.pv for p in points]
            axes.plot(times, values, marker, ms=5, mfc=fill, mec=INK, label=label, zorder=5)


def _mark_limits(axes: Axes, limits: tuple[float, float], unit: str) -> None:
    """Draws the limits. A distant one would flatten the curves, so it is only named at the edge."""
    low, high = axes.get_ylim()
    reach = _NEAR * (high - low)
    axes.set_ymargin(_LIMIT_LABEL_IN / (axes.get_position().height * _HEIGHT_IN))
    for limit, height, arrow in zip(
        limits, (0.0, 1.0), "\N{DOWNWARDS ARROW}\N{UPWARDS ARROW}", strict=True
    ):
        if low - reach < limit < high + reach:
            axes.axhline(limit, label="Limit", **LIMIT)
        else:
            side = "top" if height else "bottom"
            words = with_unit(f"{arrow} limit {limit:g}", unit)
            axes.text(0.005, height, words, transform=axes.transAxes, va=side, color=RED, size=7)
    axes.autoscale(axis="y")


def _mark_the_stop(top: Axes, bottom: Axes, start: float, end: float) -> None:
    top.set_xlim(start, end + 0.03 * (end - start))
    for axes in (top, bottom):
        axes.axvline(end, color=RED, linewidth=1.8, label="Stopped")


def _mark_phases(
    top: Axes, bottom: Axes, starts: Sequence[float], end: float, shades_the_first: bool
) -> None:
    low, high = top.get_xlim()
    free_from = -float("inf")
    for number, (start, until) in enumerate(zip(starts, [*starts[1:], end], strict=False), 1):
        if number % 2 == shades_the_first:
            for axes in (top, bottom):
                axes.axvspan(start, until, color=PALE, linewidth=0, zorder=0)
        middle = (max(start, low) + min(until, high)) / 2
        if free_from <= middle <= high:
            place = top.get_xaxis_transform()
            top.text(middle, 1.02, str(number), transform=place, ha="center", color=GREY, size=7.5)
            free_from = middle + _NUMBER_WIDTH * (high - low)
