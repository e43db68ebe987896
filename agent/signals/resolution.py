"""Measures how coarsely a block reports its output, in size and in time."""

import math

import numpy as np

from agent.lti.arrays import Array

_MOVES_FOR_A_SCAN = 10


def min_move(op: Array) -> float:
    """Returns the output's resolution: its smallest change, or 0 if it changes at every sample.

    An output may be reported in steps, or beyond a dead band, whatever its tag's type.
    """
    moves = np.abs(np.diff(op))
    return 0.0 if moves.all() else float(moves[moves > 0].min(initial=math.inf))


def unseen_hold_s(time_s: Array, op: Array, pv: Array) -> float:
    """Returns how much longer the block holds its output than PV is held.

    Where PV is as stale as the output, a model's own dead time already includes the hold.
    """
    op_s, pv_s = (np.diff(time_s[1:][np.diff(each) != 0]) for each in (op, pv))
    if min(len(op_s), len(pv_s)) < _MOVES_FOR_A_SCAN:
        return 0.0
    return max(float(np.percentile(op_s, 10) - np.percentile(pv_s, 10)), 0.0)
