"""Designs for an uncertain plant: optimal on the best model, and robust on the uncertainty set."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from agent.core.abilities import Ranges
from agent.lti.arrays import Array
from agent.lti.margins import stability_margins
from agent.lti.model import Model
from agent.lti.noise import output_noise
from agent.lti.settings import Settings
from agent.tuning.optimiser import Bound, Optimiser, Optimum

# A model of the uncertainty set may pass the bound on Ms by what this error in the gain would add.
_ALLOWED_GAIN_ERROR = 0.1
# The factor on the gain that takes Ms only from 1.7 to about 1.95.
TOLERATED_GAIN_ERROR = 1.15
# Where the bound cannot be met, this factor on the least Ms - 1 is given up for integral action.
_INTEGRAL_ALLOWANCE = 1.12
_MAX_MS = 20.0
_TD_ZOOMS = 2
# Derivative action that takes less than this off the cost is not worth its noise.
_MAX_PID_TO_PI_COST = 0.95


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
    remote: Sequence[Model] = ()
    """Models on which the loop has to keep the bound, but no goal."""

    def changed(self, change: Callable[[Model], Model]) -> "UncertainModel":
        """Returns the same with each model changed."""
        return UncertainModel(
            change(self.best), [*map(change, self.uncertainty_set)], [*map(change, self.remote)]
        )

    def bounds(self, ms: float, slack: float = 1.0) -> list[Bound]:
        """Returns a bound for each model: for an `ms` of 1.6, 1.7 on the uncertainty set."""
        relaxed_ms = ms + slack * _ALLOWED_GAIN_ERROR * ms * (ms - 1)
        others = (*self.uncertainty_set, *self.remote)
        return [Bound(self.best, ms), *(Bound(each, relaxed_ms) for each in others)]


def optimum(plants: UncertainModel, constraints: Constraints, slack: float = 1.0) -> Optimum | None:
    """Returns the least load IAE, if there is one. With no `slack`, all have the same bound."""
    optimiser = Optimiser(plants.best, plants.bounds(constraints.ms, slack), constraints.ranges)
    return best_structure(optimiser.best, optimiser.derivative_times_s(), constraints)


def best_structure(
    best_for: Callable[[float, float, float], Optimum | None],
    derivative_times_s: Array,
    constraints: Constraints,
) -> Optimum | None:
    """Returns the best PI, or a clearly better PID. `best_for` takes Td, N and the highest Kc."""

    def within_the_noise(td_s: float, n: float) -> Optimum | None:
        noise_per_kc = output_noise(Settings(1.0, math.inf, td_s, n), constraints.scan_s)
        return best_for(td_s, n, constraints.max_noise / noise_per_kc)

    best = within_the_noise(0.0, Settings.n)
    to_beat = _MAX_PID_TO_PI_COST * _cost(best)
    for n in constraints.filters:
        times_s = derivative_times_s
        for _ in range(_TD_ZOOMS):
            found = [within_the_noise(td_s, n) for td_s in times_s.tolist()]
            index = int(np.argmin([_cost(each) for each in found]))
            if _cost(found[index]) < to_beat:
                best, to_beat = found[index], _cost(found[index])
            low, high = times_s[max(index - 1, 0)], times_s[min(index + 1, len(times_s) - 1)]
            times_s = np.geomspace(low, high, 8)[1:-1]
    return best


def broken_constraint(
    plants: UncertainModel, constraints: Constraints, settings: Settings
) -> str | None:
    """Names the first constraint that the settings break, if they break one."""
    if not constraints.ranges.kc[0] <= settings.kc <= constraints.ranges.kc[1]:
        return "the range of the block's gain"
    if output_noise(settings, constraints.scan_s) > constraints.max_noise:
        return "the limit on the output's noise (limits.op_noise)"
    for bound in plants.bounds(constraints.ms):
        margins = stability_margins(bound.plant, settings)
        if max(margins.ms, margins.mt) > bound.ms:
            at_the_end = settings.ti_s in constraints.ranges.ti_s and settings.ti_s < math.inf
            return "the range of the block's integral time" if at_the_end else "the bound on Ms"
    return None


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
    return _cost(optimum(plants, met, slack=0.0)) / _cost(optimum(alone, met)) - 1


def _cost(found: Optimum | None) -> float:
    return found.cost if found else math.inf
