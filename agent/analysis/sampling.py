"""How finely a recording really shows its loop, which can be less than its rows suggest."""

from dataclasses import dataclass

import numpy as np

from agent.trends.trend import Trend
from agent.tuning.control_law import unseen_hold_s

_LEAST_LINES, _LEAST_ROWS_OF_A_LINE = 8, 4
# Of a line's slope: what the rounding of its values may change it by.
_STRAIGHT = 0.02
_MOST_ROWS = 200_000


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
    # An output that moves by hand, or in coarse steps, rests for other reasons than a slow scan.
    changed_s = np.diff(trend.time_s[1:][np.diff(trend.op) != 0])
    is_regular = len(changed_s) > 30 and np.percentile(changed_s, 75) < 1.5 * np.median(changed_s)
    is_a_block = is_regular and len(np.unique(trend.op[:_MOST_ROWS])) > 20
    seen_s = sample_s + (unseen_hold_s(trend.time_s, trend.op, trend.pv) if is_a_block else 0.0)
    return Sampling(sample_s, max(scan_s or 0.0, seen_s), sample_s * _rows_of_a_line(trend))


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
