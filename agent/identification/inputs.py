"""Fits a load step or an input nonlinearity where a linear model cannot explain PV.

Each hypothesis turns the controller's output into the input that the process really received. Its
parameters and the dynamics are fitted in turn, on a grid that shrinks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agent.identification.disturbances import with_asymmetry
from agent.identification.fit import Fit, cost_with_input, fit_model
from agent.lti.arrays import Array

# As shares of the output's whole movement.
_LOADS = np.array([-0.4, -0.2, -0.08, 0.08, 0.2, 0.4])
# The gain above the steady state over that below.
_LOG_RATIOS = np.log([1 / 8, 1 / 4, 1 / 2, 0.8, 1.25, 2.0, 4.0, 8.0])
_ROUNDS = 4

InputFamily = Callable[[Array, Array], Array]
"""Maps two arrays of trial parameters to one process input for each trial."""


@dataclass(frozen=True)
class InputFit:
    """Holds a fit, the process input that it assumes, and that input's first parameter."""

    fit: Fit
    plant_input: Array
    parameter: float = 0.0


class InputSearch:
    """Fits one set of samples under each hypothesis about the process input.

    `op` and `pv` are deviations from the initial steady state.
    """

    def __init__(
        self, time_s: Array, op: Array, pv: Array, noise_sd: float, *, stable: bool = False
    ) -> None:
        self.op, self._stable = op, stable
        self._time_s, self._pv, self._noise_sd = time_s, pv, noise_sd
        self.linear = self.fit(op)

    def fit(self, plant_input: Array) -> Fit:
        return fit_model(self._time_s, plant_input, self._pv, self._noise_sd, stable=self._stable)

    def with_a_load(self, size: float | None = None) -> InputFit:
        """Fits a load step.

        A rough `size` lets it find a load so large that the linear fit is no starting point.
        """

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

    def with_an_offset(self, standard_error: float) -> InputFit:
        """Fits the error in the output's steady value, which a few noisy samples have given.

        A double integrator turns even a small one into a parabola, which no drift can follow.
        """

        def shifted(offset: Array, _: Array) -> Array:
            return self.op + offset[:, np.newaxis]

        offsets = standard_error * np.linspace(-3, 3, 9)
        start = min(map(self.fit, shifted(offsets, offsets)), key=lambda fit: fit.misfit)
        return self.search(start, shifted, offsets, np.zeros(1))

    def with_asymmetric_gain(self) -> InputFit:
        """Fits a gain that differs above and below the steady state.

        The parameter is the log of their ratio. The model has the higher gain.
        """

        def kinked(log_ratio: Array, _: Array) -> Array:
            return with_asymmetry(self.op, np.exp(log_ratio[:, np.newaxis]))

        return self.search(self.linear, kinked, _LOG_RATIOS, np.zeros(1))

    def search(self, fit: Fit, inputs: InputFamily, first: Array, second: Array) -> InputFit:
        """Returns the best fit over a family of inputs, starting from the dynamics of `fit`."""
        best = InputFit(self.linear, self.op)
        for _ in range(_ROUNDS):
            firsts, seconds = (each.ravel() for each in np.meshgrid(first, second))
            trials = inputs(firsts, seconds)
            costs = [cost_with_input(fit, self._time_s, each, self._pv) for each in trials]
            index = int(np.argmin(costs))
            fit = self.fit(trials[index])
            if fit.misfit < best.fit.misfit:
                best = InputFit(fit, trials[index], float(firsts[index]))
            if fit.misfit == 0:
                break
            first, second = _around(first, firsts[index]), _around(second, seconds[index])
        return best


def _around(grid: Array, value: float) -> Array:
    """Returns the grid, drawn in halfway towards one of its values."""
    return (grid + value) / 2
