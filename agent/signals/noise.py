"""Estimates the noise of a signal that is moving, from a record or sample by sample.

For a signal at steady state, `steady_state.fit_line` gives the noise.
"""

import math
from collections import deque

import numpy as np

from agent.lti.arrays import Array

_MIN_SAMPLES_FOR_MEDIAN = 60
_RUNNING_MEMORY_SAMPLES = 50


def noise_in_motion(values: Array) -> float:
    """Returns the noise's standard deviation, and at least that of the sensor's rounding."""
    coarseness = rounding_sd(values)
    if len(values) < _MIN_SAMPLES_FOR_MEDIAN:
        return coarseness
    # Third differences take out a smooth response, and their median takes out its corners.
    roughness = float(np.median(np.abs(np.diff(values, 3)))) / (0.6745 * math.sqrt(20))
    return max(roughness, coarseness)


def rounding_sd(values: Array) -> float:
    """Returns the error of a sensor that reports in steps or by exception, and else 0."""
    return _quantisation_sd(values) or _deadband_sd(values)


class RunningNoise:
    """Tracks the noise's standard deviation by second differences, at a fixed cost per sample."""

    def __init__(self) -> None:
        self.sd = 0.0
        self._count = 0
        self._last: deque[float] = deque(maxlen=3)

    def add(self, value: float) -> None:
        self._last.append(value)
        if len(self._last) == 3:
            # White noise has second differences of variance 6, and so of mean size sqrt(12 / pi).
            estimate = abs(self._last[0] - 2 * self._last[1] + value) / math.sqrt(12 / math.pi)
            self._count += 1
            self.sd += (estimate - self.sd) / min(self._count, _RUNNING_MEMORY_SAMPLES)


def _quantisation_sd(values: Array) -> float:
    """Returns the rounding noise of a sensor that reports in steps, or 0 if this one does not."""
    gaps = np.diff(np.unique(values))
    flickers = (values[:-2] == values[2:]) & (values[:-2] != values[1:-1])
    if len(gaps) < 3 and not flickers.any():
        return 0.0
    in_quanta = gaps / gaps.min()
    on_a_lattice = np.abs(in_quanta - np.round(in_quanta)).max() < 0.02
    return float(gaps.min()) / math.sqrt(12) if on_a_lattice else 0.0


def _deadband_sd(values: Array) -> float:
    """Returns the rounding noise of a value that is reported by exception, or 0 if it is not.

    Such a value jumps by the same amount however long it was held.
    """
    moved_at = np.flatnonzero(np.diff(values))
    if len(moved_at) < 4:
        return 0.0
    jumps, holds = np.abs(np.diff(values))[moved_at[1:]], np.diff(moved_at)
    holds = holds[jumps < 1.3 * jumps.min()]
    is_a_deadband = len(holds) >= 3 and holds.max() > 2 * holds.min() + 1
    return float(jumps.min()) / math.sqrt(12) if is_a_deadband else 0.0
