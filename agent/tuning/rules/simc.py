"""Implements the SIMC rules, and the half rule that reduces a model to FOPDT or SOPDT.

Source: Skogestad (2003). The closed-loop time constant tau_c is the dead time, as he recommends,
but never so short that the loop would be faster than the test has shown the plant.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.core.features import (
    AnyFeatures,
    Features,
    KappaFeatures,
    PdFeatures,
    RelayFeatures,
)
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Controller, Request
from agent.lti.model import Model
from agent.lti.settings import Settings, from_series
from agent.tuning.rules.base import RuleResult
from agent.tuning.rules.overshoot import rough_model

# An integrator is a time constant so long that only the ratio of the gain to it counts.
_INTEGRATOR_S = 1e15
_LEAD_ITERATIONS = 4
_MAX_NEIGHBOUR_RATIO = 1.6
# A second time constant under this share of the dead time is not worth derivative action.
MIN_SECOND_LAG_PER_DELAY = 0.2


@dataclass(frozen=True)
class ReducedModel:
    """Holds the FOPDT or SOPDT model `gain exp(-delay s) / ((lag s + 1) (second_lag s + 1))`."""

    gain: float
    lag_s: float
    delay_s: float
    second_lag_s: float = 0.0


def simc_rule(features: AnyFeatures, model: Model | None, request: Request) -> RuleResult:
    """Returns the settings for the fitted model, or without one for the features' own model."""
    model = model or _model_from(features)
    if model is None:
        raise Stop(
            Reason.WRONG_RULE,
            "SIMC needs a model, and none fits this run's samples.",
            f"Choose another rule, or test with {Option('method', 'kappa')}.",
        )
    plant, notes = reduced(model, lags_kept=1), []
    if request.controller is Controller.PID:
        sopdt = reduced(model, lags_kept=2)
        if sopdt.second_lag_s > MIN_SECOND_LAG_PER_DELAY * sopdt.delay_s:
            plant = sopdt
        else:
            notes.append(
                "These are PI settings: the model has no second time constant for Td to cancel."
            )
    # Pure dead time would get pure integral action, which no block of this form can hold.
    plant = replace(plant, lag_s=max(plant.lag_s, plant.delay_s / 10))
    # A model is not trusted at higher frequencies than its test has shown.
    period_s = features.period_s if isinstance(features, RelayFeatures) else 2 * features.tp_s
    response_s = max(2 * plant.delay_s, period_s / (2 * math.pi)) * request.detune
    return RuleResult(simc(plant, response_s - plant.delay_s), tuple(notes))


def simc(plant: ReducedModel, tc_s: float | None = None) -> Settings:
    """Returns a PI, or for SOPDT a PID. `tc_s` is tau_c (lambda), by default the dead time."""
    response_s = plant.delay_s + (plant.delay_s if tc_s is None else tc_s)
    kc = plant.lag_s / (plant.gain * response_s)
    return from_series(kc, min(plant.lag_s, 4 * response_s), plant.second_lag_s)


def reduced(model: Model, *, lags_kept: int) -> ReducedModel:
    """Reduces a model to one or two time constants.

    A complex pair counts as two equal ones, and an unstable pole as its mirror image.
    """
    lags_s = sorted((1 / max(abs(p), 1 / _INTEGRATOR_S) for p in np.roots(model.den)), reverse=True)
    zeros = np.roots(model.num)
    leads_s = sorted((1 / abs(zero) for zero in zeros if zero.real < 0), reverse=True)
    delay_s = model.delay_s + sum(1 / abs(zero) for zero in zeros if zero.real > 0)
    lead_term = np.trim_zeros(np.array(model.den), "f")[0]
    gain = float(abs(model.num[-1] / lead_term) * math.prod(lags_s))
    plant = _half_rule(gain, lags_s, delay_s, lags_kept)
    # How a lead is cancelled depends on the final delay, which depends on that in turn.
    for _ in range(_LEAD_ITERATIONS if leads_s else 0):
        factor, lags_left_s = _without_leads(leads_s, lags_s, plant.delay_s)
        plant = _half_rule(gain * factor, lags_left_s, delay_s, lags_kept)
    return plant


def _half_rule(gain: float, lags_s: list[float], delay_s: float, kept: int) -> ReducedModel:
    """Splits the largest dropped time constant between the dead time and the last one kept."""
    padded = [*map(float, lags_s), 0.0, 0.0, 0.0]
    lags, half = padded[:kept], padded[kept] / 2
    lags[-1] += half
    lag_s, *second = sorted(lags, reverse=True)
    return ReducedModel(gain, lag_s, float(delay_s + half + sum(padded[kept + 1 :])), *second)


def _without_leads(
    leads_s: list[float], lags_s: list[float], delay_s: float
) -> tuple[float, list[float]]:
    """Cancels each lead against a lag, and returns the factor on the gain and the lags left."""
    factor, lags_s = 1.0, list(lags_s)
    for lead_s in leads_s:
        lag_s = _neighbour(lead_s, lags_s)
        lags_s.remove(lag_s)
        if lead_s >= lag_s:
            factor *= max(lead_s / max(lag_s, delay_s), 1.0)
        elif lead_s >= 5 * delay_s:
            factor *= lead_s / lag_s
        else:
            cut_s = min(lag_s, 5 * delay_s)
            factor *= cut_s / lag_s
            lags_s.append(cut_s - lead_s)
    return factor, sorted(lags_s, reverse=True)


def _neighbour(lead_s: float, lags_s: list[float]) -> float:
    """Returns the lag to cancel: the next longer one, unless a shorter one is nearer, and near."""
    longer_s = min((lag_s for lag_s in lags_s if lag_s >= lead_s), default=math.inf)
    shorter_s = max((lag_s for lag_s in lags_s if lag_s < lead_s), default=0.0)
    is_near = shorter_s * min(longer_s / lead_s, _MAX_NEIGHBOUR_RATIO) > 1.001 * lead_s
    return shorter_s if is_near or (longer_s > _INTEGRATOR_S / 2 and shorter_s) else longer_s


def _model_from(features: AnyFeatures) -> Model | None:
    """Returns the model that the method's own paper makes of its features, if there is one."""
    if isinstance(features, KappaFeatures):
        if features.t_s is None or features.l_s is None:
            return Model((features.kp,), (1.0, 0.0), features.tar_s)
        return Model((features.kp,), (features.t_s, 1.0), features.l_s)
    if isinstance(features, PdFeatures):
        return rough_model(features.p_only) if features.p_only else None
    return rough_model(features) if isinstance(features, Features) else None
