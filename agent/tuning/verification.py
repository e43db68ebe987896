"""Measures a setpoint step under the new settings."""

import math
from dataclasses import dataclass

import numpy as np

from agent.tuning.series import Array, thin

_BAND = 0.1
_MOST_POINTS = 100
_NOISE_SIGMAS = 3.0


@dataclass(frozen=True)
class Verification:
    step: float
    overshoot: float
    settling_s: float | None
    """Until PV stayed within a tenth of the step; None if it had not by the end."""
    iae_s: float
    """The integrated absolute error over the step's size."""


def measure_step(time_s: Array, response: Array, step: float, noise_sd: float) -> Verification:
    """`response` heads from 0 for 1, and `noise_sd` is on that scale. Time counts from the step."""
    if noise_sd:
        time_s, response, group = thin(time_s, response, _MOST_POINTS)
        noise_sd /= math.sqrt(group)
    error = np.abs(1 - response)
    outside = np.flatnonzero(error > max(_BAND, _BAND / 2 + _NOISE_SIGMAS * noise_sd))
    settled_from = int(outside[-1]) + 1 if len(outside) else 0
    # The highest of many noisy points is about two standard deviations too high.
    overshoot = max(float(response.max()) - 1 - 2 * noise_sd, 0.0)
    return Verification(
        step,
        overshoot,
        float(time_s[settled_from]) if settled_from < len(time_s) else None,
        float(np.trapezoid(error, time_s) + time_s[0]),
    )
