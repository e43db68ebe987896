"""Builds the sections on what was measured: the trend, and the model against it."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.core.reasons import Outcome
from agent.presentation.model import Formula, formula_of
from agent.presentation.numbers import TimeUnit, figure, percent, span
from agent.presentation.table import Table
from agent.presentation.units import with_unit
from agent.report.data import ReportData
from agent.report.plots.model import MAX_PANELS, Overlay, model_plot, overlays_of
from agent.report.plots.trend import TrendView, trend_plot
from agent.report.steps import steps_of, steps_table
from agent.trends.export import csv_text
from agent.trends.trend import Trend

MAX_EMBEDDED_SAMPLES = 10_000
# A fit is poor if its RMS residual is over both a share of PV's movement and a multiple of noise.
_POOR_FIT_SHARE, _POOR_FIT_NOISE_RATIO = 0.03, 2.0


@dataclass(frozen=True)
class TrendSection:
    """Holds the trend's plot, its setpoint steps, and its samples for download."""

    svg: str
    caption: str
    steps: Table | None
    csv_base64: str | None


@dataclass(frozen=True)
class ModelSection:
    """Holds the model's formula, if it is trusted, and its plot over the data."""

    formula: Formula | None
    svg: str | None
    caption: str = ""
    poor_fit: str = ""
    """A warning for the first page."""


def time_unit_of(report_data: ReportData) -> TimeUnit:
    last_phase_s = report_data.phases[-1][0] if report_data.phases else 0.0
    return TimeUnit.suiting(
        float(report_data.trend.time_s[-1]) if report_data.trend else last_phase_s
    )


def trend_section(report_data: ReportData) -> TrendSection | None:
    trend, unit = report_data.trend, time_unit_of(report_data)
    if trend is None or len(trend.time_s) < 2:
        return None
    steps = steps_of(trend, report_data.phases, _noise_sd(report_data))
    phases, is_a_recording = report_data.phases, report_data.is_analysis
    view = TrendView(
        trend, phases, report_data.loop, steps, _was_stopped(report_data), is_a_recording
    )
    return TrendSection(
        trend_plot(view, unit, "trend"),
        _trend_caption(report_data, trend),
        steps_table(steps, unit, report_data.units.pv),
        csv_base64(trend, phases),
    )


def _was_stopped(report_data: ReportData) -> bool:
    result = report_data.result
    has_failed = result.outcome in (Outcome.REFUSED, Outcome.ABORTED, Outcome.RESTORE_FAILED)
    return has_failed and not report_data.is_analysis and not (result.features or result.valve)


def _noise_sd(report_data: ReportData) -> float:
    measurement = report_data.result.measurement
    return (measurement and measurement.noise_sd) or 0.0


def _trend_caption(report_data: ReportData, trend: Trend) -> str:
    result, loop = report_data.result, report_data.loop
    parts = [f"{len(trend.time_s):,} samples"]
    parts[0] += f" of run {result.source_run}." if result.source_run else "."
    parts += ["The numbers above are the phases."] * bool(report_data.phases)
    if report_data.is_analysis:
        return " ".join(parts)
    if loop:
        pv_limits = span(loop.limits.pv, loop.units)
        parts.append(
            f"Limits: PV {pv_limits}, output {span(loop.limits.op, report_data.units.op)}."
        )
    if _was_stopped(report_data):
        parts.append("The trend ends with the last sample that was accepted before the stop.")
    elif report_data.changes or result.source_run:
        parts.append("The trend ends with the test; the restore comes after it.")
    return " ".join(parts)


def csv_base64(trend: Trend, phases: Sequence[tuple[float, str]]) -> str | None:
    """Returns the samples for a link in the page, or None if they are too many."""
    if len(trend.time_s) > MAX_EMBEDDED_SAMPLES:
        return None
    return base64.b64encode(csv_text(trend, phases).encode(errors="replace")).decode()


def model_section(report_data: ReportData) -> ModelSection | None:
    model, trend = report_data.result.model, report_data.trend
    overlays = overlays_of(trend, report_data.fitted) if trend else []
    if not (model or overlays):
        return None
    formula = formula_of(model, report_data.action_sign) if model else None
    if not overlays:
        return ModelSection(formula, None)
    unit, pv_unit = time_unit_of(report_data), report_data.units.pv
    svg = model_plot(overlays, unit, pv_unit, is_trusted=model is not None)
    rms = float(np.sqrt(np.mean(np.concatenate([each.residual for each in overlays]) ** 2)))
    moved = max(float(np.ptp(each.measured)) for each in overlays)
    caption = _model_caption(report_data, overlays, rms, moved)
    return ModelSection(formula, svg, caption, _poor_fit(report_data, rms, moved))


def _poor_fit(report_data: ReportData, rms: float, moved: float) -> str:
    noise_sd = _noise_sd(report_data)
    if not moved or rms < max(_POOR_FIT_SHARE * moved, _POOR_FIT_NOISE_RATIO * noise_sd):
        return ""
    return (
        f"The fit is poor: its residual is {percent(rms / moved)} of PV's movement, so take the "
        "predictions as rough."
    )


def _model_caption(
    report_data: ReportData, overlays: list[Overlay], rms: float, moved: float
) -> str:
    unit = report_data.units.pv
    told = f"The residual has an RMS of {with_unit(figure(rms, 2), unit)}"
    told += f", {percent(rms / moved, 1)} of PV's movement" if moved else ""
    if noise_sd := _noise_sd(report_data):
        told += f"; the noise alone is {with_unit(figure(noise_sd, 2), unit)}"
    shown = f"The {MAX_PANELS} longest of {len(overlays)} segments are shown."
    parts = report_data.how_fitted, f"{told}.", shown * (len(overlays) > MAX_PANELS)
    return " ".join(filter(None, parts))
