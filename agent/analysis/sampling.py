"""How finely a recording really shows its loop, which can be less than its rows suggest."""

from dataclasses import dataclass

import numpy as np

from agent.signals.controller_estimation import unseen_hold_s
from agent.trends.trend import Trend

_LEAST_LINES, _LEAST_ROWS_OF_A_LINE = 8, 4
# Of a line's slope: what the rounding of its values may change it by.
_STRAIGHT = 0.02
_MOST_ROWS = 200_000
_LEAST_SCANS, _EVEN_PACE, _SLIGHT_MOVE = 30, 1.55, 0.04


@dataclass(frozen=True)
class Sampling:
    sample_s: float
    scan_s: float
    """Of the block, and never under the sample time."""
    stored_s: float
    """Between the values of PV that a historian kept, if the rest lie on lines between them."""

    @property
    def is_interpolated(self) -> bool:
        return self.stored_s > self.sample_s


def sampling_of(trend: Trend, scan_s: float | None) -> Sampling:
    sample_s = float(np.median(np.diff(trend.time_s)))
    held_s = unseen_hold_s(trend.time_s, trend.op, trend.pv) if _is_scanned(trend) else 0.0
    seen_s = sample_s + held_s
    return Sampling(sample_s, max(scan_s or 0.0, seen_s), sample_s * _rows_of_a_line(trend))


def _is_scanned(trend: Trend) -> bool:
    """A block moves its output at an even pace, and mostly by little. A hand does not."""
    moves = np.abs(np.diff(trend.op))
    if np.count_nonzero(moves) < _LEAST_SCANS:
        return False
    short_s, long_s = np.percentile(np.diff(trend.time_s[1:][moves > 0]), [10, 60])
    is_slight = np.median(moves[moves > 0]) < _SLIGHT_MOVE * np.ptp(trend.op)
    return bool(is_slight and long_s < _EVEN_PACE * short_s)


def _rows_of_a_line(trend: Trend) -> float:
    """A smooth curve also looks straight from close up, but it has no corners."""
    slopes = np.diff(trend.pv[-_MOST_ROWS:]) / np.diff(trend.time_s[-_MOST_ROWS:])
    bends, sizes = np.abs(np.diff(slopes)), np.maximum(np.abs(slopes[1:]), np.abs(slopes[:-1]))
    moves = sizes > 0
    is_straight = (bends <= _STRAIGHT * sizes) & moves
    corners = (bends > 10 * _STRAIGHT * sizes) & moves
    # A corner between two rows bends two of them.
    lines = np.count_nonzero(corners[1:] & ~corners[:-1] & is_straight[:-1])
    is_all_lines = (is_straight | corners).sum() > 0.8 * moves.sum()
    if lines < _LEAST_LINES or not is_all_lines or is_straight.sum() < 0.5 * moves.sum():
        return 1.0
    rows = float(moves.sum() / np.count_nonzero(~is_straight[1:] & is_straight[:-1]))
    return rows if rows >= _LEAST_ROWS_OF_A_LINE - 0.5 else 1.0
