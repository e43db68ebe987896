"""Resamples a test onto an even grid, and simulates many models on it at once by FFT.

Outliers are left out, and the samples are averaged down to 200 to 800 points. Time counts in grid
steps. Signals pass through an exponential window before their FFT. What wraps round is then a
ten-millionth, so a product of spectra is a filter with zero initial state, for an integrator too.
"""

import copy
import functools
import math

import numpy as np
import scipy  # It loads scipy.fft on first use, which the service then leaves to its fits.

from agent.lti.arrays import Array
from agent.lti.model import Spectrum
from agent.signals.noise import noise_in_motion, rounding_sd
from agent.signals.significance import detection_threshold
from agent.signals.smoothing import thin

MIN_POINTS, MAX_POINTS, POINTS_PER_PERIOD = 200, 800, 20
MIN_POINTS_PER_CYCLE = 8
"""The grid does not resolve anything faster."""
MAX_PERIODS = MAX_POINTS / POINTS_PER_PERIOD
_WINDOW_DECAY = 16.0
# Of PV's range. No process is more exactly linear, so a closer fit earns nothing.
_RESIDUAL_FLOOR = 0.002


class FitRecord:
    """Holds the samples of one fit, as deviations from their baseline.

    `op` has the sign that makes PV rise with it. Until `moved_s` the loop was left alone, whether
    or not it was at steady state. A guess at the process's `period_s` sets how fine the grid is.
    A recording gives its output's own times, `op_time_s`, since that may change between two rows.
    """

    op_sign = 1.0
    """The factor that the block's output was given to make `op`."""
    warm_up = 0
    """The number of points at the start that only set the model's state, and are not fitted."""
    gain_factors = (1.0, 1.0)
    """Where `pv` is straightened: the highest and lowest slope of the measured PV against it."""
    may_cycle = may_have_a_zero = True
    """Whether the disturbance model may have a sinusoid, and the process a zero."""
    starts_up = False
    """True if every fit needs the term for a start-up."""
    expected_drift = 0.25
    """Of PV's range: the prior size of a drift, and of the process's initial state."""

    def __init__(
        self,
        time_s: Array,
        op: Array,
        pv: Array,
        moved_s: float,
        period_s: float = math.inf,
        op_time_s: Array | None = None,
    ) -> None:
        self.is_recorded = self.may_start_up = op_time_s is not None
        """A recording may begin with a start-up, unless it is known to begin at steady state."""
        self.sample_times_s = time_s if op_time_s is None else op_time_s
        self.baseline_samples = max(int(np.searchsorted(self.sample_times_s, moved_s)), 1)
        """The number of samples before the first move."""
        self.rest_op = float(op[: self.baseline_samples].mean())
        self.op = op - self.rest_op
        self.noise_sd = noise_in_motion(pv)
        # Without noise to dither it, a sensor's rounding lasts, and no mean takes it out.
        lasting_sd = rounding_sd(pv) * float(np.mean(np.diff(pv) == 0))
        span_s = float(time_s[-1] - time_s[0])
        even_s = np.linspace(time_s[0], time_s[-1], _even_count(time_s, span_s))
        self.rest_pv = float(pv[: max(int(np.searchsorted(time_s, moved_s)), 1)].mean())
        pv = _without_outliers(pv, self.noise_sd) - self.rest_pv
        points = round(min(max(POINTS_PER_PERIOD * span_s / period_s, MIN_POINTS), MAX_POINTS))
        self.time_s, self.pv, self.group = thin(even_s, np.interp(even_s, time_s, pv), points)
        self.count, self.measured_pv = len(self.pv), self.pv
        self.step_s = float(self.time_s[1] - self.time_s[0])
        self.sample_s = self.step_s / self.group
        self.pv_range = max(float(np.ptp(self.pv)), 1e-12)
        self.variance_floor = max(_RESIDUAL_FLOOR * self.pv_range, lasting_sd) ** 2
        self._size = scipy.fft.next_fast_len(self.count, real=True)
        self._damped = np.exp(-_WINDOW_DECAY * np.arange(self.count) / self._size)
        self.s: Spectrum = 2 * (1 - self.delays[1]) / (1 + self.delays[1])
        self.load_responses: Array = np.empty((0, self.count))
        """Signals at prior size, of which some sum is what a measured load does to PV."""

    def in_motion(self) -> "FitRecord":
        """Returns a copy for a loop that was already moving. PV is fitted only from `moved_s`."""
        moving = copy.copy(self)
        moving.warm_up = int(
            np.searchsorted(self.time_s, self.sample_times_s[self.baseline_samples])
        )
        moving.expected_drift = 1.0
        return moving

    def with_the_input(self, position: Array) -> "FitRecord":
        """Returns a copy in which the process receives a valve's position, and not the output."""
        moved = copy.copy(self)
        moved.op = position - position[: self.baseline_samples].mean()
        return moved

    def without(self, *, cycle: bool = False, zero: bool = False) -> "FitRecord":
        """Returns a copy that is to be fitted without a sinusoid, or without a zero."""
        plain = copy.copy(self)
        plain.may_cycle, plain.may_have_a_zero = self.may_cycle > cycle, self.may_have_a_zero > zero
        return plain

    def from_steady_state(self) -> "FitRecord":
        """Returns a copy for a process that is known to be at steady state as the record begins."""
        steady = copy.copy(self)
        steady.expected_drift, steady.may_start_up = 0.03, False
        return steady

    @property
    def observed_s(self) -> float:
        """Returns how long the record lasts after its first move."""
        return float(self.time_s[-1] - self.sample_times_s[self.baseline_samples])

    @functools.cached_property
    def delays(self) -> Spectrum:
        """Tabulates the spectra of pure delays. Row k delays by k steps."""
        log_z = (_WINDOW_DECAY + 2j * math.pi * np.arange(self._size // 2 + 1)) / self._size
        return np.exp(-np.arange(self.count + 1)[:, np.newaxis] * log_z)

    def __getstate__(self) -> dict[str, object]:
        """Leaves out the table of delays, which is most of the size and only a worker needs."""
        return {name: value for name, value in vars(self).items() if name != "delays"}

    def spectra(self, held: Array) -> Spectrum:
        """Returns the spectra of zero-order-hold signals, along the last axis.

        Each step gets their exact mean. With `s`, that gives the trapezoidal rule for the process.
        """
        areas = np.cumsum(held[..., :-1] * np.diff(self.sample_times_s), axis=-1)
        areas = np.concatenate([np.zeros_like(held[..., :1]), areas], axis=-1)
        edges_s = np.append(self.time_s[0] - self.step_s, self.time_s)
        if self.is_recorded:  # Its first move may come before the grid's first step.
            edges_s[0] = self.sample_times_s[0]
        place = np.interp(edges_s, self.sample_times_s, np.arange(held.shape[-1]))
        before = np.minimum(place.astype(int), held.shape[-1] - 2)
        at_edges = areas[..., before] + (place - before) * np.diff(areas, axis=-1)[..., before]
        means = np.diff(at_edges, axis=-1) / self.step_s
        spectra = scipy.fft.rfft(means * self._damped, self._size) * 2 / (1 + self.delays[1])
        return np.asarray(spectra, dtype=np.complex128)

    def signals(self, spectra: Spectrum) -> Array:
        """Transforms spectra back to signals on the grid."""
        damped = scipy.fft.irfft(spectra, self._size)[..., : self.count]
        return np.asarray(damped / self._damped, dtype=np.float64)

    @property
    def omega(self) -> Array:
        """Returns the frequency of each of `cosines`, in radians per step."""
        count = self.count - self.warm_up
        return np.arange(1, count, dtype=np.float64) * math.pi / count

    def cosines(self, signals: Array) -> Array:
        """Returns the cosine transform of the fitted points, without their mean."""
        return np.asarray(
            scipy.fft.dct(signals[..., self.warm_up :], norm="ortho")[..., 1:], np.float64
        )

    def from_cosines(self, cosines: Array) -> Array:
        """Inverts `cosines` for one signal. It is zero in the warm-up."""
        return np.pad(scipy.fft.idct(np.append(0.0, cosines), norm="ortho"), (self.warm_up, 0))


def _even_count(time_s: Array, span_s: float) -> int:
    """Counts one point for each sample, lost ones included, but not for the whole of a long gap."""
    return min(round(span_s / float(np.median(np.diff(time_s)))) + 1, 4 * len(time_s))


def _without_outliers(pv: Array, noise_sd: float) -> Array:
    """Replaces each lone sample that stands far out from both neighbours with their mean."""
    before, sample, after = pv[:-2], pv[1:-1], pv[2:]
    beyond = np.maximum(sample - np.maximum(before, after), np.minimum(before, after) - sample)
    # A sharp peak of the response itself has neighbours that move as fast as it stands out.
    rates = np.pad(np.abs(np.diff(pv)), 1)
    by_chance = detection_threshold(noise_sd, comparisons=len(pv))
    is_outlier = beyond > by_chance + np.maximum(rates[:-3], rates[3:])
    return np.concatenate([pv[:1], np.where(is_outlier, (before + after) / 2, sample), pv[-1:]])
