"""Designs for an uncertain plant: optimal on the best model, and robust on the uncertainty set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from agent.core.abilities import Ranges
from agent.lti.model import Model
from agent.lti.prediction import output_noise
from agent.lti.settings import Settings
from agent.tuning.optimiser import Bound, Optimiser, Optimum

# A model of the uncertainty set may pass the bound on Ms by what this error in the gain would add.
_ALLOWED_GAIN_ERROR = 0.1
# Where the bound cannot be met, this factor on the least Ms - 1 is given up for integral action.
_INTEGRAL_ALLOWANCE = 1.12
_MAX_MS = 20.0
_TD_ZOOMS = 2
# Derivative action that takes less than this off the IAE is not worth its noise.
_MAX_PID_TO_PI_IAE = 0.95


@dataclass(frozen=True)
class Constraints:
    """Holds what limits a design: the bound on Ms and Mt, the ranges and the noise."""

    ms: float
    ranges: Ranges = field(default_factory=Ranges)
    filters: tuple[float, ...] = ()
    """The values of N to try for derivative action. Empty for a PI."""
    max_noise: float = math.inf
    """The output's, as a multiple of PV's noise."""
    scan_s: float = 0.0


@dataclass(frozen=True)
class UncertainModel:
    """Holds the best model and its uncertainty set. All include the delay of the scan."""

    best: Model
    uncertainty_set: Sequence[Model] = ()

    def bounds(self, ms: float, slack: float = 1.0) -> list[Bound]:
        """Returns a bound for each model: for an `ms` of 1.6, 1.7 on the uncertainty set."""
        relaxed_ms = ms + slack * _ALLOWED_GAIN_ERROR * ms * (ms - 1)
        return [Bound(self.best, ms), *(Bound(each, relaxed_ms) for each in self.uncertainty_set)]


def optimum(plants: UncertainModel, constraints: Constraints, slack: float = 1.0) -> Optimum | None:
    """Returns the optimum, if there is one. With no `slack`, all models have the same bound."""
    optimiser = Optimiser(plants.best, plants.bounds(constraints.ms, slack), constraints.ranges)

    def with_derivative(td_s: float, n: float) -> Optimum | None:
        noise_per_kc = output_noise(Settings(1.0, math.inf, td_s, n), constraints.scan_s)
        return optimiser.best(td_s, n, constraints.max_noise / noise_per_kc)

    best = optimiser.best(max_kc=constraints.max_noise)
    to_beat = _MAX_PID_TO_PI_IAE * _iae(best)
    for n in constraints.filters:
        times_s = optimiser.derivative_times_s()
        for _ in range(_TD_ZOOMS):
            found = [with_derivative(td_s, n) for td_s in times_s.tolist()]
            index = int(np.argmin([_iae(each) for each in found]))
            if _iae(found[index]) < to_beat:
                best, to_beat = found[index], _iae(found[index])
            low, high = times_s[max(index - 1, 0)], times_s[min(index + 1, len(times_s) - 1)]
            times_s = np.geomspace(low, high, 8)[1:-1]
    return best


def reachable(plants: UncertainModel, constraints: Constraints) -> Constraints | None:
    """Returns the constraints with the lowest bound, from theirs up, that allows an integral."""

    def can_meet(ms: float) -> bool:
        tighter = replace(constraints, ms=1 + (ms - 1) / _INTEGRAL_ALLOWANCE)
        return bool(optimum(plants, replace(tighter, filters=())) or optimum(plants, tighter))

    if can_meet(constraints.ms):
        return constraints
    if not can_meet(_MAX_MS):
        return None
    low, high = constraints.ms, _MAX_MS
    while high > 1.01 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if can_meet(middle) else (middle, high)
    return replace(constraints, ms=high)


def cost_of_uncertainty(plants: UncertainModel, constraints: Constraints) -> float:
    """Returns the fraction by which the IAE grows if the uncertainty set must keep the bound."""
    alone = UncertainModel(plants.best)
    if (met := reachable(alone, constraints)) is None:
        return math.inf
    if met.ms > constraints.ms:
        # At the very edge of what can be met, any uncertainty would cost all integral action.
        met = replace(met, ms=met.ms + (met.ms - 1) / 2)
    return _iae(optimum(plants, met, slack=0.0)) / _iae(optimum(alone, met)) - 1


def _iae(found: Optimum | None) -> float:
    return found.iae if found else math.inf
