"""Fits a single output-error model to a test's samples, to guide the test and check its result.

Every structure has a dead time and one pole, which may be stable, integrating or unstable. To that
it adds a time constant (SOPDT) or a damped pair, with or without a zero. The gain, the zero, the
offset and the drift enter linearly, so the search runs over the other parameters alone (variable
projection). The Bayesian information criterion picks the structure.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # It loads scipy.optimize on first use, which the service then leaves to its fits.

from agent.lti.arrays import Array, filtered
from agent.lti.model import Model, tustin
from agent.signals.smoothing import thin

_MAX_POINTS = 350
# Of PV's range. No process is more exactly linear, so a closer fit earns no extra parameter.
_RESIDUAL_FLOOR = 0.002
# Weighs against drift like a prior of twice the noise, so that it cannot pose as the response.
_DRIFT_PENALTY = 0.5
# The noise itself is known only from a few dozen samples.
_NOISE_ALLOWANCE = 1.15
# No loop could have stabilised a pole that is more unstable, for its dead time.
_MAX_POLE_TIMES_DELAY = 0.8


@dataclass(frozen=True)
class Fit:
    """Holds a fitted model and its residuals."""

    model: Model
    misfit: float
    """The RMS residual beyond the noise, as a share of PV's range."""
    dynamics: tuple[Array, bool]
    """The nonlinear parameters, and whether there is a zero, for `cost_with_input`."""
    residuals: tuple[Array, Array]
    """The times, and the residual at each."""


def fit_model(time_s: Array, op: Array, pv: Array, noise_sd: float, *, stable: bool = False) -> Fit:
    """Fits each structure, and returns the best.

    `op` and `pv` are deviations from the initial steady state. An unstable pole can mimic a load,
    so it is ruled out for a process that is known to be `stable` or integrating.
    """
    data = _FitProblem(time_s, op, pv, stable)
    lag = data.search(data.best_of_grid(), with_zero=False)
    pole, delay, log_lag = lag
    # A zero in the right half-plane looks like delay, so that search starts with less of it.
    lag_zero = data.search(np.array([pole, 0.5 * delay, log_lag]), with_zero=True)
    pair_time = math.log(0.5 * math.exp(min(log_lag, 1.0)) + 0.2 * abs(delay))
    pair = data.search(np.array([pole, 0.6 * delay, pair_time, -0.1]), with_zero=False)
    pair_zero = data.search(pair * [1, 0.5, 1, 1], with_zero=True)
    # A lead hides a second lag, which the searches above have no reason to look for.
    slow_lag = math.log(2 * abs(delay) + math.exp(min(log_lag, 1.0)))
    lead = data.search(np.array([0.3 * pole, delay, slow_lag]), with_zero=True)
    candidates = [(lag, False), (lag_zero, True), (lead, True), (pair, False), (pair_zero, True)]
    if stable:
        # A slow zero can turn the static gain round, where the samples are too short to object.
        candidates = [each for each in candidates if data.gain(*each) > 0] or candidates
    return data.as_fit(*min(candidates, key=lambda each: data.bic(*each)), noise_sd)


def cost_with_input(fit: Fit, time_s: Array, op: Array, pv: Array) -> float:
    """Returns the squared error of the same dynamics on another input, far faster than a refit."""
    return _FitProblem(time_s, op, pv).squared_error(*fit.dynamics)


class _FitProblem:
    """Holds the samples on a time axis from 0 to 1, and fits parameters to them.

    The parameters are the pole, the dead time, the log of a time constant and, for a pair, the log
    of its damping.
    """

    def __init__(self, time_s: Array, op: Array, pv: Array, stable: bool = False) -> None:
        self._stable = stable
        self._start_s, self._span_s = float(time_s[0]), float(time_s[-1] - time_s[0])
        self._sample_times = (time_s - time_s[0]) / self._span_s
        self._op_integral = np.append(0.0, np.cumsum(op[:-1] * np.diff(self._sample_times)))
        self._times, self._pv, self._group = thin(self._sample_times, pv, _MAX_POINTS)
        self._grid = np.linspace(self._times[0], self._times[-1], len(self._times))
        self._step = float(self._grid[1] - self._grid[0])
        self._edges = np.append(self._grid - self._step / 2, self._grid[-1] + self._step / 2)
        self._numerators = {
            order: [tustin(num, order, self._step) for num in ((1.0,), (1.0, 0.0))]
            for order in (2, 3)
        }
        self._pv_on_grid = np.interp(self._grid, self._times, self._pv)
        self._pv_range = max(float(np.ptp(self._pv)), 1e-12)
        moved = np.abs(op) > 0.3 * np.abs(op).max()
        self._excited_for = max(1.0 - float(self._sample_times[np.argmax(moved)]), self._step)

    def best_of_grid(self) -> Array:
        scale = self._excited_for
        parameter_sets = (
            np.array([pole / scale, delay * scale, math.log(lag * delay * scale)])
            for pole, delay, lag in itertools.product(
                (0.01, 2.0, 8.0, 30.0, 120.0), (0.005, 0.015, 0.04, 0.1, 0.25, 0.5), (0.3, 2.0)
            )
        )
        return min(parameter_sets, key=lambda parameters: self.squared_error(parameters, False))

    def search(self, start: Array, *, with_zero: bool) -> Array:
        parameters = self._minimise(start, with_zero)
        if self._is_unstabilisable(parameters, with_zero):
            parameters[0] = abs(parameters[0])
            again = self._minimise(parameters, with_zero)
            return parameters if self._is_unstabilisable(again, with_zero) else again
        return parameters

    def _is_unstabilisable(self, parameters: Array, with_zero: bool) -> bool:
        """Tells whether the pole is too unstable for any loop, and so only mimics a stable one."""
        if parameters[0] >= 0:
            return False
        weights = self._solve(parameters, with_zero)[0]
        inverse = max(-weights[3] / (weights[2] or 1e-300), 0.0) if with_zero else 0.0
        return bool(
            -parameters[0] * (abs(parameters[1]) + self._step + inverse) > _MAX_POLE_TIMES_DELAY
        )

    def _minimise(self, start: Array, with_zero: bool) -> Array:
        def residuals(parameters: Array, /, *_: Any, **__: Any) -> Array:
            return self._solve(parameters, with_zero)[1]

        # With full_output, running out of evaluations is no warning: the best so far will do.
        parameters, *_ = scipy.optimize.leastsq(
            residuals, start, full_output=True, ftol=1e-4, epsfcn=1e-8, maxfev=120
        )
        parameters[0] = abs(parameters[0]) if self._stable else parameters[0]
        return np.asarray(parameters, dtype=np.float64)

    def gain(self, parameters: Array, with_zero: bool) -> float:
        return float(self._solve(parameters, with_zero)[0][2])

    def bic(self, parameters: Array, with_zero: bool) -> float:
        count = len(self._pv)
        floor = (_RESIDUAL_FLOOR * self._pv_range) ** 2
        variance = self.squared_error(parameters, with_zero) / count + floor
        return count * math.log(variance) + (len(parameters) + with_zero) * math.log(count)

    def as_fit(self, parameters: Array, with_zero: bool, noise_sd: float) -> Fit:
        weights, residuals = self._solve(parameters, with_zero)
        den = np.convolve([1.0, parameters[0]], self._lags(parameters))
        model = Model(
            self._in_seconds(weights[:1:-1]),
            self._in_seconds(den),
            abs(float(parameters[1])) * self._span_s,
        )
        beyond_noise = (
            float(np.mean(residuals**2)) - (_NOISE_ALLOWANCE * noise_sd) ** 2 / self._group
        )
        misfit = math.sqrt(max(beyond_noise, 0.0)) / self._pv_range
        time_s = self._start_s + self._times * self._span_s
        return Fit(model, misfit, (parameters, with_zero), (time_s, residuals[:-1]))

    def _in_seconds(self, polynomial: Array) -> tuple[float, ...]:
        powers = np.arange(len(polynomial))[::-1]
        return tuple((polynomial * self._span_s**powers).tolist())

    def _lags(self, parameters: Array) -> list[float]:
        time = math.exp(min(max(parameters[2], math.log(self._step / 20)), 1.0))
        if len(parameters) == 3:
            return [time, 1.0]
        damping = math.exp(min(max(parameters[3], -2.5), 2.0))
        return [time * time, 2 * damping * time, 1.0]

    def squared_error(self, parameters: Array, with_zero: bool) -> float:
        residuals = self._solve(parameters, with_zero)[1]
        return float(residuals @ residuals)

    def _solve(self, parameters: Array, with_zero: bool) -> tuple[Array, Array]:
        """Returns the linear weights (offset, drift, gain, zero) and the residuals."""
        pole, delay = float(parameters[0]), abs(float(parameters[1]))
        delayed_integral = np.interp(self._edges - delay, self._sample_times, self._op_integral)
        op = (delayed_integral[1:] - delayed_integral[:-1]) / self._step
        den = np.convolve([1.0, abs(pole)], self._lags(parameters))
        order, den = len(den) - 1, tustin(den, len(den) - 1, self._step)
        columns = np.zeros((3 + with_zero, len(self._pv) + 1))
        columns[0, :-1], columns[1, :-1], columns[1, -1] = 1.0, self._times, _DRIFT_PENALTY
        for row, num in enumerate(self._numerators[order][: 1 + with_zero], start=2):
            columns[row, :-1] = self._filtered(num, den, op)
        target = np.append(self._pv, 0.0)
        if pole < 0 and not self._stable:
            # An unstable model cannot be simulated alone. Both sides pass through the all-pass
            # (s + pole) / (s + |pole|), which mirrors the pole and leaves the noise white.
            mirror = tustin((2 * pole,), 1, self._step), tustin((1.0, -pole), 1, self._step)
            target[:-1] += self._filtered(*mirror, self._pv_on_grid)
        normal = columns @ columns.T
        normal += np.diag(1e-10 * normal.diagonal() + 1e-300)
        weights = np.linalg.solve(normal, columns @ target).astype(np.float64)
        return weights, target - weights @ columns

    def _filtered(self, num: Array, den: Array, signal: Array) -> Array:
        return np.interp(self._times, self._grid, filtered(num, den, signal))
