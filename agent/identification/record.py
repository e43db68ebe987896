"""A test's samples on an even grid, and the transforms that simulate many models on it at once.

Signals are damped before their FFT. What wraps round is then a ten-millionth, so a product of
spectra is a filter that starts from rest, for an integrator too. Time counts in grid steps.
"""

import copy
import functools
import math

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from agent.lti.arrays import Array
from agent.lti.model import Spectrum
from agent.signals.noise import Rest, noise_in_motion
from agent.signals.smoothing import thin

USUAL_POINTS = 200
_DAMPING = 16.0
_OUTLIER_SIGMAS = 5.0
# No plant is this exactly linear, as a share of PV's range, so a closer fit earns nothing.
_PERFECT_FIT = 0.002
_NO_TREND, _TREND_IN_MOTION = 0.0005, 10.0


class FitRecord:
    """`op` rises with PV. Until `moved_s` the loop was left alone, at rest or not."""

    usual_trend = 0.25
    """Of PV's range: what drift, and the slow pole's past, are expected to add over the record."""
    warm_up = 0
    """The points at the start that only bring a model up to speed, and that it need not fit."""

    def __init__(
        self,
        time_s: Array,
        op: Array,
        pv: Array,
        moved_s: float,
        at_rest: Rest | None = None,
        most_points: int = USUAL_POINTS,
    ) -> None:
        self.sample_times_s = time_s
        self.untouched = max(int(np.searchsorted(time_s, moved_s)), 1)
        """The number of samples before the first move."""
        self.op = op - op[: self.untouched].mean()
        self.noise_sd = noise_in_motion(pv)
        span_s = float(time_s[-1] - time_s[0])
        even_s = np.linspace(time_s[0], time_s[-1], _even_count(time_s, span_s))
        self.rest_pv = float(pv[: self.untouched].mean())
        pv = _without_outliers(pv, self.noise_sd) - self.rest_pv
        self.time_s, self.pv, self.group = thin(even_s, np.interp(even_s, time_s, pv), most_points)
        self.count = len(self.pv)
        self.slow_noise_sd = (
            min(at_rest.white_sd / math.sqrt(self.group), at_rest.noise_sd) if at_rest else 0.0
        )
        """Of a point on the grid. Filtered noise hardly shows from one sample to the next."""
        self.step_s = float(self.time_s[1] - self.time_s[0])
        self.sample_s = self.step_s / self.group
        self.pv_range = max(float(np.ptp(self.pv)), 1e-12)
        self.least_variance = (_PERFECT_FIT * self.pv_range) ** 2
        self._size = next_fast_len(self.count, real=True)
        self._damped = np.exp(-_DAMPING * np.arange(self.count) / self._size)
        self.s: Spectrum = 2 * (1 - self.delays[1]) / (1 + self.delays[1])

    def without_drift(self) -> "FitRecord":
        steady = copy.copy(self)
        steady.usual_trend = _NO_TREND
        return steady

    def in_motion(self) -> "FitRecord":
        """For a loop that was on the move long before: PV counts only from `moved_s`."""
        moving = copy.copy(self)
        moving.usual_trend = _TREND_IN_MOTION
        moving.warm_up = int(np.searchsorted(self.time_s, self.sample_times_s[self.untouched]))
        return moving

    @functools.cached_property
    def delays(self) -> Spectrum:
        """Row k delays by k steps."""
        log_z = (_DAMPING + 2j * math.pi * np.arange(self._size // 2 + 1)) / self._size
        return np.exp(-np.arange(self.count + 1)[:, np.newaxis] * log_z)

    def __getstate__(self) -> dict[str, object]:
        """The table of delays is nearly all of its size, and only a fit's process needs it."""
        return {name: value for name, value in vars(self).items() if name != "delays"}

    def spectra(self, held: Array) -> Spectrum:
        """Of signals that are held from each sample to the next, along the last axis.

        Each step gets their exact mean. With `s`, that makes the trapezoidal rule for the plant.
        """
        areas = np.cumsum(held[..., :-1] * np.diff(self.sample_times_s), axis=-1)
        areas = np.concatenate([np.zeros_like(held[..., :1]), areas], axis=-1)
        edges_s = np.append(self.time_s[0] - self.step_s, self.time_s)
        place = np.interp(edges_s, self.sample_times_s, np.arange(held.shape[-1]))
        before = np.minimum(place.astype(int), held.shape[-1] - 2)
        at_edges = areas[..., before] + (place - before) * np.diff(areas, axis=-1)[..., before]
        means = np.diff(at_edges, axis=-1) / self.step_s
        spectra = rfft(means * self._damped, self._size) * 2 / (1 + self.delays[1])
        return np.asarray(spectra, dtype=np.complex128)

    def signals(self, spectra: Spectrum) -> Array:
        damped = irfft(spectra, self._size)[..., : self.count]
        return np.asarray(damped / self._damped, dtype=np.float64)


def _even_count(time_s: Array, span_s: float) -> int:
    """One for each sample, and for those that were lost, but not for the whole of a long gap."""
    return min(round(span_s / float(np.median(np.diff(time_s)))) + 1, 4 * len(time_s))


def _without_outliers(pv: Array, noise_sd: float) -> Array:
    """A lone sample that stands far out from both neighbours gives way to their mean."""
    before, sample, after = pv[:-2], pv[1:-1], pv[2:]
    beyond = np.maximum(sample - np.maximum(before, after), np.minimum(before, after) - sample)
    # A sharp peak of the response itself has neighbours that move as fast as it stands out.
    rates = np.pad(np.abs(np.diff(pv)), 1)
    is_outlier = beyond > _OUTLIER_SIGMAS * noise_sd + np.maximum(rates[:-3], rates[3:])
    return np.concatenate([pv[:1], np.where(is_outlier, (before + after) / 2, sample), pv[-1:]])
