"""The sections on what was measured: the trend, and the model against it."""

import base64
import re
from dataclasses import dataclass

import numpy as np

from agent.presentation.formula import Formula, formula_of
from agent.presentation.measured import described
from agent.presentation.numbers import TimeUnit, figure, percent, seconds
from agent.presentation.table import Table
from agent.report.data import ReportData
from agent.report.plots.model import MOST_PANELS, Overlay, model_plot, overlays_of
from agent.report.plots.trend import trend_plot, was_stopped
from agent.report.steps import steps_of, steps_table
from agent.report.verdict import span
from agent.trends.export import csv_text
from agent.trends.trend import Trend

MOST_SAMPLES_IN_THE_PAGE = 10_000
# What is left over must pass both: a share of PV's movement, and a multiple of the noise.
_TELLING_MISFIT, _TELLING_NOISES = 0.03, 2.0


@dataclass(frozen=True)
class TrendSection:
    svg: str
    caption: str
    steps: Table | None
    csv_base64: str | None


@dataclass(frozen=True)
class ModelSection:
    formula: Formula | None
    svg: str | None
    caption: str = ""
    doubt: str = ""
    """For the first page, if the model lies badly on the data."""


def time_unit_of(report_data: ReportData) -> TimeUnit:
    last_phase_s = report_data.phases[-1][0] if report_data.phases else 0.0
    return TimeUnit.suiting(
        float(report_data.trend.time_s[-1]) if report_data.trend else last_phase_s
    )


def trend_section(report_data: ReportData) -> TrendSection | None:
    trend, unit = report_data.trend, time_unit_of(report_data)
    if trend is None or len(trend.time_s) < 2:
        return None
    steps = steps_of(trend, report_data.phases, report_data.result.noise_sd or 0.0)
    return TrendSection(
        trend_plot(report_data, trend, steps, unit),
        _trend_caption(report_data, trend),
        steps_table(steps, unit),
        _csv_base64(report_data, trend),
    )


def _trend_caption(report_data: ReportData, trend: Trend) -> str:
    result, loop = report_data.result, report_data.loop
    parts = [f"{len(trend.time_s):,} samples"]
    parts[0] += f" of run {result.source_run}." if result.source_run else "."
    parts += ["The numbers above are the phases."] * bool(report_data.phases)
    if report_data.is_analysis:
        return " ".join(parts)
    if loop:
        parts.append(f"Limits: PV {span(loop.limits.pv)}, output {span(loop.limits.op)}.")
    if was_stopped(report_data):
        parts.append("The trend ends with the last sample that was accepted before the stop.")
    elif report_data.changes or result.source_run:
        parts.append("The trend ends with the test; the restore and any apply come after it.")
    return " ".join(parts)


def _csv_base64(report_data: ReportData, trend: Trend) -> str | None:
    if len(trend.time_s) > MOST_SAMPLES_IN_THE_PAGE:
        return None
    return base64.b64encode(csv_text(trend, report_data.phases).encode(errors="replace")).decode()


def model_section(report_data: ReportData) -> ModelSection | None:
    model, trend = report_data.result.model, report_data.trend
    overlays = overlays_of(trend, report_data.fitted) if trend else []
    if not (model or overlays):
        return None
    formula = formula_of(model, report_data.action_sign) if model else None
    if not overlays:
        return ModelSection(formula, None)
    svg = model_plot(overlays, time_unit_of(report_data), is_trusted=model is not None)
    rms = float(np.sqrt(np.mean(np.concatenate([each.left_over for each in overlays]) ** 2)))
    moved = max(float(np.ptp(each.measured)) for each in overlays)
    caption = _model_caption(report_data, overlays, rms, moved)
    return ModelSection(formula, svg, caption, _doubt(report_data, rms, moved))


def _doubt(report_data: ReportData, rms: float, moved: float) -> str:
    noise_sd = report_data.result.noise_sd or 0.0
    if not moved or rms < max(_TELLING_MISFIT * moved, _TELLING_NOISES * noise_sd):
        return ""
    return (
        f"The model misses the data by {percent(rms / moved)} of PV's movement, so take the "
        "predictions as rough."
    )


def _model_caption(
    report_data: ReportData, overlays: list[Overlay], rms: float, moved: float
) -> str:
    told = f"What is left over has an RMS of {figure(rms, 2)}"
    told += f", {percent(rms / moved, 1)} of PV's movement" if moved else ""
    if noise_sd := report_data.result.noise_sd:
        told += f"; the noise alone is {figure(noise_sd, 2)}"
    shown = f"The {MOST_PANELS} longest of {len(overlays)} stretches are shown."
    parts = report_data.how_fitted, f"{told}.", shown * (len(overlays) > MOST_PANELS)
    return " ".join(filter(None, parts))


def findings_of(report_data: ReportData) -> list[str]:
    features = report_data.result.features
    words = described(features) if features else ""
    return re.sub(r"[\d.]+e\+\d+", lambda number: figure(float(number[0])), words).splitlines()


def check_step_of(report_data: ReportData) -> str | None:
    if (check := report_data.result.verification) is None:
        return None
    settled = "had not settled"
    if check.settling_s is not None:
        settled = f"settled in {seconds(check.settling_s)}"
    return (
        f"a setpoint step of {check.step:+.3g} under the new settings overshot by "
        f"{percent(check.overshoot)} and {settled}."
    )
