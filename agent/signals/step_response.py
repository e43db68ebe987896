"""Measures a setpoint step under the new settings."""

import math

import numpy as np

from agent.core.features import Verification
from agent.lti.arrays import Array
from agent.signals.smoothing import thin

_BAND = 0.1
_MOST_POINTS = 100
_NOISE_SIGMAS = 3.0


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
