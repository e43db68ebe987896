"""The sections on what was measured: the trend, and the model against it."""

import base64
import re
from dataclasses import dataclass

import numpy as np

from agent.report.dossier import Dossier
from agent.report.formula import Formula, formula_of
from agent.report.measured import described
from agent.report.numbers import TimeUnit, figure, percent, seconds
from agent.report.plots.model import MOST_PANELS, Overlay, model_plot, overlays_of
from agent.report.plots.trend import trend_plot, was_stopped
from agent.report.steps import steps_of, steps_table
from agent.report.table import Table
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


def time_unit_of(dossier: Dossier) -> TimeUnit:
    last_phase_s = dossier.phases[-1][0] if dossier.phases else 0.0
    return TimeUnit.suiting(float(dossier.trend.time_s[-1]) if dossier.trend else last_phase_s)


def trend_section(dossier: Dossier) -> TrendSection | None:
    trend, unit = dossier.trend, time_unit_of(dossier)
    if trend is None or len(trend.time_s) < 2:
        return None
    steps = steps_of(trend, dossier.phases, dossier.result.noise_sd or 0.0)
    return TrendSection(
        trend_plot(dossier, trend, steps, unit),
        _trend_caption(dossier, trend),
        steps_table(steps, unit),
        _csv_base64(dossier, trend),
    )


def _trend_caption(dossier: Dossier, trend: Trend) -> str:
    result, loop = dossier.result, dossier.loop
    parts = [f"{len(trend.time_s):,} samples"]
    parts[0] += f" of run {result.source_run}." if result.source_run else "."
    parts += ["The numbers above are the phases."] * bool(dossier.phases)
    if dossier.is_analysis:
        return " ".join(parts)
    if loop:
        parts.append(f"Limits: PV {span(loop.limits.pv)}, output {span(loop.limits.op)}.")
    if was_stopped(dossier):
        parts.append("The trend ends with the last sample that was accepted before the stop.")
    elif dossier.changes or result.source_run:
        parts.append("The trend ends with the test; the restore and any apply come after it.")
    return " ".join(parts)


def _csv_base64(dossier: Dossier, trend: Trend) -> str | None:
    if len(trend.time_s) > MOST_SAMPLES_IN_THE_PAGE:
        return None
    return base64.b64encode(csv_text(trend, dossier.phases).encode(errors="replace")).decode()


def model_section(dossier: Dossier) -> ModelSection | None:
    model, trend = dossier.result.model, dossier.trend
    overlays = overlays_of(trend, dossier.fitted) if trend else []
    if not (model or overlays):
        return None
    formula = formula_of(model, dossier.action_sign) if model else None
    if not overlays:
        return ModelSection(formula, None)
    svg = model_plot(overlays, time_unit_of(dossier), is_trusted=model is not None)
    rms = float(np.sqrt(np.mean(np.concatenate([each.left_over for each in overlays]) ** 2)))
    moved = max(float(np.ptp(each.measured)) for each in overlays)
    caption = _model_caption(dossier, overlays, rms, moved)
    return ModelSection(formula, svg, caption, _doubt(dossier, rms, moved))


def _doubt(dossier: Dossier, rms: float, moved: float) -> str:
    noise_sd = dossier.result.noise_sd or 0.0
    if not moved or rms < max(_TELLING_MISFIT * moved, _TELLING_NOISES * noise_sd):
        return ""
    return (
        f"The model misses the data by {percent(rms / moved)} of PV's movement, so take the "
        "predictions as rough."
    )


def _model_caption(dossier: Dossier, overlays: list[Overlay], rms: float, moved: float) -> str:
    told = f"What is left over has an RMS of {figure(rms, 2)}"
    told += f", {percent(rms / moved, 1)} of PV's movement" if moved else ""
    if noise_sd := dossier.result.noise_sd:
        told += f"; the noise alone is {figure(noise_sd, 2)}"
    shown = f"The {MOST_PANELS} longest of {len(overlays)} stretches are shown."
    parts = dossier.how_fitted, f"{told}.", shown * (len(overlays) > MOST_PANELS)
    return " ".join(filter(None, parts))


def findings_of(dossier: Dossier) -> list[str]:
    features = dossier.result.features
    words = described(features) if features else ""
    return re.sub(r"[\d.]+e\+\d+", lambda number: figure(float(number[0])), words).splitlines()


def check_step_of(dossier: Dossier) -> str | None:
    if (check := dossier.result.verification) is None:
        return None
    settled = "had not settled"
    if check.settling_s is not None:
        settled = f"settled in {seconds(check.settling_s)}"
    return (
        f"a setpoint step of {check.step:+.3g} under the new settings overshot by "
        f"{percent(check.overshoot)} and {settled}."
    )
