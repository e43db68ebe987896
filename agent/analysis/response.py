"""How long PV takes to answer a move, with no model: the first guess at a loop's time scale."""

import numpy as np

from agent.analysis.moves import Move
from agent.trends.trend import Trend

_SPACING, _LEAST_SAMPLES = 1.15, 3
_CLEAR_SIGMAS = 4.0
# PV has risen once it gains less than this factor in so many times as long.
_STILL_RISING, _LOOK_AHEAD = 1.3, 3.0


def rise_s(trend: Trend, move: Move, start: int, end: int | None) -> float:
    """PV is left alone from the row `start` until the move, and from the move until `end`."""
    time_s, pv = trend.time_s[start:end], trend.pv[start:end]
    first = move.first - start
    most = len(pv) - first
    steps = max(int(np.log(most / _LEAST_SAMPLES) / np.log(_SPACING)), 0) + 1
    counts = np.unique(np.geomspace(min(_LEAST_SAMPLES, most), most, steps).astype(int))
    moved, is_clear = np.zeros(len(counts)), np.zeros(len(counts), dtype=np.bool_)
    for index, count in enumerate(counts.tolist()):
        before = pv[max(first - max(count // 2, 20), 0) : first]
        moved[index] = abs(pv[first + 3 * count // 4 : first + count].mean() - before.mean())
        is_clear[index] = moved[index] > _CLEAR_SIGMAS * before.std()
    highest = np.maximum.accumulate(moved)
    ahead = highest[np.minimum(np.searchsorted(counts, _LOOK_AHEAD * counts), len(counts) - 1)]
    # Where nothing stands clear, most of the largest movement has to do.
    has_answered = (
        is_clear & (moved > 0.1 * highest[-1]) if is_clear.any() else moved > 0.7 * highest[-1]
    )
    has_risen = np.maximum.accumulate(has_answered) & (ahead <= _STILL_RISING * highest)
    count = counts[np.argmax(has_risen)] if has_risen.any() else most
    return float(time_s[first + count - 1] - time_s[first - 1])
