"""Thins and smooths unevenly spaced samples."""

import math

import numpy as np

from agent.lti.arrays import Array


def thin(time_s: Array, values: Array, max_points: int) -> tuple[Array, Array, int]:
    """Averages neighbours down to `max_points`, and also returns the samples in each point."""
    group = max(math.ceil(len(time_s) / max_points), 1)
    skip = len(time_s) % group
    return (
        time_s[skip:].reshape(-1, group).mean(axis=1),
        values[skip:].reshape(-1, group).mean(axis=1),
        group,
    )


def smooth(time_s: Array, values: Array, half_width_s: float, degree: int) -> tuple[Array, float]:
    """Returns a local polynomial regression (Epanechnikov kernel), and its degrees of freedom."""
    offsets = (time_s[np.newaxis, :] - time_s[:, np.newaxis]) / half_width_s
    term = np.maximum(1.0 - offsets * offsets, 0.0)
    moments, sums = [], []
    for _ in range(2 * degree + 1):
        moments.append(term.sum(axis=1))
        sums.append(term @ values)
        term = term * offsets
    powers = np.arange(degree + 1)
    normal = np.stack(moments, axis=1)[:, powers[:, np.newaxis] + powers]
    # The ridge keeps a lone sample beside a gap solvable; it then stands as it is.
    first_row = np.linalg.inv(normal + np.diag(np.minimum(powers, 1) * 1e-9))[:, 0, :]
    fitted = (first_row * np.stack(sums[: degree + 1], axis=1)).sum(axis=1)
    return fitted, float(first_row[:, 0].sum())


def falls_through(time_s: Array, falling: Array, level: float) -> float:
    """Returns the time at which a series that never rises passes a level."""
    return float(np.interp(-level, -falling, time_s))
