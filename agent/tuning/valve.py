"""Looks in a test's samples for a valve that sticks or has play.

Where a linear model cannot explain PV from the output, it tries again from the position that each
faulty valve would have had. Only a fit that is far better counts, and only if a change of load
does not explain the samples as well. Failing that, a small output move that PV plainly ignored,
before it answered a larger one at once, tells of a dead band of either kind.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from agent.tuning.fit import Fit, fit_model, misfit_of_shape
from agent.tuning.series import Array

_LEAST_SAMPLES = 40
_LEAST_MISFIT = 0.012
_MOST_MISFIT_LEFT = 0.35
# As shares of the output's whole movement.
_BANDS = np.geomspace(0.03, 0.95, 32)
_LOADS = np.array([-0.4, -0.2, -0.08, 0.08, 0.2, 0.4])
# Where the valve may rest in its band as the samples start.
_RESTS = np.array([0.0, -0.6, 0.6])
_ROUNDS = 4

Inputs = Callable[[Array, Array], Array]
"""From two parameters, each a column of trial values, to one plant input for each trial."""


class Trouble(StrEnum):
    STICTION = "stiction"
    BACKLASH = "backlash"
    DEAD_BAND = "dead band"


@dataclass(frozen=True)
class ValveFault:
    trouble: Trouble
    band: float
    """In output units: the move that it takes to break loose, or to take up the play.

    Of a dead band, it is only the largest move that is known to have been ignored.
    """


def find_valve_fault(time_s: Array, op: Array, pv: Array, noise_sd: float) -> ValveFault | None:
    """`op` and `pv` are changes from the rest at which the samples start."""
    return _fitted_fault(time_s, op, pv, noise_sd) or _ignored_move(time_s, op, pv, noise_sd)


def _ignored_move(time_s: Array, op: Array, pv: Array, noise_sd: float) -> ValveFault | None:
    answered = int(np.argmax(np.abs(pv) > max(6 * noise_sd, 0.1 * np.abs(pv).max())))
    if answered < _LEAST_SAMPLES:
        return None
    ignored = float(np.median(op[answered // 2 : answered]))
    held = np.flatnonzero(np.abs(op[:answered] - ignored) < 0.25 * abs(ignored))
    if len(held) < _LEAST_SAMPLES:
        return None
    held_s, answer_s = np.diff(time_s[[held[0], held[-1], answered]])
    after = (time_s > time_s[held[-1]]) & (time_s <= time_s[held[-1]] + held_s)
    # Had the valve followed, PV would have moved at least in proportion.
    due = abs(ignored) * np.abs(pv[after]).max() / np.abs(op[after]).max()
    late = pv[held[len(held) // 2 :]]
    moved = abs(late.mean()) + 3 * noise_sd / np.sqrt(len(late)) + 0.5 * noise_sd
    is_larger = np.abs(op[held[-1] : answered]).max() > 1.3 * abs(ignored)
    is_telling = is_larger and answer_s < held_s / 4 and moved < 0.3 * due
    return ValveFault(Trouble.DEAD_BAND, abs(ignored)) if is_telling else None


def _fitted_fault(time_s: Array, op: Array, pv: Array, noise_sd: float) -> ValveFault | None:
    # Once the loop cycles, a model's valve soon falls out of step, so the start may tell more.
    for end in (len(op), len(op) // 2):
        if end < _LEAST_SAMPLES or np.ptp(op[:end]) == 0 or np.ptp(pv[:end]) == 0:
            return None
        part = _Samples(time_s[:end], op[:end], pv[:end], noise_sd)
        if part.linear.misfit < _LEAST_MISFIT:
            return None
        misfit_of_load = part.misfit_with_a_load()
        if misfit_of_load < max(_MOST_MISFIT_LEFT * part.linear.misfit, _LEAST_MISFIT):
            return None
        valves = map(part.best_valve, (Trouble.STICTION, Trouble.BACKLASH))
        misfit, fault = min(valves, key=lambda pair: pair[0])
        if misfit < min(_MOST_MISFIT_LEFT * part.linear.misfit, misfit_of_load / 2):
            return fault
    return None


class _Samples:
    def __init__(self, time_s: Array, op: Array, pv: Array, noise_sd: float) -> None:
        self._time_s, self._op, self._pv, self._noise_sd = time_s, op, pv, noise_sd
        self.linear = fit_model(time_s, op, pv, noise_sd)

    def best_valve(self, trouble: Trouble) -> tuple[float, ValveFault]:
        positions = functools.partial(_positions, trouble, self._op)
        bands = np.ptp(self._op) * _BANDS
        # Dynamics that were fitted to a cycling loop can be too wrong to start from.
        coarse = positions(bands[len(bands) // 3 :: 5], np.zeros(1))
        fits = (fit_model(self._time_s, each, self._pv, self._noise_sd) for each in coarse)
        start = min((self.linear, *fits), key=lambda fit: fit.misfit)
        misfit, band = self._search(start, positions, bands, _RESTS)
        return misfit, ValveFault(trouble, band)

    def misfit_with_a_load(self) -> float:
        def loaded(at_s: Array, size: Array) -> Array:
            return self._op + size[:, np.newaxis] * (self._time_s >= at_s[:, np.newaxis])

        times_s = np.linspace(self._time_s[0], self._time_s[-1], 20)
        return self._search(self.linear, loaded, times_s, np.ptp(self._op) * _LOADS)[0]

    def _search(self, fit: Fit, inputs: Inputs, first: Array, second: Array) -> tuple[float, float]:
        """The least misfit and its first parameter. Parameters and dynamics are fitted in turns."""
        time_s, pv = self._time_s, self._pv
        best = self.linear.misfit, 0.0
        for _ in range(_ROUNDS):
            firsts, seconds = (each.ravel() for each in np.meshgrid(first, second))
            trials = inputs(firsts, seconds)
            index = int(np.argmin([misfit_of_shape(fit, time_s, each, pv) for each in trials]))
            fit = fit_model(time_s, trials[index], pv, self._noise_sd)
            best = min(best, (fit.misfit, float(firsts[index])))
            if fit.misfit == 0:
                break
            first, second = _around(first, firsts[index]), _around(second, seconds[index])
        return best


def _around(grid: Array, value: float) -> Array:
    """The same grid, drawn in halfway towards one of its values."""
    return (grid + value) / 2


def _positions(trouble: Trouble, op: Array, bands: Array, rests: Array) -> Array:
    half = bands / 2
    start = position = rests * (bands if trouble is Trouble.STICTION else half)
    positions = np.empty((len(op), len(bands)))
    for index, demand in enumerate(op):
        if trouble is Trouble.STICTION:
            position = np.where(np.abs(demand - position) > bands, demand, position)
        else:
            position = np.minimum(np.maximum(position, demand - half), demand + half)
        positions[index] = position
    return np.asarray((positions - start).T, dtype=np.float64)
