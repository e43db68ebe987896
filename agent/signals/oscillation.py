"""Detects and measures oscillation.

A swing is the distance from one turning point to the next, so two make a period. A live loop
cannot wait for many periods, and is judged by the sizes of its last few swings:

- `is_growing`: is it unstable? `has_unstable_poles` tells that from growth by chance.
- `is_sustained`: has it failed to die down, after a long wait?
- `is_well_damped`: do the first swings after a step die down quickly?

A record of four periods or more is judged by its autocorrelation, which finds cycles that are
smaller than the noise: `find_cycle`, and `odd_harmonic_ratio` for the cycle's shape.
"""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # It loads its subpackages on first use, which the service then leaves to its fits.

from agent.lti.arrays import Array
from agent.signals.noise import RunningNoise, noise_in_motion
from agent.signals.significance import detection_threshold, difference_error
from agent.signals.smoothing import thin

_TURNS_KEPT = 7
# A swing many times the one before it comes from a disturbance, and not from the loop.
_MAX_GROWTH_RATIO = 3.0
# Of a swing to the one a period before.
_SUSTAINED_DECAY_RATIO = 0.7
# Of a swing to the one just before. A half would be quarter-amplitude decay.
_WELL_DAMPED_SWING_RATIO = 0.45
_MAX_FIT_POINTS = 200
_MIN_CYCLES, _MIN_POINTS_PER_CYCLE = 4.0, 4
# In size, at half a period, one period and two periods.
_MIN_AUTOCORRELATIONS = (0.45, 0.5, 0.25)
_ZERO_CROSSING_HYSTERESIS = 0.15
_POINTS_PER_MEAN_CYCLE = 48


class SwingTracker:
    """Follows a signal's turning points sample by sample, and keeps its last six swings."""

    def __init__(self, min_swing: float) -> None:
        self._min_swing = min_swing
        self._noise = RunningNoise()
        self._turns: deque[float] = deque(maxlen=_TURNS_KEPT)
        self._turn_numbers: deque[int] = deque(maxlen=_TURNS_KEPT)
        self._count = 0
        self._direction = 0.0

    def restart(self) -> None:
        """Forgets the swings but not the noise, as after a change to the loop."""
        self._turns.clear()
        self._turn_numbers.clear()
        self._direction = 0.0

    def add(self, value: float) -> None:
        self._noise.add(value)
        self._count += 1
        if not self._turns:
            self._turns.append(value)
            self._turn_numbers.append(self._count)
        move = value - self._turns[-1]
        if move * self._direction > 0:
            self._turns[-1], self._turn_numbers[-1] = value, self._count
        elif abs(move) > self._min_swing and abs(move) > self._noise_threshold:
            self._turns.append(value)
            self._turn_numbers.append(self._count)
            self._direction = math.copysign(1.0, move)

    def samples_in(self, swings: int) -> int:
        """Returns how many samples have come since the start of so many of the last swings."""
        return self._count - self._turn_numbers[-swings - 1] + 1

    @property
    def sizes(self) -> list[float]:
        """Returns the swings, oldest first. The last may not be over yet."""
        return [abs(later - earlier) for earlier, later in itertools.pairwise(self._turns)]

    @property
    def last_size(self) -> float:
        return abs(self._turns[-1] - self._turns[-2]) if len(self._turns) > 1 else 0.0

    @property
    def _noise_threshold(self) -> float:
        """Returns the smallest swing that is significant, counting a comparison for each turn."""
        return detection_threshold(difference_error(self._noise.sd, 1, 1), _TURNS_KEPT)


def swing_sizes(values: Array, min_swing: float) -> list[float]:
    """Returns the last six swings of a record, oldest first. The last may not be over yet."""
    tracker = SwingTracker(min_swing)
    for value in values.tolist():
        tracker.add(value)
    return tracker.sizes


def is_growing(swings: Sequence[float]) -> bool:
    """Tells whether four swings in a row grew, or three whole periods where the growth is slow."""
    if (
        len(swings) >= 4
        and _grows_like_an_instability(swings[-4:], 1.03)
        and swings[-1] > 1.2 * swings[-4]
    ):
        return True
    if len(swings) < 6 or swings[-1] > _MAX_GROWTH_RATIO * swings[-2]:
        return False
    periods = [swings[index] + swings[index + 1] for index in (-6, -4, -2)]
    return _grows_like_an_instability(periods, 1.05)


def has_unstable_poles(values: Array, swings: int, comparisons: int = 1) -> bool:
    """Tells whether evenly spaced samples, which span so many swings, clearly grow by themselves.

    A stable loop passes a load's own swings on to PV, and a resonant one builds them up, so
    swings also grow by chance. Then they are hard to predict. This fits an AR(2) model with a step
    of a quarter period, and tests that its complex poles lie outside the unit circle. If the model
    leaves only the noise, there is no load to blame, however slow the growth.
    """
    lag = max(round(len(values) / swings / 2), 1)
    observed = values[2 * lag :] - values.mean()
    past = np.stack([values[lag:-lag], values[: -2 * lag]], axis=1) - values.mean()
    columns = np.column_stack([past, np.ones(len(observed))])
    if (degrees_of_freedom := len(observed) - columns.shape[1]) < 1:
        return False
    inverse = np.linalg.pinv(columns)
    coefficients = inverse @ observed
    pole_sum, squared_radius = coefficients[0], -coefficients[1]
    variance = float(np.sum((observed - columns @ coefficients) ** 2)) / degrees_of_freedom
    # The rows overlap, so only one in `lag` is independent.
    error = math.sqrt(lag * variance * float(np.sum(inverse[1] ** 2)))
    is_complex = pole_sum**2 < 4 * squared_radius
    of_the_noise = noise_in_motion(values) ** 2 * (1 + pole_sum**2 + squared_radius**2)
    is_clear = squared_radius - 1 > detection_threshold(error, comparisons)
    return bool(is_complex and (is_clear or variance < 2 * of_the_noise))


def is_sustained(swings: Sequence[float], negligible: float) -> bool:
    """Tells whether the last whole swing is nearly as large as the one a period before."""
    whole = swings[:-1]
    return len(whole) >= 3 and whole[-1] > max(negligible, _SUSTAINED_DECAY_RATIO * whole[-3])


def is_well_damped(swings: Sequence[float], noise_sd: float, negligible: float) -> bool:
    """Tells whether a step response decays faster than by quarter amplitude."""
    # The first swing is the rise. Noise adds about this much to each of the others.
    sizes = [size - 3 * noise_sd for size in swings[1:]]
    return len(sizes) < 2 or sizes[1] <= max(_WELL_DAMPED_SWING_RATIO * sizes[0], negligible)


def rises_steadily(values: Sequence[float], min_ratio: float) -> bool:
    """Tells whether each value is more than `min_ratio` times the one before."""
    return all(later > min_ratio * earlier for earlier, later in itertools.pairwise(values))


def _grows_like_an_instability(sizes: Sequence[float], min_ratio: float) -> bool:
    jumps = (later >= _MAX_GROWTH_RATIO * earlier for earlier, later in itertools.pairwise(sizes))
    return rises_steadily(sizes, min_ratio) and not any(jumps)


def half_period_s(time_s: Array, values: Array, guess_s: float) -> float:
    """Returns the half period of a damped cosine fitted to samples from shortly before a peak.

    It takes a fit, since an undershoot that is barely visible has no sharp time of its own.
    """
    time_s, values, _ = thin(time_s, values, _MAX_FIT_POINTS)
    turns = math.pi * (time_s - time_s[0]) / guess_s

    def squared_error(parameters: Array) -> float:
        angle = turns / math.exp(min(max(parameters[0], -0.7), 0.7))
        decay = np.exp(-min(max(parameters[1], 0.1), 0.7) * angle)
        columns = np.stack([np.ones_like(angle), decay * np.cos(angle), decay * np.sin(angle)], 1)
        return float(np.sum((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2))

    starts = map(np.array, itertools.product((-0.4, -0.2, 0.0, 0.2, 0.4), (0.25, 0.5)))
    best = scipy.optimize.minimize(
        squared_error, min(starts, key=squared_error), method="Nelder-Mead"
    )
    return guess_s * math.exp(min(max(best.x[0], -0.7), 0.7))


@dataclass(frozen=True)
class RegularCycle:
    """Describes a regular oscillation in evenly spaced samples."""

    period_samples: float
    amplitude: float
    """Of a sine wave of the same power."""


def detrended(values: Array) -> Array:
    """Returns evenly spaced samples less their least-squares line."""
    position = np.linspace(-1.0, 1.0, len(values))
    return np.asarray(values - np.polyval(np.polyfit(position, values, 1), position))


def find_cycle(values: Array) -> RegularCycle | None:
    """Finds a regular cycle in evenly spaced, detrended samples, from their autocorrelation."""
    count = len(values)
    power = np.abs(scipy.fft.rfft(values, 2 * count)) ** 2
    covariance = scipy.fft.irfft(power)[:count] / np.arange(count, 0, -1)
    if covariance[0] <= 1e-20 * max(float(np.abs(values).max()), 1e-100) ** 2:
        return None
    correlation = covariance / covariance[0]
    nonzero = np.flatnonzero(np.abs(correlation) > _ZERO_CROSSING_HYSTERESIS)
    falls = nonzero[1:][(correlation[nonzero[:-1]] > 0) & (correlation[nonzero[1:]] < 0)]
    if len(falls) < 3:
        return None
    first, second = (int(a + np.argmax(correlation[a:b])) for a, b in itertools.pairwise(falls[:3]))
    period = second / 2
    extremes = -correlation[:first].min(), correlation[first], correlation[second]
    is_regular = abs(period - first) <= 0.1 * period + 0.5 and period >= _MIN_POINTS_PER_CYCLE
    is_strong = all(each > low for each, low in zip(extremes, _MIN_AUTOCORRELATIONS, strict=True))
    if not (is_regular and is_strong and count >= _MIN_CYCLES * period):
        return None
    return RegularCycle(period, math.sqrt(2 * covariance[first]))


def _without_a_line(values: Array, period_samples: float) -> Array:
    """Takes out a line that is fitted beside the wave. Fitted alone, it would leave a saw-tooth."""
    angles = 2 * math.pi * np.arange(len(values)) / period_samples
    columns = np.stack([np.ones_like(angles), angles, np.cos(angles), np.sin(angles)], axis=1)
    return np.asarray(values - columns[:, :2] @ np.linalg.lstsq(columns, values)[0][:2])


def odd_harmonic_ratio(op: Array, pv: Array, period_samples: float) -> float:
    """Returns the 3rd to 7th odd harmonics over the fundamental, for the more distorted signal.

    It averages the cycles between the output's upward zero crossings, and leaves out what noise
    would give. Even harmonics do not count: a linear cycle that grows or decays has them too.
    """
    op, pv = (_without_a_line(each, period_samples) for each in (op, pv))
    width = max(round(period_samples / 4), 1)
    smoothed = np.convolve(op, np.full(width, 1 / width), "same")
    ups = np.flatnonzero((smoothed[:-1] < 0) & (smoothed[1:] >= 0))
    crossings = (ups + smoothed[ups] / (smoothed[ups] - smoothed[ups + 1])).tolist()
    cycles = [
        (a, b) for a, b in itertools.pairwise(crossings) if 0.7 < (b - a) / period_samples < 1.4
    ]
    if len(cycles) < 3:
        return 0.0
    places = np.array(
        [np.linspace(*each, _POINTS_PER_MEAN_CYCLE, endpoint=False) for each in cycles]
    )
    ratios = []
    for signal in (op, pv):
        spectra = scipy.fft.rfft(np.interp(places, np.arange(len(signal)), signal))
        power = np.abs(spectra.mean(axis=0)) ** 2
        noise_power = spectra.var(axis=0, ddof=1) / len(cycles)
        ratios.append(math.sqrt(max((power - 2 * noise_power)[3:8:2].sum(), 0.0) / power[1]))
    return max(ratios)
