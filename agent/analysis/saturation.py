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
    manual_moves = {
        row
        for move in moves
        if move.kind is not MoveKind.SETPOINT
        for row in (move.first, move.last)
    }
    return saturated_samples(trend.op, trend.pv, sampling.scan_s / sampling.sample_s, manual_moves)


def saturation_of(
    trend: Trend, is_clipped: NDArray[np.bool_], sample_s: float
) -> Saturation | None:
    """Returns the limits that the output stood at and for how long in all, or None if never."""
    if not is_clipped.any():
        return None
    limits = tuple(np.unique(trend.op[is_clipped]).tolist())
    return Saturation(limits, float(is_clipped.sum()) * sample_s)
