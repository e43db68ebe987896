"""The SIMC rules (Skogestad, 2003), and their way of reducing a model to one or two lags."""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.model import Model
from agent.lti.settings import Settings, from_series

# An integrator is a lag so long that only the ratio of the gain to it counts.
_ENDLESS_S = 1e15
_ROUNDS = 4
_NEAR = 1.6


@dataclass(frozen=True)
class Reduced:
    """`gain exp(-delay s) / ((lag s + 1) (second_lag s + 1))`"""

    gain: float
    lag_s: float
    delay_s: float
    second_lag_s: float = 0.0


def simc(plant: Reduced, tc_s: float | None = None) -> Settings:
    """`tc_s` is the closed loop's time constant, by default the delay. A second lag gives PID."""
    response_s = plant.delay_s + (plant.delay_s if tc_s is None else tc_s)
    kc = plant.lag_s / (plant.gain * response_s)
    return from_series(kc, min(plant.lag_s, 4 * response_s), plant.second_lag_s)


def reduced(model: Model, *, lags_kept: int) -> Reduced:
    """A pair of poles counts as two equal lags, and an unstable pole as its mirror image."""
    lags_s = sorted((1 / max(abs(p), 1 / _ENDLESS_S) for p in np.roots(model.den)), reverse=True)
    zeros = np.roots(model.num)
    leads_s = sorted((1 / abs(zero) for zero in zeros if zero.real < 0), reverse=True)
    delay_s = model.delay_s + sum(1 / abs(zero) for zero in zeros if zero.real > 0)
    lead_term = np.trim_zeros(np.array(model.den), "f")[0]
    gain = float(abs(model.num[-1] / lead_term) * math.prod(lags_s))
    plant = _half_rule(gain, lags_s, delay_s, lags_kept)
    # How a lead is cancelled depends on the final delay, which depends on that in turn.
    for _ in range(_ROUNDS if leads_s else 0):
        factor, lags_left_s = _without_leads(leads_s, lags_s, plant.delay_s)
        plant = _half_rule(gain * factor, lags_left_s, delay_s, lags_kept)
    return plant


def _half_rule(gain: float, lags_s: list[float], delay_s: float, kept: int) -> Reduced:
    """The largest lag that is dropped goes half to the delay, and half to the last one kept."""
    padded = [*map(float, lags_s), 0.0, 0.0, 0.0]
    lags, half = padded[:kept], padded[kept] / 2
    lags[-1] += half
    lag_s, *second = sorted(lags, reverse=True)
    return Reduced(gain, lag_s, float(delay_s + half + sum(padded[kept + 1 :])), *second)


def _without_leads(
    leads_s: list[float], lags_s: list[float], delay_s: float
) -> tuple[float, list[float]]:
    """Each lead cancels a neighbouring lag. Returns the factor on the gain, and the lags left."""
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
    """The next longer lag, unless a shorter one is nearer still, and near."""
    longer_s = min((lag_s for lag_s in lags_s if lag_s >= lead_s), default=math.inf)
    shorter_s = max((lag_s for lag_s in lags_s if lag_s < lead_s), default=0.0)
    is_near = shorter_s * min(longer_s / lead_s, _NEAR) > 1.001 * lead_s
    return shorter_s if is_near or (longer_s > _ENDLESS_S / 2 and shorter_s) else longer_s
