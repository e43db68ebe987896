"""The integrated absolute error (IAE) after a unit step of load at the plant's input.

The response comes from its Laplace transform by one FFT, so the delay is exact, and many
controllers cost little more than one.
"""

import math

import numpy as np
from scipy.fft import irfft

from agent.lti.arrays import Array
from agent.lti.model import Model, Spectrum

# The FFT wraps the response round, damped by e to this power. Its later half is too rough to use.
_DAMPING = 7.0


class LoadResponse:
    def __init__(self, model: Model, horizon_s: float, points: int = 512) -> None:
        self._points, self._step_s = points, horizon_s / points
        bins = np.arange(points + 1)
        self.s: Spectrum = np.asarray((_DAMPING + 2j * math.pi * bins) / (2 * horizon_s))
        """The points at which controllers are to be given."""
        self._plant = model.laplace(self.s)
        self._smoothed_step = np.sinc(bins / points) / (self.s * self._step_s)
        self._undamped = np.exp(_DAMPING * np.arange(points) / (2 * points))

    def errors(self, controllers: Spectrum) -> Array:
        transform = self._smoothed_step * self._plant / (1 + self._plant * controllers)
        return np.asarray(irfft(transform)[..., : self._points] * self._undamped, dtype=np.float64)

    def iae(self, controllers: Spectrum, signed_total: Array | float) -> Array:
        """The error's own integral is known, Ti / Kc for a PID, and gives what a slow tail adds."""
        errors = self.errors(controllers) * self._step_s
        tail = np.abs(signed_total - errors.sum(axis=-1))
        return np.asarray(np.abs(errors).sum(axis=-1) + tail, dtype=np.float64)
