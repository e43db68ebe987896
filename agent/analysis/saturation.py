"""Finds where the output stood at a limit while its controller asked for more."""

import numpy as np
from numpy.typing import NDArray

from agent.analysis.moves import Move
from agent.analysis.sampling import Sampling
from agent.core.recording import MoveKind, Saturation
from agent.signals.controller_estimation import min_move
from agent.trends.trend import Trend

_USUAL_LIMITS = (0.0, 100.0)
# An output with fewer values is set by hand, or by a relay.
_LEAST_LEVELS = 12
_LEAST_SCANS = 2.5


def clipped_rows(trend: Trend, moves: list[Move], sampling: Sampling) -> NDArray[np.bool_]:
    op, is_clipped = trend.op, np.zeros(len(trend.op), dtype=np.bool_)
    if len(np.unique(op)) < _LEAST_LEVELS:
        return is_clipped
    by_hand = {
        row
        for move in moves
        if move.kind is not MoveKind.SETPOINT
        for row in (move.first, move.last)
    }
    stair = min_move(op)
    for limit in (float(op.min()), float(op.max())):
        edges = np.flatnonzero(np.diff(op == limit, prepend=False, append=False))
        is_usual = limit in _USUAL_LIMITS
        least_rows = 2 if is_usual else _LEAST_SCANS * sampling.scan_s / sampling.sample_s
        runs = edges.reshape(-1, 2)
        for start, end in runs[runs[:, 1] - runs[:, 0] >= least_rows].tolist():
            # A coarse output also rests at the top of a swing, which it reaches stair by stair.
            is_abrupt = np.ptp(op[max(start - 2, 0) : end + 2]) > 4 * stair
            is_held = np.ptp(trend.pv[start:end]) > 0 and not by_hand & {start, end}
            is_clipped[start:end] = is_held and (is_usual or is_abrupt)
    return is_clipped


def saturation_of(
    trend: Trend, is_clipped: NDArray[np.bool_], sample_s: float
) -> Saturation | None:
    if not is_clipped.any():
        return None
    limits = tuple(np.unique(trend.op[is_clipped]).tolist())
    return Saturation(limits, float(is_clipped.sum()) * sample_s)
