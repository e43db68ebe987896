"""Finds where a recorded output stood at a limit while its controller asked for more."""

import numpy as np
from numpy.typing import NDArray

from agent.analysis.moves import Move
from agent.analysis.sampling import Sampling
from agent.core.recording import MoveKind, Saturation
from agent.signals.saturation import saturated_samples
from agent.trends.trend import Trend


def clipped_rows(trend: Trend, moves: list[Move], sampling: Sampling) -> NDArray[np.bool_]:
    """Marks the rows in which the output was saturated, and not set there by hand."""
    by_hand = (move for move in moves if move.kind is not MoveKind.SETPOINT)
    manual_moves = {row for move in by_hand for row in (move.first, move.last)}
    of_setpoint = {move.first for move in moves if move.kind is MoveKind.SETPOINT}
    rows_in_a_scan = sampling.scan_s / sampling.sample_s
    is_clipped = saturated_samples(trend.op, trend.pv, rows_in_a_scan, manual_moves, of_setpoint)
    return is_clipped if trend.is_auto is None else is_clipped & trend.is_auto


def saturation_of(
    trend: Trend, is_clipped: NDArray[np.bool_], sample_s: float
) -> Saturation | None:
    """Returns the limits that the output stood at and for how long in all, or None if never."""
    if not is_clipped.any():
        return None
    limits = tuple(np.unique(trend.op[is_clipped]).tolist())
    return Saturation(limits, float(is_clipped.sum()) * sample_s)
