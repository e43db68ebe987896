"""Lays a stored run's model over its samples."""

from dataclasses import replace

from agent.core.features import (
    AnyFeatures,
    ModelFeatures,
    RelayFeatures,
    ValveFault,
    ValveFaultKind,
)
from agent.identification.replay import Allowances, replay
from agent.report.data import Fitted, ReportData

_LEAST_SAMPLES = 10


def with_the_model_replayed(report_data: ReportData) -> ReportData:
    model, trend, loop = report_data.result.model, report_data.trend, report_data.loop
    if not (model and trend and loop) or len(trend.time_s) < _LEAST_SAMPLES:
        return report_data
    allowances = _allowances(report_data.result.features)
    found = replay(model, trend.time_s, loop.action_sign * trend.op, trend.pv, allowances)
    told = (
        "The model is driven by the recorded output over the whole test, allowing for "
        f"{_in_words(replace(allowances, load=found.has_a_load))}."
    )
    if found.is_held_by_the_data:
        told += " It is unstable and would run away alone, so the measured PV keeps it on course."
    return replace(report_data, fitted=[Fitted(trend.time_s, found.pv)], how_fitted=told)


def _allowances(features: AnyFeatures | None) -> Allowances:
    if isinstance(features, RelayFeatures):
        return Allowances(asymmetry=features.asymmetry)
    if not isinstance(features, ModelFeatures):
        return Allowances()
    bands = {ValveFaultKind.BACKLASH: features.backlash, ValveFaultKind.STICTION: features.stiction}
    valve = next((ValveFault(trouble, band) for trouble, band in bands.items() if band), None)
    return Allowances(features.load is not None, valve, features.asymmetry or 1.0)


def _in_words(allowances: Allowances) -> str:
    parts = ["its state at the start", "an offset", "a drift"]
    parts += ["one step of the load"] * allowances.load
    parts += [f"the valve's {allowances.valve.trouble}"] if allowances.valve else []
    parts += ["a gain that differs up and down"] * (allowances.asymmetry != 1)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"
