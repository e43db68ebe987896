"""Measures how one signal follows another at an unknown scale, as a slave's setpoint does.

The two may be read a little apart, so no measure relies on a move showing in the same sample.
"""

import math
from typing import NamedTuple

import numpy as np

from agent.lti.arrays import Array
from agent.signals.significance import detection_threshold

_MAX_LAG_SAMPLES, _SKEW_SAMPLES = 25, 2
_SAMPLES_IN_A_MEAN = 5
# With fewer values, a follower may only be flickering between the steps of its resolution.
_MIN_LEVELS = 12


class Plateau(NamedTuple):
    """Holds a follower's highest or lowest value, and how far its leader went meanwhile."""

    value: float
    leader: float
    shortfall: float
    """The least move that the follower's slope elsewhere implies, over the move that it made."""


def sustained_move(values: Array) -> float:
    """Returns the range of a signal's short means, which its noise hardly widens."""
    whole = len(values) - len(values) % _SAMPLES_IN_A_MEAN
    return float(np.ptp(values[:whole].reshape(-1, _SAMPLES_IN_A_MEAN).mean(axis=1)))


def move_together(leader: Array, follower: Array) -> bool:
    """Tells whether the changes of two signals are correlated, in either sense and at any lag."""
    leads, follows = (np.diff(each) - np.diff(each).mean() for each in (leader, follower))
    standard_error = float(leads.std() * follows.std()) * math.sqrt(len(leads))
    products = np.correlate(np.pad(follows, _MAX_LAG_SAMPLES), leads, "valid")
    return float(np.abs(products).max()) > detection_threshold(standard_error, 2 * len(products))


def worst_plateau(
    leader: Array, follower: Array, step: float, resolution: float, min_samples: int
) -> Plateau | None:
    """Returns the extreme at which the follower fell furthest short, if its slope is known.

    `step` is a clear move of the leader, and `resolution` is the follower's. Skew between the two
    lowers a least-squares slope, so it can hide a shortfall, but cannot feign one.
    """
    extremes = float(follower.min()), float(follower.max())
    steps = np.abs(np.diff(leader, prepend=leader[0])) >= step
    is_near_a_step = np.convolve(steps, np.ones(2 * _SKEW_SAMPLES + 1))[
        _SKEW_SAMPLES:-_SKEW_SAMPLES
    ]
    is_free = ~np.isin(follower, extremes) & (is_near_a_step == 0)
    x, y = leader[is_free], follower[is_free]
    if len(x) < _MIN_LEVELS or not np.ptp(x) or (np.ptp(x) < step and len(set(y)) < _MIN_LEVELS):
        return None
    dx, dy = x - x.mean(), y - y.mean()
    slope = float(dx @ dy) / float(dx @ dx)
    standard_error = float((dy - slope * dx).std()) / math.sqrt(dx @ dx)
    min_slope = math.copysign(max(abs(slope) - detection_threshold(standard_error), 0.0), slope)
    plateaus = []
    for value in extremes:
        if len(leads := leader[follower == value]) >= min_samples:
            lead = float(np.median(leads))
            made = value - y.mean()
            shortfall = min_slope * (lead - x.mean()) / (made + math.copysign(resolution, made))
            plateaus += [Plateau(value, lead, float(shortfall))] * bool(
                abs(lead - x.mean()) >= step
            )
    return max(plateaus, key=lambda each: each.shortfall, default=None)
