"""Tests whether a signal is at steady state, within a tolerance and allowing for its noise.

There are two tests. `LineFit.has_drifted` fits a straight line, and finds the noise by itself, so
it suits an untouched loop. A response that is dying away can have no slope while it passes a
peak, so for that `excess_variation` compares the means of three parts, given the noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array

# Lower than `significance` asks: a false alarm here costs a wait, and a miss a spoiled test.
_NOISE_ALLOWANCE_SIGMAS = 3.0
# Lower still, for a drift that is only allowed for: one that is missed can pass for a response.
_WANDER_SIGMAS = 2.5
# Of neighbouring samples. Below the first, a correlation could be chance in a few dozen samples.
_MIN_CORRELATION, _MAX_CORRELATION = 0.4, 0.9
_CYCLING_CORRELATION = 0.7


@dataclass(frozen=True)
class LineFit:
    """Describes samples as a straight line plus noise."""

    mean: float
    drift: float
    """The line's change from the first sample to the last."""
    drift_error: float
    """The standard error of `drift`."""
    noise_sd: float
    correlation: float
    """The lag-one autocorrelation of the residuals."""

    @property
    def white_sd(self) -> float:
        """Returns the white noise that would disturb a mean as much. Filtered noise counts more."""
        return _white_sd(self.noise_sd, self.correlation)

    @property
    def wander(self) -> float:
        """Returns how far the signal may stray by itself, which no averaging removes."""
        slow_noise = 2 * self.noise_sd if self.correlation >= _MIN_CORRELATION else 0.0
        may_drift = abs(self.drift) > _WANDER_SIGMAS * self.drift_error
        return slow_noise + (abs(self.drift) if may_drift else 0.0)

    def has_drifted(self, tolerance: float = 0.0) -> bool:
        """Tells whether the drift exceeds the tolerance by more than noise explains."""
        return abs(self.drift) > tolerance + _NOISE_ALLOWANCE_SIGMAS * self.drift_error

    def is_cycling(self, tolerance_sd: float) -> bool:
        """Tells whether the residuals are large and smooth, as part of a slow cycle would be."""
        return self.correlation > _CYCLING_CORRELATION and self.noise_sd > tolerance_sd


def fit_line(time_s: Array, values: Array) -> LineFit:
    """Fits a straight line by least squares, taking the residuals as AR(1) noise."""
    position = (time_s - time_s.mean()) / (time_s[-1] - time_s[0])
    centred = values - values.mean()
    spread = float(position @ position)
    drift = float(position @ centred) / spread
    residual = centred - drift * position
    power = float(residual @ residual)
    noise_sd = math.sqrt(power / max(len(values) - 2, 1))
    correlation = float(residual[1:] @ residual[:-1]) / power if power else 0.0
    drift_error = _white_sd(noise_sd, correlation) / math.sqrt(spread)
    return LineFit(float(values.mean()), drift, drift_error, noise_sd, correlation)


def excess_variation(values: Array, noise_sd: float) -> float:
    """Returns how far the means of three thirds differ beyond noise. It is negative if flat."""
    thirds = [part.mean() for part in np.array_split(values, 3)]
    return float(np.ptp(thirds)) - _NOISE_ALLOWANCE_SIGMAS * noise_sd / math.sqrt(len(values) / 3)


def _white_sd(noise_sd: float, correlation: float) -> float:
    if correlation < _MIN_CORRELATION:
        return noise_sd
    correlation = min(correlation, _MAX_CORRELATION)
    return noise_sd * math.sqrt((1 + correlation) / (1 - correlation))
