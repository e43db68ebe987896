"""Fits an output-to-PV model to the samples of a test, to guide it and to check its result.

Every structure has a delay and one pole that may sit at zero or beyond it, plus a lag or a
damped pair, with or without a zero. The gain, the zero, the offset and the drift enter linearly,
so the search runs over the rest alone. The Bayesian information criterion picks the structure.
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

_MOST_POINTS = 350
# No plant is this exactly linear, so a closer fit earns no extra parameter.
_PERFECT_FIT = 0.002
# Weighs against drift like a prior of twice the noise, so that it cannot pose as the response.
_DRIFT_PENALTY = 0.5
# The noise itself is known only from a few dozen samples.
_NOISE_ALLOWANCE = 1.15
_MOST_POLE_TIMES_DELAY = 0.8


@dataclass(frozen=True)
class Fit:
    model: Model
    misfit: float
    """The RMS error beyond the noise, as a share of the PV's whole range of movement."""
    shape: tuple[Array, bool]
    """The structure and its dynamics, for `misfit_of_shape`."""
    errors: tuple[Array, Array]
    """Times, and what the model leaves of PV at each."""


def fit_model(time_s: Array, op: Array, pv: Array, noise_sd: float, *, stable: bool = False) -> Fit:
    """`op` and `pv` are changes from the rest at which the samples start.

    An unstable pole can also explain away a load. For a plant that is known to be `stable`, or
    to integrate, it is ruled out.
    """
    data = _Data(time_s, op, pv, stable)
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


def misfit_of_shape(fit: Fit, time_s: Array, op: Array, pv: Array) -> float:
    """How well the same dynamics explain PV from another input. Far quicker than a new fit."""
    return _Data(time_s, op, pv).squared_error(*fit.shape)


class _Data:
    """The samples on a time axis from 0 to 1. A shape is [pole, delay, log time, log damping?]."""

    def __init__(self, time_s: Array, op: Array, pv: Array, stable: bool = False) -> None:
        self._stable = stable
        self._start_s, self._span_s = float(time_s[0]), float(time_s[-1] - time_s[0])
        self._sample_times = (time_s - time_s[0]) / self._span_s
        self._op_integral = np.append(0.0, np.cumsum(op[:-1] * np.diff(self._sample_times)))
        self._times, self._pv, self._group = thin(self._sample_times, pv, _MOST_POINTS)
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
        shapes = (
            np.array([pole / scale, delay * scale, math.log(lag * delay * scale)])
            for pole, delay, lag in itertools.product(
                (0.01, 2.0, 8.0, 30.0, 120.0), (0.005, 0.015, 0.04, 0.1, 0.25, 0.5), (0.3, 2.0)
            )
        )
        return min(shapes, key=lambda shape: self.squared_error(shape, False))

    def search(self, start: Array, *, with_zero: bool) -> Array:
        shape = self._descend(start, with_zero)
        if self._is_beyond_control(shape, with_zero):
            shape[0] = abs(shape[0])
            again = self._descend(shape, with_zero)
            return shape if self._is_beyond_control(again, with_zero) else again
        return shape

    def _is_beyond_control(self, shape: Array, with_zero: bool) -> bool:
        """No loop could have held such an unstable pole: it only mimics a stable one."""
        if shape[0] >= 0:
            return False
        weights = self._solve(shape, with_zero)[0]
        inverse = max(-weights[3] / (weights[2] or 1e-300), 0.0) if with_zero else 0.0
        return bool(-shape[0] * (abs(shape[1]) + self._step + inverse) > _MOST_POLE_TIMES_DELAY)

    def _descend(self, start: Array, with_zero: bool) -> Array:
        def errors(shape: Array, /, *_: Any, **__: Any) -> Array:
            return self._solve(shape, with_zero)[1]

        # With full_output, running out of evaluations is no warning: the best so far will do.
        shape, *_ = scipy.optimize.leastsq(
            errors, start, full_output=True, ftol=1e-4, epsfcn=1e-8, maxfev=120
        )
        shape[0] = abs(shape[0]) if self._stable else shape[0]
        return np.asarray(shape, dtype=np.float64)

    def gain(self, shape: Array, with_zero: bool) -> float:
        return float(self._solve(shape, with_zero)[0][2])

    def bic(self, shape: Array, with_zero: bool) -> float:
        count = len(self._pv)
        floor = (_PERFECT_FIT * self._pv_range) ** 2
        variance = self.squared_error(shape, with_zero) / count + floor
        return count * math.log(variance) + (len(shape) + with_zero) * math.log(count)

    def as_fit(self, shape: Array, with_zero: bool, noise_sd: float) -> Fit:
        weights, residual = self._solve(shape, with_zero)
        den = np.convolve([1.0, shape[0]], self._lags(shape))
        model = Model(
            self._in_seconds(weights[:1:-1]),
            self._in_seconds(den),
            abs(float(shape[1])) * self._span_s,
        )
        beyond_noise = (
            float(np.mean(residual**2)) - (_NOISE_ALLOWANCE * noise_sd) ** 2 / self._group
        )
        misfit = math.sqrt(max(beyond_noise, 0.0)) / self._pv_range
        errors = self._start_s + self._times * self._span_s, residual[:-1]
        return Fit(model, misfit, (shape, with_zero), errors)

    def _in_seconds(self, polynomial: Array) -> tuple[float, ...]:
        powers = np.arange(len(polynomial))[::-1]
        return tuple((polynomial * self._span_s**powers).tolist())

    def _lags(self, shape: Array) -> list[float]:
        time = math.exp(min(max(shape[2], math.log(self._step / 20)), 1.0))
        if len(shape) == 3:
            return [time, 1.0]
        damping = math.exp(min(max(shape[3], -2.5), 2.0))
        return [time * time, 2 * damping * time, 1.0]

    def squared_error(self, shape: Array, with_zero: bool) -> float:
        residual = self._solve(shape, with_zero)[1]
        return float(residual @ residual)

    def _solve(self, shape: Array, with_zero: bool) -> tuple[Array, Array]:
        """The linear weights (offset, drift, gain, zero) and the errors that they leave."""
        pole, delay = float(shape[0]), abs(float(shape[1]))
        delayed_integral = np.interp(self._edges - delay, self._sample_times, self._op_integral)
        op = (delayed_integral[1:] - delayed_integral[:-1]) / self._step
        den = np.convolve([1.0, abs(pole)], self._lags(shape))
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
