"""How noisy and how still a measurement is."""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array

# Below this, a correlation between neighbours could be chance in a few dozen samples.
_REAL_CORRELATION = 0.4
_MOST_CORRELATION = 0.9
_ENOUGH_FOR_A_MEDIAN = 60


@dataclass(frozen=True)
class Rest:
    """A stretch of samples as a straight line plus noise."""

    mean: float
    drift: float
    drift_error: float
    noise_sd: float
    correlation: float

    @property
    def wander(self) -> float:
        """How far the value may stray by itself, which no averaging removes."""
        slow_noise = 2 * self.noise_sd if self.correlation >= _REAL_CORRELATION else 0.0
        return slow_noise + (abs(self.drift) if abs(self.drift) > 2.5 * self.drift_error else 0.0)

    @property
    def white_sd(self) -> float:
        """The white noise that would disturb an average as much: filtered noise counts for more."""
        return _white_sd(self.noise_sd, self.correlation)


def measure_rest(time_s: Array, values: Array) -> Rest:
    position = (time_s - time_s.mean()) / (time_s[-1] - time_s[0])
    centred = values - values.mean()
    spread = float(position @ position)
    drift = float(position @ centred) / spread
    residual = centred - drift * position
    power = float(residual @ residual)
    noise_sd = math.sqrt(power / max(len(values) - 2, 1))
    correlation = float(residual[1:] @ residual[:-1]) / power if power else 0.0
    drift_error = _white_sd(noise_sd, correlation) / math.sqrt(spread)
    return Rest(float(values.mean()), drift, drift_error, noise_sd, correlation)


def _white_sd(noise_sd: float, correlation: float) -> float:
    if correlation < _REAL_CORRELATION:
        return noise_sd
    correlation = min(correlation, _MOST_CORRELATION)
    return noise_sd * math.sqrt((1 + correlation) / (1 - correlation))


def noise_in_motion(values: Array) -> float:
    """The noise of a moving measurement: a second opinion from more samples than a rest gives."""
    coarseness = _quantisation_sd(values) or _deadband_sd(values)
    if len(values) < _ENOUGH_FOR_A_MEDIAN:
        return coarseness
    # Third differences take out a smooth response, and their median takes out its corners.
    roughness = float(np.median(np.abs(np.diff(values, 3)))) / (0.6745 * math.sqrt(20))
    return max(roughness, coarseness)


def _quantisation_sd(values: Array) -> float:
    """The rounding noise of a sensor that reports in steps; at rest it can look noise-free."""
    gaps = np.diff(np.unique(values))
    flickers = (values[:-2] == values[2:]) & (values[:-2] != values[1:-1])
    if len(gaps) < 3 and not flickers.any():
        return 0.0
    in_quanta = gaps / gaps.min()
    on_a_lattice = np.abs(in_quanta - np.round(in_quanta)).max() < 0.02
    return float(gaps.min()) / math.sqrt(12) if on_a_lattice else 0.0


def _deadband_sd(values: Array) -> float:
    """The same for a value that is sent only on change: however long it rests, it jumps as far."""
    moved_at = np.flatnonzero(np.diff(values))
    if len(moved_at) < 4:
        return 0.0
    jumps, rests = np.abs(np.diff(values))[moved_at[1:]], np.diff(moved_at)
    rests = rests[jumps < 1.3 * jumps.min()]
    is_a_deadband = len(rests) >= 3 and rests.max() > 2 * rests.min() + 1
    return float(jumps.min()) / math.sqrt(12) if is_a_deadband else 0.0
