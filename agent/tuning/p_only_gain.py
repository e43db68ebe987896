"""The gain for a P-only test: as high as is calm, since a larger move tells more."""

import math
from collections.abc import Sequence

import numpy as np

from agent.lti.arrays import Array
from agent.lti.margins import needs_derivative, peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.optimiser import Optimiser
from agent.tuning.robust import UncertainModel

# The Ms to test at, and one that calls for less gain at once.
_TEST_MS, _WILD_MS = 1.9, 3.5
# A model is believed only so far in one move.
_LEAST_FACTOR, _MOST_FACTOR = 0.4, 3.0
# A loop that is a little livelier than wanted is left so.
_ALLOWANCE = 1.25
# Of the step: the trough and the peak of a response that does not die down.
_UNDAMPED = (0.3, 1.8)


def next_test_gain(kc: float, model: Model, uncertainty_set: Sequence[Model]) -> float:
    """It rises only as far as every rival allows, and falls only on the best model's word."""
    calm = _highest_calm_gain(UncertainModel(model, uncertainty_set)) or kc
    if calm < kc:
        calm = min(kc, _ALLOWANCE * (_highest_calm_gain(UncertainModel(model)) or kc))
    return min(max(calm, _LEAST_FACTOR * kc), _MOST_FACTOR * kc)


def gain_if_near_instability(kc: float, model: Model) -> float:
    """The same gain, unless the loop is near oscillation and less would calm it."""
    if peak_sensitivity(model, Settings(kc, math.inf)) < _WILD_MS:
        return kc
    return min(max(_highest_calm_gain(UncertainModel(model)) or kc, _LEAST_FACTOR * kc), kc)


def is_undamped(model: Model, time_s: Array, response: Array) -> bool:
    """At any gain. An unstable plant peaks as high and lags as much, but does not swing back."""
    top = int(np.argmax(response))
    swings_back = response[top] > _UNDAMPED[1] and response[top:].min() < _UNDAMPED[0]
    return bool(swings_back) and needs_derivative(model, 2 * float(time_s[top] - time_s[0]))


def _highest_calm_gain(plants: UncertainModel) -> float | None:
    """None for a plant so unstable that no gain is calm."""
    spans = Optimiser(plants.best, plants.bounds(_TEST_MS)).allowed_gains(Settings(1.0, math.inf))
    return max((high for _, high in spans), default=None)
