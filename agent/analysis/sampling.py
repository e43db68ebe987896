"""Measures a recording's true time resolution, which can be coarser than its rows suggest."""

from dataclasses import dataclass, replace

import numpy as np

from agent.analysis.edits import busiest_rows, taken
from agent.signals.interpolation import interpolation_of, slope_length_s
from agent.signals.resolution import unseen_hold_s
from agent.trends.trend import Trend

MIN_ROWS = 30
"""The fewest rows or scans from which a noise, a cycle, a scan time or a control law is judged."""
_MAX_INTERVAL_RATIO, _MAX_SCAN_MOVE = 1.55, 0.04


@dataclass(frozen=True)
class Sampling:
    """Holds the intervals at which a loop was logged, controlled and stored."""

    sample_s: float
    scan_s: float
    """Of the block, and never under the sample time."""
    stored_s: float
    """Between the values that a historian kept, if the rest lay on lines between them."""
    is_interpolated: bool = False

    @property
    def is_compressed(self) -> bool:
        """Tells whether interpolated rows are left, since values were stored at uneven times."""
        return self.stored_s > self.sample_s


def stored_values(trend: Trend, scan_s: float | None) -> tuple[Trend, Sampling]:
    """Returns a recording without the rows that were interpolated evenly, and its intervals.

    `scan_s` is the block's scan time, if the user gave it.
    """
    sampling, busiest = _sampling_of(trend, scan_s), taken(trend, busiest_rows(trend.pv))
    if (lines := interpolation_of(busiest.time_s, busiest.pv)) is None:
        return trend, sampling
    if not lines.is_even:
        is_stepped = np.count_nonzero(np.diff(busiest.op)) < MIN_ROWS
        before = busiest.pv[: np.searchsorted(busiest.time_s, lines.corner_s) // 2]
        if is_stepped and len(before) and not np.ptp(before):
            return trend, sampling  # A simulated level, with no noise, is that straight too.
        of_op_s = slope_length_s(busiest.time_s, busiest.op, np.abs(np.diff(busiest.pv)))
        return trend, replace(sampling, stored_s=max(lines.length_s, of_op_s), is_interpolated=True)
    stored_s = np.arange(lines.corner_s % lines.length_s, trend.time_s[-1], lines.length_s)
    trend = taken(trend, np.unique(np.searchsorted(trend.time_s, stored_s - sampling.sample_s / 2)))
    return trend, replace(_sampling_of(trend, scan_s), is_interpolated=True)


def _sampling_of(trend: Trend, scan_s: float | None) -> Sampling:
    sample_s = float(np.median(np.diff(trend.time_s)))
    held_s = unseen_hold_s(trend.time_s, trend.op, trend.pv) if _is_scanned(trend) else 0.0
    return Sampling(sample_s, max(scan_s or 0.0, sample_s + held_s), sample_s)


def _is_scanned(trend: Trend) -> bool:
    """Tells whether a block moves the output: evenly and mostly by little, as no operator does."""
    moves = np.abs(np.diff(trend.op))
    if np.count_nonzero(moves) < MIN_ROWS:
        return False
    short_s, long_s = np.percentile(np.diff(trend.time_s[1:][moves > 0]), [10, 60])
    is_slight = np.median(moves[moves > 0]) < _MAX_SCAN_MOVE * np.ptp(trend.op)
    return bool(is_slight and long_s < _MAX_INTERVAL_RATIO * short_s)
