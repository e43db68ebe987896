"""Measures a recording's true time resolution, which can be coarser than its rows suggest."""

from dataclasses import dataclass

import numpy as np

from agent.signals.controller_estimation import unseen_hold_s
from agent.trends.trend import Trend

MIN_ROWS = 30
"""The fewest rows or scans from which a noise, a cycle, a scan time or a control law is judged."""
_MIN_LINES, _MIN_ROWS_OF_A_LINE = 8, 4
# Of a line's slope: what the rounding of its values may change it by.
_SLOPE_TOLERANCE = 0.02
_MAX_ROWS = 200_000
_MAX_INTERVAL_RATIO, _MAX_SCAN_MOVE = 1.55, 0.04


@dataclass(frozen=True)
class Sampling:
    """Holds the intervals at which a loop was logged, controlled and stored."""

    sample_s: float
    scan_s: float
    """Of the block, and never under the sample time."""
    stored_s: float
    """Between the values of PV that a historian kept, if the rest lie on lines between them."""

    @property
    def is_interpolated(self) -> bool:
        return self.stored_s > self.sample_s


def sampling_of(trend: Trend, scan_s: float | None) -> Sampling:
    """Measures the intervals. `scan_s` is the block's scan time, if the user gave it."""
    sample_s = float(np.median(np.diff(trend.time_s)))
    held_s = unseen_hold_s(trend.time_s, trend.op, trend.pv) if _is_scanned(trend) else 0.0
    seen_s = sample_s + held_s
    return Sampling(sample_s, max(scan_s or 0.0, seen_s), sample_s * _rows_of_a_line(trend))


def _is_scanned(trend: Trend) -> bool:
    """Tells whether a block moves the output: evenly and mostly by little, as no operator does."""
    moves = np.abs(np.diff(trend.op))
    if np.count_nonzero(moves) < MIN_ROWS:
        return False
    short_s, long_s = np.percentile(np.diff(trend.time_s[1:][moves > 0]), [10, 60])
    is_slight = np.median(moves[moves > 0]) < _MAX_SCAN_MOVE * np.ptp(trend.op)
    return bool(is_slight and long_s < _MAX_INTERVAL_RATIO * short_s)


def _rows_of_a_line(trend: Trend) -> float:
    """Returns the rows in each straight piece of an interpolated PV, or else 1.

    A smooth curve also looks straight from close up, but it has no corners.
    """
    slopes = np.diff(trend.pv[-_MAX_ROWS:]) / np.diff(trend.time_s[-_MAX_ROWS:])
    bends, sizes = np.abs(np.diff(slopes)), np.maximum(np.abs(slopes[1:]), np.abs(slopes[:-1]))
    moves = sizes > 0
    is_straight = (bends <= _SLOPE_TOLERANCE * sizes) & moves
    corners = (bends > 10 * _SLOPE_TOLERANCE * sizes) & moves
    # A corner between two rows bends two of them.
    lines = np.count_nonzero(corners[1:] & ~corners[:-1] & is_straight[:-1])
    is_all_lines = (is_straight | corners).sum() > 0.8 * moves.sum()
    if lines < _MIN_LINES or not is_all_lines or is_straight.sum() < 0.5 * moves.sum():
        return 1.0
    rows = float(moves.sum() / np.count_nonzero(~is_straight[1:] & is_straight[:-1]))
    return rows if rows >= _MIN_ROWS_OF_A_LINE - 0.5 else 1.0
