"""Times PV's response to a move in a recording, as a first guess at the loop's time scale."""

from agent.analysis.moves import Move
from agent.signals.step_response import rise_time_s
from agent.trends.trend import Trend


def rise_s(trend: Trend, move: Move, start: int, end: int | None) -> float:
    """Returns PV's rise time, given that no other move falls between the rows `start` and `end`."""
    # For a move in the first row, that row has to stand for the time before.
    first = max(move.first - start, 1)
    rows = slice(start, end and max(end, start + first + 1))
    return rise_time_s(trend.time_s[rows], trend.pv[rows], first)
