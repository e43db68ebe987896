"""The gain for a P-only test: as high as is calm, since a larger move tells more."""

import math
from collections.abc import Sequence

from agent.tuning.margins import needs_derivative, peak_sensitivity
from agent.tuning.model import Model
from agent.tuning.optimal import Optimiser
from agent.tuning.robust import Goal, Plants, reachable
from agent.tuning.settings import Settings

# The Ms to test at, and one that calls for less gain at once. Then one that no user wants.
_TEST_MS, _WILD_MS, _HOPELESS_MS = 1.9, 3.5, 6.0
# A model is believed only so far in one move.
_LEAST_FACTOR, _MOST_FACTOR = 0.4, 3.0
# A loop that is a little livelier than wanted is left so.
_ALLOWANCE = 1.25


def next_test_gain(kc: float, model: Model, rivals: Sequence[Model]) -> float:
    """It rises only as far as every rival allows, and falls only on the best model's word."""
    calm = _highest_calm_gain(Plants(model, rivals)) or kc
    if calm < kc:
        calm = min(kc, _ALLOWANCE * (_highest_calm_gain(Plants(model)) or kc))
    return min(max(calm, _LEAST_FACTOR * kc), _MOST_FACTOR * kc)


def gain_if_wild(kc: float, model: Model) -> float:
    """The same gain, unless the loop is near oscillation and less would calm it."""
    if peak_sensitivity(model, Settings(kc, math.inf)) < _WILD_MS:
        return kc
    return min(max(_highest_calm_gain(Plants(model)) or kc, _LEAST_FACTOR * kc), kc)


def is_undamped(model: Model, period_s: float) -> bool:
    """At any gain. An unstable plant lags as much, but some PI holds it."""
    if not needs_derivative(model, period_s):
        return False
    goal = reachable(Plants(model), Goal(_TEST_MS))
    return goal is None or goal.ms > _HOPELESS_MS


def _highest_calm_gain(plants: Plants) -> float | None:
    """None for a plant so unstable that no gain is calm."""
    spans = Optimiser(plants.best, plants.bounds(_TEST_MS)).allowed_gains(Settings(1.0, math.inf))
    return max((high for _, high in spans), default=None)
