"""Tells from the way that a loop was run whether PV rises or falls with the output."""

import itertools
import math

import numpy as np

from agent.analysis.overview import Overview
from agent.core.recording import MoveKind
from agent.trends.trend import Trend


def possible_signs(trend: Trend, overview: Overview) -> tuple[float, ...]:
    """Returns the signs that the process gain may have. If there are two, the fits have to decide.

    A working controller has negative feedback, and first moves its output the way that takes PV to
    a new setpoint. A relay turns PV back, which no fit could tell from the other sign half a cycle
    later.
    """
    op, pv, moves, votes = trend.op, trend.pv, overview.moves, 0.0
    if overview.controller and any(move.is_under_control for move in moves):
        return (overview.controller.sign,)
    for earlier, switch in itertools.pairwise(moves):
        if switch.kind is earlier.kind is MoveKind.RELAY:
            lately = pv[switch.first] - pv[(earlier.first + 2 * switch.first) // 3]
            votes -= np.sign(switch.size) * lately
    ends = [*(move.first for move in moves[1:]), len(op)]
    for move, end in zip(moves, ends, strict=False):
        if move.is_under_control and move.is_abrupt and move.first:
            since = op[move.first - 1 : max(end, move.last + 1)] - op[move.first - 1]
            votes += move.size * np.sign(since[np.argmax(np.abs(since) >= 0.5 * abs(since).max())])
    return (math.copysign(1.0, votes),) if votes else (1.0, -1.0)
