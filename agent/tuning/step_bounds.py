"""Bounds how far a setpoint step may stray from its prediction before the model counts as wrong."""

import math
from dataclasses import dataclass

import numpy as np

from agent.core.check_step import PredictedStep
from agent.lti.closed_loop import RISEN, ClosedLoop, Response
from agent.lti.margins import peak_sensitivity
from agent.lti.settings import Settings
from agent.tuning.robust import UncertainModel

# The error in the loop's gain that the profile check also lets pass.
_GAIN_ERROR = 1.25
# As a share of the step: the allowance for effects that no linear model has.
_BAND = 0.1
# A loop that has come less than this share of the slowest model's way is not that loop.
_MIN_PROGRESS = 0.5
# As a share of the step: a lower peak is not worth waiting for.
_MIN_PEAK = 0.03
_KEPT_POINTS, _KEPT_DECIMALS = 400, 5


@dataclass(frozen=True)
class StepBounds:
    """Holds the bounds for a unit step. They cover the uncertainty set and an error in the gain."""

    overshoot: float
    max_overshoot: float
    rise_s: float
    """When the model's PV has come nine tenths of the way."""
    min_rise: float
    """How far PV must have come by then."""
    over_s: float
    """When the model's PV has both passed its peak and settled."""
    predicted: PredictedStep


def step_bounds(
    plants: UncertainModel, settings: Settings, derivative_on_error: bool
) -> StepBounds | None:
    """Returns the bounds, or None if the loop is unstable on the best model."""
    if math.isinf(peak_sensitivity(plants.best, settings)):
        return None
    loop = ClosedLoop(plants.best, settings, derivative_on_error)
    horizon_s = loop.horizon_s()
    predicted = loop.setpoint_step(horizon_s)
    risen = int(np.argmax(predicted.pv >= RISEN * predicted.pv[-1]))
    others = [
        ClosedLoop(plant, settings, derivative_on_error).setpoint_step(horizon_s)
        for each in (plants.best, *plants.uncertainty_set)
        for plant in (each.scaled(_GAIN_ERROR), each.scaled(1 / _GAIN_ERROR))
        if math.isfinite(peak_sensitivity(plant, settings))
    ]
    responses = [predicted, *others]
    return StepBounds(
        predicted.overshoot,
        max(each.overshoot for each in responses) + _BAND,
        float(predicted.time_s[risen]),
        _MIN_PROGRESS * min(float(each.pv[: risen + 1].max()) for each in responses),
        _over_s(predicted),
        _thinned(predicted),
    )


def _over_s(response: Response) -> float:
    has_a_peak = response.overshoot > _MIN_PEAK
    peak_s = float(response.time_s[response.pv.argmax()]) if has_a_peak else 0.0
    return max(response.settling_s or float(response.time_s[-1]), peak_s)


def _thinned(response: Response) -> PredictedStep:
    """Keeps few enough points to store, closest together where the response is fastest."""
    shares = np.linspace(0.0, 1.0, _KEPT_POINTS) ** 2
    kept = np.unique((shares * (len(response.time_s) - 1)).astype(int))
    time_s, pv = (each[kept].round(_KEPT_DECIMALS) for each in (response.time_s, response.pv))
    return PredictedStep(tuple(time_s.tolist()), tuple(pv.tolist()))
