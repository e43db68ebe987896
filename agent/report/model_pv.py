"""Gives a test's report the model's PV: the fit that the run kept, or else a plain simulation."""

from dataclasses import replace

import numpy as np

from agent.core.features import AnyFeatures, ModelFeatures
from agent.core.findings import FittedPv
from agent.lti.arrays import Array
from agent.lti.model import Model
from agent.lti.time_response import held_input_response
from agent.report.data import Fitted, ReportData

_MIN_SAMPLES = 10
_MAX_POINTS, _POINTS_PER_SAMPLE = 20_000, 4
# A pole that grows by less than e to this power over the whole test can be simulated as it is.
_MAX_GROWTH = 3.0
_KEPT = "The model is driven by the recorded output, with the slow disturbance that the fit found."
_SIMULATED = (
    "This run did not keep its fit, so the model is driven by the recorded output, allowing only "
    "for an offset and a drift."
)


def with_model_pv(report_data: ReportData, kept: FittedPv | None) -> ReportData:
    """Returns the data with the model's PV, or with the reason why there is none."""
    model, trend, loop = report_data.result.model, report_data.trend, report_data.loop
    if kept:
        fitted = Fitted(np.array(kept.time_s), np.array(kept.pv))
        return replace(report_data, fitted=[fitted], how_fitted=_KEPT)
    if not (model and trend and loop) or len(trend.time_s) < _MIN_SAMPLES:
        return report_data
    if why_not := _why_not_simulated(model, report_data.result.features, trend.time_s):
        told = f"It is not laid over the data: this run did not keep its fit, and {why_not}."
        return replace(report_data, why_not_fitted=told)
    pv = simulated_pv(model, trend.time_s, loop.action_sign * trend.op, trend.pv)
    return replace(report_data, fitted=[Fitted(trend.time_s, pv)], how_fitted=_SIMULATED)


def simulated_pv(model: Model, time_s: Array, op: Array, pv: Array) -> Array:
    """Returns the model's response to `op`, with the offsets and the drift that best match `pv`.

    `op` rises with PV, and is held from each sample to the next.
    """
    points = min(_POINTS_PER_SAMPLE * len(time_s), _MAX_POINTS)
    grid_s = np.linspace(time_s[0], time_s[-1], points)
    response, to_an_offset = (
        np.interp(time_s, grid_s, held_input_response(model, time_s, held, grid_s))
        for held in (op - op[0], np.ones_like(op))
    )
    drift = (time_s - time_s[0]) / np.ptp(time_s)
    terms = np.column_stack([np.ones_like(op), drift, to_an_offset])
    return np.asarray(response + terms @ np.linalg.lstsq(terms, pv - response)[0])


def _why_not_simulated(model: Model, features: AnyFeatures | None, time_s: Array) -> str | None:
    if np.any(np.roots(model.den).real * np.ptp(time_s) > _MAX_GROWTH):
        return "the model is unstable, so alone it would run away"
    if isinstance(features, ModelFeatures):
        if features.load is not None:
            return "the model alone would miss the load step that the test found"
        if features.backlash or features.stiction or features.asymmetry:
            return "the model alone would miss the nonlinearity that the test found"
    return None
