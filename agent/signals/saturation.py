"""Finds the samples in which a controller's output stood at a limit, with the limits unknown."""

from collections.abc import Set

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.signals.resolution import min_move

_USUAL_LIMITS_PERCENT = (0.0, 100.0)
# An output with fewer distinct values is set by hand, or by a relay.
_MIN_OUTPUT_LEVELS = 12
_MIN_SCANS_AT_LIMIT = 2.5


def saturated_samples(
    op: Array,
    pv: Array,
    samples_per_scan: float = 1.0,
    manual_moves: Set[int] = frozenset(),
    setpoint_moves: Set[int] = frozenset(),
) -> NDArray[np.bool_]:
    """Marks the samples in which the output stayed at its lowest or highest value while PV moved.

    A run that starts or ends at an index in `manual_moves` was an operator's doing, and no limit.
    One that ends in `setpoint_moves` ends abruptly whether or not it was a limit.
    """
    is_saturated = np.zeros(len(op), dtype=np.bool_)
    if len(np.unique(op)) < _MIN_OUTPUT_LEVELS:
        return is_saturated
    resolution = min_move(op)
    for limit in (float(op.min()), float(op.max())):
        is_usual = limit in _USUAL_LIMITS_PERCENT
        min_samples = 2 if is_usual else _MIN_SCANS_AT_LIMIT * samples_per_scan
        runs = np.flatnonzero(np.diff(op == limit, prepend=False, append=False)).reshape(-1, 2)
        for start, end in runs[runs[:, 1] - runs[:, 0] >= min_samples].tolist():
            # A coarse output also stands still at the top of a swing, but gets there gradually.
            after = end if end in setpoint_moves else end + 2
            is_abrupt = np.ptp(op[max(start - 2, 0) : after]) > 4 * resolution
            is_held = np.ptp(pv[start:end]) > 0 and manual_moves.isdisjoint((start, end))
            is_saturated[start:end] = is_held and (is_usual or is_abrupt)
    return is_saturated
