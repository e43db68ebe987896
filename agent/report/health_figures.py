"""Chooses and draws the figures of a health report, while each loop's samples are at hand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from agent.monitoring.findings import FindingKind, LoopHealth, SharedOscillation
from agent.monitoring.recording import LoopRecording
from agent.presentation.units import labelled
from agent.report.health_svg import (
    WIDTH,
    ClockFace,
    Shading,
    TrendLine,
    TrendPanel,
    pv_against_op_svg,
    trend_svg,
)

MAX_TOGETHER = 12
"""So many loops of a shared oscillation are drawn, which fills a page."""

_PERIODS_SHOWN = 6
_SQUARE = 600
_HOUR_S = 3600.0
_Span = tuple[float, float]


@dataclass(frozen=True)
class CloseUp:
    """Holds the trend of a short stretch."""

    span_s: _Span
    svg: Markup
    pv_against_op: Markup | None


@dataclass(frozen=True)
class LoopFigures:
    """Holds the drawings of one loop."""

    span_s: _Span
    whole: Markup
    legend: str
    close_ups: Sequence[CloseUp]
    recording: LoopRecording | None
    """Kept only if it can be one of a shared oscillation."""


def figures_of(
    recording: LoopRecording, health: LoopHealth, clock: ClockFace
) -> LoopFigures | None:
    """Draws the whole recording, and the stretches that show its findings."""
    time_s, mode = recording.time_s, recording.in_normal_mode
    if len(time_s) < 2:
        return None
    span_s = float(time_s[0]), float(time_s[-1])
    marked = {
        "Amber: out of its normal mode.": Shading("manual", time_s, ~mode)
        if mode is not None
        else None,
        "Red: bad or missing data.": Shading(
            "bad", time_s, ~np.isfinite(recording.pv + recording.op)
        ),
    }
    shadings = {text: each for text, each in marked.items() if each and each.is_so.any()}
    legend = ["The dashed line is the setpoint."] * (recording.sp is not None) + list(shadings)
    close_ups = [
        _close_up(recording, shown_s, clock, list(shadings.values()), is_of_a_valve)
        for shown_s, is_of_a_valve in _stretches(health, span_s).items()
    ]
    whole = trend_svg(_panels(recording), span_s, clock, list(shadings.values()))
    return LoopFigures(
        span_s, whole, " ".join(legend), close_ups, recording if health.cycle else None
    )


def together(
    oscillation: SharedOscillation, figures: Mapping[str, LoopFigures], clock: ClockFace
) -> list[Markup]:
    """Draws the PVs of a group's loops and, to go beside them, their outputs."""
    shown = [figures[name] for name in oscillation.loops[:MAX_TOGETHER] if name in figures]
    recordings = [each.recording for each in shown if each.recording]
    if not recordings:
        return []
    length_s = _PERIODS_SHOWN * oscillation.period_s

    def covered_s(start_s: float) -> float:
        ends = (each.span_s for each in shown)
        return round(sum(max(min(b, start_s + length_s) - max(a, start_s), 0) for a, b in ends))

    # Of the stretches that all of them have, the one that shows the source's fault comes first.
    starts_s = [each.span_s[0] for loop in shown for each in loop.close_ups]
    start_s = max((*starts_s, *(each.span_s[0] for each in shown)), key=covered_s)
    span_s = start_s, min(start_s + length_s, max(each.span_s[1] for each in shown))
    pvs, ops = [], []
    for each in recordings:
        is_source = each.name == oscillation.likely_source
        pv = TrendLine("source" if is_source else "pv", each.time_s, each.pv)
        pvs.append(TrendPanel(f"{each.name}: PV", [pv], 110))
        ops.append(TrendPanel("Output", [TrendLine("op", each.time_s, each.op)], 110))
    return [trend_svg(panels, span_s, clock, width=WIDTH // 2) for panels in (pvs, ops)]


def hourly_svg(
    hours: Sequence[tuple[float, Mapping[str, float]]], units: str, clock: ClockFace
) -> Markup | None:
    """Draws how the spread and the output's travel went from hour to hour."""
    if len(hours) < 2:
        return None
    time_s = np.array([start_s + _HOUR_S / 2 for start_s, _ in hours])

    def line(style: str, key: str) -> list[TrendLine]:
        return [TrendLine(style, time_s, np.array([each.get(key, np.nan) for _, each in hours]))]

    has_sp = any("error_sd" in metrics for _, metrics in hours)
    title, key = ("the error", "error_sd") if has_sp else ("PV", "pv_sd")
    panels = [
        TrendPanel(labelled(f"Standard deviation of {title}", units), line("pv", key), 110),
        TrendPanel("Output travel", line("op", "op_travel_per_h"), 110),
    ]
    return trend_svg(panels, (hours[0][0], hours[-1][0] + _HOUR_S), clock)


def _panels(recording: LoopRecording) -> list[TrendPanel]:
    time_s = recording.time_s
    sp = [] if recording.sp is None else [TrendLine("sp", time_s, recording.sp)]
    title = labelled("PV", recording.facts.units)
    return [
        TrendPanel(title, [TrendLine("pv", time_s, recording.pv), *sp], 270),
        TrendPanel("Output", [TrendLine("op", time_s, recording.op)], 190),
    ]


def _stretches(health: LoopHealth, whole_s: _Span) -> dict[_Span, bool]:
    """Returns the worst two findings' stretches, each with whether stiction is suspected in it."""
    stretches: dict[_Span, bool] = {}
    for finding in health.findings:
        shown_s, is_of_a_valve = finding.shown_s, finding.kind is FindingKind.STICTION
        start_s, end_s = shown_s or whole_s
        span_s = max(start_s, whole_s[0]), min(end_s, whole_s[1])
        is_closer = 0 < span_s[1] - span_s[0] < 0.8 * (whole_s[1] - whole_s[0])
        if span_s[0] < span_s[1] and (is_of_a_valve or (is_closer and len(stretches) < 2)):
            stretches[span_s] = stretches.get(span_s, False) or is_of_a_valve
    return stretches


def _close_up(
    recording: LoopRecording,
    span_s: _Span,
    clock: ClockFace,
    shadings: list[Shading],
    is_of_a_valve: bool,
) -> CloseUp:
    width = WIDTH - _SQUARE if is_of_a_valve else WIDTH
    svg = trend_svg(_panels(recording), span_s, clock, shadings, width)
    if not is_of_a_valve:
        return CloseUp(span_s, svg, None)
    rows = (recording.time_s >= span_s[0]) & (recording.time_s <= span_s[1])
    op, pv = recording.op[rows], recording.pv[rows]
    return CloseUp(span_s, svg, pv_against_op_svg(op, pv, "PV against output", _SQUARE, 594))
