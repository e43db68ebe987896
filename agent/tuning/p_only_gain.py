"""Chooses the gain for a P-only test: as high as is well damped, for the best signal to noise."""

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
_TEST_MS, _NEAR_INSTABILITY_MS = 1.9, 3.5
# A model is trusted for no larger a change of gain in one move.
_MIN_FACTOR, _MAX_FACTOR = 0.4, 3.0
# A gain up to this factor too high is left as it is.
_ALLOWANCE = 1.25
# Of the step: the trough and the peak of a response that does not die down.
_UNDAMPED = (0.3, 1.8)


def next_test_gain(kc: float, model: Model, uncertainty_set: Sequence[Model]) -> float:
    """Returns the next gain: raised as the uncertainty set allows, lowered by the best model."""
    damped = _max_damped_gain(UncertainModel(model, uncertainty_set)) or kc
    if damped < kc:
        damped = _max_damped_gain(UncertainModel(model)) or kc
        damped = damped if kc > _ALLOWANCE * damped else kc
    return min(max(damped, _MIN_FACTOR * kc), _MAX_FACTOR * kc)


def gain_if_near_instability(kc: float, model: Model) -> float:
    """Returns the same gain, or a lower one if the loop is near instability and that damps it."""
    if peak_sensitivity(model, Settings(kc, math.inf)) < _NEAR_INSTABILITY_MS:
        return kc
    return min(max(_max_damped_gain(UncertainModel(model)) or kc, _MIN_FACTOR * kc), kc)


def recentring_ti_s(kc: float, model: Model, period_s: float) -> float | None:
    """Returns the shortest integral time that is still damped at a test's gain, if there is one."""
    times_s = (period_s * np.geomspace(0.2, 5.0, 12)).tolist()
    max_ms = (_TEST_MS + _NEAR_INSTABILITY_MS) / 2
    return next((ti for ti in times_s if peak_sensitivity(model, Settings(kc, ti)) < max_ms), None)


def is_undamped(model: Model, time_s: Array, response: Array) -> bool:
    """Tells whether a step response is undamped at any gain, as a double integrator's is.

    An unstable plant peaks as high and lags as much, but does not swing back.
    """
    top = int(np.argmax(response))
    swings_back = response[top] > _UNDAMPED[1] and response[top:].min() < _UNDAMPED[0]
    peak_s = float(time_s[top] - time_s[0])
    return bool(swings_back and peak_s) and needs_derivative(model, 2 * peak_s)


def _max_damped_gain(plants: UncertainModel) -> float | None:
    """Returns the highest gain within the test's Ms, or None if the plant is too unstable."""
    spans = Optimiser(plants.best, plants.bounds(_TEST_MS)).allowed_gains(Settings(1.0, math.inf))
    return max((high for _, high in spans), default=None)
