"""Designs for the setpoint goal: the fastest response that stays within an overshoot.

The measure of speed is the time until the response stays above 90 % of the step, plus the area by
which it falls short of the setpoint, which counts against a creeping tail. More integral action
shortens both and adds overshoot. So for each gain and setpoint weight, a bisection finds the
highest integral gain that the overshoot allows, under the optimiser's limit for Ms and Mt.
"""

import functools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.lti.closed_loop import RISEN
from agent.lti.margins import stability_margins
from agent.lti.settings import Settings
from agent.lti.time_response import LaplaceInversion
from agent.presentation.numbers import percent
from agent.tuning.goals.base import DesignProblem, GoalDesign
from agent.tuning.optimiser import Optimiser, Optimum, around
from agent.tuning.robust import best_structure, optimum

# As shares of the step: what a model of the uncertainty set may add to the overshoot, and what
# rounding the settings may.
_ALLOWANCE, _ROUNDING = 0.03, 0.002
_HORIZON_IN_PERIODS, _POINTS, _DAMPING = 8, 1024, 9.0
_GAINS, _ZOOMS, _BISECTIONS = 7, 3, 10
_WEIGHTS = np.linspace(0.0, 1.0, 6)
# Of the highest integral gain. With less, a load would in effect never be corrected.
_MIN_INTEGRAL = 0.01
# Among responses that are about as fast, this power of the integral gain favours load rejection.
_TIE_BREAK = 0.02
_MAX_OVERSHOOT = 3.0
# A load IAE of this many times the least is worth a warning.
_MAX_SILENT_IAE_RATIO = 3.0


def for_setpoints(problem: DesignProblem) -> GoalDesign | None:
    """Returns the fastest settings within the overshoot, or else those with about the least."""
    if (tightest := optimum(problem.plants, problem.constraints)) is None:
        return None
    assert problem.goal.max_overshoot is not None
    asked, search = problem.goal.max_overshoot / 100, _SetpointSearch(problem, tightest.settings)
    if found := search.fastest(asked):
        return GoalDesign(found.settings, found.cost, _load_notes(found, tightest, problem))
    low, high = asked, _MAX_OVERSHOOT
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (low, middle) if search.fastest(middle, zooms=1) else (middle, high)
    # At the very least overshoot, there would be next to no integral action.
    reachable = math.ceil(100 * (high + _ALLOWANCE)) / 100
    if (found := search.fastest(reachable)) is None:
        return None
    note = (
        f"An overshoot of {problem.goal.max_overshoot:g} % cannot be met on this process, within "
        f"the bound on Ms and the block's ranges. These settings are for {percent(reachable)}. "
        + _weight_advice(problem)
    )
    return GoalDesign(found.settings, found.cost, (note.strip(),))


def _load_notes(found: Optimum, tightest: Optimum, problem: DesignProblem) -> tuple[str, ...]:
    ratio = found.settings.ti_s / found.settings.kc / tightest.cost
    if ratio < _MAX_SILENT_IAE_RATIO:
        return ()
    note = (
        f"So little overshoot takes a long integral time, and a load then leaves {ratio:.0f} times "
        f"the IAE of {Option('goal', 'load')}. If loads matter too, raise "
        f"{Option('max_overshoot')}. {_weight_advice(problem)}"
    )
    return (note.strip(),)


def _weight_advice(problem: DesignProblem) -> str:
    if problem.block.weight is not None:
        return "The load goal also keeps the overshoot low here, through the setpoint weight."
    if problem.block.fixed_weight < 1:
        return ""
    return "A setpoint weight or a setpoint filter in the block would also cut the overshoot."


class _SetpointSearch:
    """Simulates setpoint steps on every model, for many controllers at once."""

    def __init__(self, problem: DesignProblem, tightest: Settings) -> None:
        plants, block, self._constraints = problem.plants, problem.block, problem.constraints
        bounds = plants.bounds(self._constraints.ms)
        self._optimiser = Optimiser(plants.best, bounds, self._constraints.ranges)
        # The gain alone sets the pace: without a weight, integral action only slows the response.
        period_s = 2 * math.pi / stability_margins(plants.best, tightest).bandwidth
        horizon_s = _HORIZON_IN_PERIODS * (period_s + plants.best.delay_s)
        self._inversion = LaplaceInversion(horizon_s, _POINTS, _DAMPING)
        s = self._inversion.s
        models = (plants.best, *plants.uncertainty_set)
        self._inverses = np.array([1 / each.laplace(s) for each in models])
        self._allowances = np.array([0.0, *[_ALLOWANCE] * len(plants.uncertainty_set)])
        self._unfiltered = 1 + block.pv_filter_s * s
        self._inverse_gain = plants.best.den[-1] / plants.best.num[-1]
        self._kicks = block.derivative_on_error
        self._weights = np.array([block.fixed_weight]) if block.weight is None else _WEIGHTS

    def fastest(self, overshoot: float, zooms: int = _ZOOMS) -> Optimum | None:
        best = functools.partial(self._best, max(overshoot - _ROUNDING, _ROUNDING), zooms)
        return best_structure(best, self._optimiser.derivative_times_s(), self._constraints)

    def _best(
        self, overshoot: float, zooms: int, td_s: float, n: float, max_kc: float
    ) -> Optimum | None:
        unit = Settings(1.0, math.inf, td_s, n)
        spans = self._optimiser.allowed_gains(unit, max_kc)
        found = (self._best_within(unit, span, overshoot, zooms) for span in spans)
        return min(filter(None, found), key=lambda each: each.cost, default=None)

    def _best_within(
        self, unit: Settings, span: tuple[float, float], overshoot: float, zooms: int
    ) -> Optimum | None:
        gains, weights = np.linspace(*span, 2 * _GAINS), self._weights
        for _ in range(zooms):
            kc, b = np.meshgrid(gains, weights, indexing="ij")
            highest = self._optimiser.highest_ki(unit, gains)[:, np.newaxis]
            ki = self._highest_ki(unit, kc, b, highest, overshoot)
            times_s = self._response_time_s(unit, kc, np.nan_to_num(ki, nan=1.0), b)
            costs = np.nan_to_num(times_s / ki**_TIE_BREAK, nan=np.inf, posinf=np.inf)
            at = np.unravel_index(np.argmin(costs), costs.shape)
            if math.isinf(costs[at]):
                return None
            settings = replace(unit, kc=float(kc[at]), ti_s=float(kc[at] / ki[at]), b=float(b[at]))
            found = Optimum(settings, float(times_s[at]))
            gains, weights = around(gains, at[0], _GAINS), np.unique(around(weights, at[1], 5))
        return found

    def _highest_ki(
        self, unit: Settings, kc: Array, b: Array, highest: Array, overshoot: float
    ) -> Array:
        """Returns the highest integral gain within the overshoot, or NaN where there is none."""

        def overshoots(ki: Array) -> NDArray[np.bool_]:
            peaks = self._responses(unit, kc, ki, b).max(axis=-1)
            return np.asarray((peaks - 1 - self._allowances).max(axis=-1) > overshoot)

        high = np.maximum(highest, 1e-300) + 0 * kc
        low = np.maximum(_MIN_INTEGRAL * high, kc / self._constraints.ranges.ti_s[1])
        has_none = (low > high) | (highest <= 0) | overshoots(low)
        low = np.where(overshoots(high), low, high)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low) * np.sqrt(high)
            is_over = overshoots(middle)
            low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
        return np.where(has_none, np.nan, low)

    def _response_time_s(self, unit: Settings, kc: Array, ki: Array, b: Array) -> Array:
        step_s = self._inversion.step_s
        errors = 1 - self._responses(unit, kc, ki, b)
        # The integrated error is known exactly, and so gives what lies beyond the horizon.
        best = errors[..., 0, :]
        tail_s = (self._inverse_gain + kc * (1 - b)) / ki - best.sum(axis=-1) * step_s
        shortfall_s = np.maximum(best, 0.0).sum(axis=-1) * step_s + np.maximum(tail_s, 0.0)
        # Over all models, since a response that only just stays up may sag on the real process.
        worst_from_then_on = np.maximum.accumulate(errors[..., ::-1], axis=-1)
        rise_s = (worst_from_then_on > 1 - RISEN).sum(axis=-1).mean(axis=-1) * step_s
        return np.asarray(rise_s + shortfall_s, dtype=np.float64)

    def _responses(self, unit: Settings, kc: Array, ki: Array, b: Array) -> Array:
        """Returns the step responses, by gain, weight, model and time."""
        s = self._inversion.s
        kc, ki, b = (each[..., np.newaxis, np.newaxis] for each in (kc, ki, b))
        derivative, integral = unit.laplace(s) - 1, ki / s
        forward = (kc * (b + derivative * self._kicks) + integral) * self._unfiltered
        feedback = kc * (1 + derivative) + integral
        return self._inversion.step_response(forward / (self._inverses + feedback))
