"""Finds the straight lines that a historian draws between the values that it stored.

A smooth curve also looks straight from close up, and a noisy one never does. Only lines between
stored values are straight to the last digit and also meet in sharp corners.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array

_MIN_ROWS_OF_A_LINE = 3
# A corner's change of slope times the shorter line, in rounding steps. A smooth curve gives up
# to 24, since each of its pieces bends by no more than the rounding hides.
_MIN_SHARPNESS = 35.0
_MIN_SHARE_OF_MOVEMENT = 0.6
_MIN_EVEN_LINES = 6


@dataclass(frozen=True)
class Lines:
    """Describes the lines of an interpolated signal."""

    length_s: float
    """Of those in which the signal moves most."""
    corner_s: float
    """The time of one stored value."""
    is_even: bool
    """True if values were stored at a fixed interval, and False if they were compressed."""


def interpolation_of(time_s: Array, values: Array) -> Lines | None:
    """Returns the lines on which most of a signal's movement lies, or None for real samples."""
    knots, rounding = _knots(time_s, values)
    movement = np.diff(values[knots]) ** 2
    is_long = np.diff(knots) >= _MIN_ROWS_OF_A_LINE
    if is_long.sum() < 2:
        return None
    starts, ends = knots[:-1][is_long], knots[1:][is_long]
    lengths_s = time_s[ends] - time_s[starts]
    bends = np.abs(np.diff((values[ends] - values[starts]) / lengths_s))
    # A corner between two rows leaves one short piece between its lines.
    is_sharp = (starts[1:] - ends[:-1] < _MIN_ROWS_OF_A_LINE) & (
        bends * np.minimum(lengths_s[1:], lengths_s[:-1]) > _MIN_SHARPNESS * rounding
    )
    is_sharp = np.concatenate([[starts[0] == 0], is_sharp, [ends[-1] == knots[-1]]])
    # Two stored values may lie nearly in line with a third. A curve has many such joints in a row.
    is_sharp[1:-1] |= is_sharp[:-2] & is_sharp[2:] & (starts[1:] == ends[:-1])
    is_a_line = is_sharp[:-1] & is_sharp[1:]
    weights = movement[is_long] * is_a_line
    if weights.sum() <= _MIN_SHARE_OF_MOVEMENT * movement.sum():
        return None
    # From corner to corner, with any short piece.
    lengths_s = np.diff(time_s[starts], append=time_s[ends[-1]])
    length_s = _weighted_median(lengths_s, np.sqrt(weights))
    tolerance_s = 0.15 * length_s + float(np.median(np.diff(time_s)))
    is_alike = np.abs(lengths_s - length_s) <= tolerance_s
    if is_alike.sum() < max(_MIN_EVEN_LINES, 0.6 * len(lengths_s)):
        return Lines(length_s, float(time_s[starts[weights.argmax()]]), is_even=False)
    return _even_lines(time_s[starts[1:]], length_s + tolerance_s * np.linspace(-0.5, 0.5, 2001))


def _even_lines(corners_s: Array, intervals_s: Array) -> Lines:
    """Returns the interval, of those given, and the phase that put most corners on one grid."""
    phasors = np.exp(2j * np.pi * (corners_s - corners_s[0]) / intervals_s[:, np.newaxis]).sum(1)
    best = int(np.abs(phasors).argmax())
    corner_s = corners_s[0] + intervals_s[best] * np.angle(phasors[best]) / (2 * np.pi)
    return Lines(float(intervals_s[best]), float(corner_s), is_even=True)


def slope_length_s(time_s: Array, values: Array, weights: Array) -> float:
    """Returns the usual length of a signal's sloping pieces, with a weight for each interval."""
    knots, _ = _knots(time_s, values)
    lengths_s = np.diff(time_s[knots]) * (np.diff(values[knots]) != 0)
    return _weighted_median(lengths_s, np.add.reduceat(weights, knots[:-1]))


def _knots(time_s: Array, values: Array) -> tuple[NDArray[np.intp], float]:
    """Cuts a signal into the longest pieces that are straight but for its rounding, also given."""
    gaps = np.diff(np.unique(values))
    rounding = max(float(gaps.min(initial=np.inf)), 1e-7 * float(np.abs(values).max()))
    knots, low, high = [0], -np.inf, np.inf
    times, points = time_s.tolist(), values.tolist()
    for row in range(1, len(points)):
        rise, run = points[row] - points[knots[-1]], times[row] - times[knots[-1]]
        if not low <= rise / run <= high:
            knots.append(row - 1)
            rise, run = points[row] - points[row - 1], times[row] - times[row - 1]
            low, high = -np.inf, np.inf
        allowed = 1.01 * rounding
        low, high = max(low, (rise - allowed) / run), min(high, (rise + allowed) / run)
    return np.array([*knots, len(points) - 1]), rounding


def _weighted_median(values: Array, weights: Array) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
