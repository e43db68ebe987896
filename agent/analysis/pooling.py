"""Averages several segments into one, so that steps far apart in time count as one longer test.

A weighted sum of a linear process's inputs gives the same sum of its responses. So the segments are
lined up on their first moves and averaged, each turned the same way and weighted by its size. The
response stays, and the wandering loads of five segments shrink to under half.
"""

from collections.abc import Sequence

import numpy as np

from agent.analysis.moves import Move
from agent.analysis.segment_fits import SegmentFit
from agent.identification.hypotheses import TermKind
from agent.lti.arrays import Array
from agent.trends.trend import Trend

_LINEAR_TERMS = {TermKind.LOAD, TermKind.INITIAL_TRANSIENT, TermKind.START_UP}


def poolable(fits: Sequence[SegmentFit]) -> list[SegmentFit]:
    """Returns the largest set of segments that begin with the same kind of step, and are linear."""
    groups: dict[object, list[SegmentFit]] = {}
    for fit in fits:
        first, found = fit.segment.moves[0], fit.identified
        is_linear = {*found.term_sizes} <= _LINEAR_TERMS and found.gain_ratio == 1
        if is_linear and first.is_abrupt and first.first and not fit.segment.warm_up:
            groups.setdefault((first.kind, fit.sign), []).append(fit)
    return max(groups.values(), key=len, default=[])


def pooled(trend: Trend, fits: Sequence[SegmentFit], sample_s: float) -> tuple[Trend, Move]:
    """Returns the weighted mean of the segments, and its move. It ends before the recording starts.

    It lasts as long as most of them do. The others go on into the rows that follow them.
    """
    moves = [fit.segment.moves[0] for fit in fits]
    moves_s = trend.time_s[[move.first for move in moves]]
    starts_s, ends_s = trend.time_s[[(f.segment.start, f.segment.end - 1) for f in fits]].T
    before_s = min(np.median(moves_s - starts_s), moves_s.min() - trend.time_s[0])
    after_s = min(np.median(ends_s - moves_s), trend.time_s[-1] - moves_s.max())
    first = max(int(before_s / sample_s), 1)
    offsets_s = sample_s * np.arange(-first, int(after_s / sample_s) + 1)
    times_s, sizes = moves_s[:, np.newaxis] + offsets_s, np.array([move.size for move in moves])
    weights = sizes / np.abs(sizes).sum()
    rows = np.maximum(np.searchsorted(trend.time_s, times_s + sample_s / 2) - 1, 0)

    def mean(each: Array) -> Array:
        return np.asarray(each[:, 0].mean() + weights @ (each - each[:, :1]), dtype=np.float64)

    mean_trend = Trend(
        trend.time_s[0] + offsets_s - offsets_s[-1] - sample_s,
        mean(np.interp(times_s, trend.time_s, trend.pv)),
        mean(trend.op[rows]),
        None if trend.sp is None else mean(trend.sp[rows]),
        disturbance=None if trend.disturbance is None else mean(trend.disturbance[rows]),
    )
    return mean_trend, Move(moves[0].kind, first, first, float(weights @ sizes))
