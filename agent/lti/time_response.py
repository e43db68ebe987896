"""Computes the time responses of linear models, in two ways.

A step response comes from its Laplace transform by one FFT. Dead time is then exact, even inside a
feedback loop, and many responses cost little more than one; but the response must not grow fast.
The response to a sampled input, or of a loop that may be unstable, comes from a difference
equation.
"""

import functools
import math

import numpy as np
import scipy  # It loads scipy.signal and scipy.fft on first use.

from agent.lti.arrays import Array, filtered
from agent.lti.model import Model, Spectrum, tustin


class LaplaceInversion:
    """Inverts Laplace transforms by a damped Fourier series with Lanczos smoothing.

    The series has a period of twice the horizon, and each later period wraps round into the first,
    weighted by exp(-damping). More damping magnifies the truncation error, so it needs more points.
    """

    def __init__(self, horizon_s: float, points: int, damping: float = 7.0) -> None:
        self._points, self.step_s = points, horizon_s / points
        self.time_s: Array = np.arange(points, dtype=np.float64) * self.step_s
        bins = np.arange(points + 1)
        self.s: Spectrum = np.asarray((damping + 2j * math.pi * bins) / (2 * horizon_s))
        """The points at which transfer functions are to be evaluated."""
        self._smoothed_step = np.sinc(bins / points) / (self.s * self.step_s)
        self._undamping = np.exp(damping * np.arange(points) / (2 * points))

    def step_response(self, transfer: Spectrum) -> Array:
        """Returns the unit step response of each transfer function, along the last axis."""
        damped = scipy.fft.irfft(self._smoothed_step * transfer)[..., : self._points]
        return np.asarray(damped * self._undamping, dtype=np.float64)


def step_response(plant: Model, duration_s: float, points: int = 256) -> tuple[Array, Array]:
    """Returns the times and values of a model's response to a unit step."""
    inversion = LaplaceInversion(duration_s, points)
    response = inversion.step_response(plant.laplace(inversion.s))
    # A response that does not decay wraps round as an offset.
    return inversion.time_s, response - response[0]


class DiscreteModel:
    """Simulates a model from steady state, at a fixed step, by the bilinear (Tustin) transform.

    A dead time that is not a whole number of steps is interpolated linearly.
    """

    def __init__(self, model: Model, step_s: float) -> None:
        self._model, self._step_s = model, step_s
        whole, part = divmod(model.delay_s / step_s, 1.0)
        self._delay = np.append(np.zeros(int(whole)), [1 - part, part])

    def response(self, signal: Array) -> Array:
        """Returns the open-loop response to an input."""
        delayed = np.convolve(signal, self._delay)[: len(signal)]
        return np.asarray(scipy.signal.sosfilt(self._sections, delayed), dtype=np.float64)

    def p_only_response(self, kc: float, setpoint: Array) -> Array:
        """Returns the response to a setpoint under proportional control. It needs a coarse step."""
        num, den = self._polynomials
        return filtered(kc * num, den + kc * num, setpoint)

    @functools.cached_property
    def _sections(self) -> Array:
        """Returns second-order sections, which keep slow poles accurate however fine the step."""
        num, den = (
            np.trim_zeros(np.array(each), "f") for each in (self._model.num, self._model.den)
        )
        zeros, poles, gain = scipy.signal.bilinear_zpk(
            np.roots(num), np.roots(den), num[0] / den[0], 1 / self._step_s
        )
        sections = scipy.signal.zpk2sos(np.asarray(zeros), np.asarray(poles), float(gain))
        return np.asarray(sections, dtype=np.float64)

    @functools.cached_property
    def _polynomials(self) -> tuple[Array, Array]:
        """Returns the numerator with the dead time, and the denominator, equally long."""
        order = len(self._model.den) - 1
        num, den = (
            tustin(each, order, self._step_s) for each in (self._model.num, self._model.den)
        )
        return np.convolve(num, self._delay), np.pad(den, (0, len(self._delay) - 1))


def held_input_response(model: Model, time_s: Array, held: Array, grid_s: Array) -> Array:
    """Returns the response, on an even grid, to an input held from each sample to the next.

    The input is averaged over each step of the grid, so uneven samples and dead time are exact.
    """
    step_s = float(grid_s[-1] - grid_s[0]) / (len(grid_s) - 1)
    edges_s = np.append(grid_s, grid_s[-1] + step_s) - step_s / 2 - model.delay_s
    integral = np.interp(edges_s, time_s, np.append(0.0, np.cumsum(held[:-1] * np.diff(time_s))))
    integral += held[-1] * np.maximum(edges_s - time_s[-1], 0.0)
    undelayed = DiscreteModel(model.delayed(-model.delay_s), step_s)
    return undelayed.response(np.diff(integral) / step_s)
