"""Measures the period of a swing that dies down."""

import itertools
import math

import numpy as np
import scipy  # It loads scipy.optimize on first use, which the service then leaves to its fits.

from agent.lti.arrays import Array
from agent.signals.smoothing import thin

_MOST_POINTS = 200


def half_period_s(time_s: Array, values: Array, guess_s: float) -> float:
    """From a damped cosine through the samples, which start shortly before a peak.

    An undershoot that is barely visible has no sharp time of its own.
    """
    time_s, values, _ = thin(time_s, values, _MOST_POINTS)
    turns = math.pi * (time_s - time_s[0]) / guess_s

    def squared_error(shape: Array) -> float:
        angle = turns / math.exp(min(max(shape[0], -0.7), 0.7))
        decay = np.exp(-min(max(shape[1], 0.1), 0.7) * angle)
        columns = np.stack([np.ones_like(angle), decay * np.cos(angle), decay * np.sin(angle)], 1)
        return float(np.sum((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2))

    starts = map(np.array, itertools.product((-0.4, -0.2, 0.0, 0.2, 0.4), (0.25, 0.5)))
    best = scipy.optimize.minimize(
        squared_error, min(starts, key=squared_error), method="Nelder-Mead"
    )
    return guess_s * math.exp(min(max(best.x[0], -0.7), 0.7))
