"""Where a linear model cannot explain PV from the output, tries other inputs to the plant."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agent.identification.fit import Fit, fit_model, misfit_of_shape
from agent.lti.arrays import Array

# As shares of the output's whole movement.
_LOADS = np.array([-0.4, -0.2, -0.08, 0.08, 0.2, 0.4])
_LOG_RATIOS = np.log([1 / 8, 1 / 4, 1 / 2, 0.8, 1.25, 2.0, 4.0, 8.0])
_ROUNDS = 4

Inputs = Callable[[Array, Array], Array]
"""From two parameters, each a column of trial values, to one plant input for each trial."""


@dataclass(frozen=True)
class Explanation:
    fit: Fit
    plant_input: Array
    parameter: float = 0.0


class Samples:
    """`op` and `pv` are changes from the rest at which the samples start."""

    def __init__(
        self, time_s: Array, op: Array, pv: Array, noise_sd: float, *, stable: bool = False
    ) -> None:
        self.op, self._stable = op, stable
        self._time_s, self._pv, self._noise_sd = time_s, pv, noise_sd
        self.linear = self.fit(op)

    def fit(self, plant_input: Array) -> Fit:
        return fit_model(self._time_s, plant_input, self._pv, self._noise_sd, stable=self._stable)

    def with_a_load(self, size: float | None = None) -> Explanation:
        """A rough `size` lets it find a load so large that the linear fit is no start."""

        def loaded(at_s: Array, size: Array) -> Array:
            return self.op + size[:, np.newaxis] * (self._time_s >= at_s[:, np.newaxis])

        if size is None:
            times_s = np.linspace(self._time_s[0], self._time_s[-1], 20)
            return self.search(self.linear, loaded, times_s, np.ptp(self.op) * _LOADS)
        times_s, gap_s = np.linspace(self._time_s[0], self._time_s[-1], 10, False, retstep=True)
        fits = [self.fit(each) for each in loaded(times_s, np.full(len(times_s), size))]
        best = int(np.argmin([fit.misfit for fit in fits]))
        near_s = times_s[best] + gap_s * np.linspace(-1, 1, 9)
        return self.search(fits[best], loaded, near_s, size * np.linspace(0.7, 1.3, 7))

    def with_unequal_sides(self) -> Explanation:
        """Its parameter is the log of the gain above rest over that below. The stronger is 1."""

        def kinked(log_ratio: Array, _: Array) -> Array:
            return weaker_one_way(self.op, np.exp(log_ratio[:, np.newaxis]))

        return self.search(self.linear, kinked, _LOG_RATIOS, np.zeros(1))

    def search(self, fit: Fit, inputs: Inputs, first: Array, second: Array) -> Explanation:
        """The best input, with its first parameter. Parameters and dynamics are fitted in turns."""
        best = Explanation(self.linear, self.op)
        for _ in range(_ROUNDS):
            firsts, seconds = (each.ravel() for each in np.meshgrid(first, second))
            trials = inputs(firsts, seconds)
            errors = [misfit_of_shape(fit, self._time_s, each, self._pv) for each in trials]
            index = int(np.argmin(errors))
            fit = self.fit(trials[index])
            if fit.misfit < best.fit.misfit:
                best = Explanation(fit, trials[index], float(firsts[index]))
            if fit.misfit == 0:
                break
            first, second = _around(first, firsts[index]), _around(second, seconds[index])
        return best


def weaker_one_way(op: Array, asymmetry: Array | float) -> Array:
    """What is left of a change from rest, with the gain above it `asymmetry` times that below."""
    return np.asarray(op * np.minimum(asymmetry ** np.sign(op), 1.0), dtype=np.float64)


def _around(grid: Array, value: float) -> Array:
    """The same grid, drawn in halfway towards one of its values."""
    return (grid + value) / 2
