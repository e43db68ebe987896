"""Whether PV answered an episode's moves at all. Some model fits any PV, even one of noise."""

import itertools
import math

import numpy as np

from agent.analysis.segment_fits import SegmentFit
from agent.analysis.segments import Segment
from agent.core.reasons import Reason, Stop
from agent.core.recording import MoveKind
from agent.identification.disturbances import DisturbanceKind
from agent.identification.identified_model import IdentifiedModel
from agent.identification.structure_search import StructureSearch
from agent.identification.structures import transfer
from agent.trends.trend import Trend

_CLEAR_OF_NOISE = 5.0
# Of PV's range: what the output must account for, beside loads and drift.
_LEAST_SHARE = 0.25
# Of the output's range.
_MOST_LOAD, _ON_THE_SETPOINT = 1.0, 0.03
# Of the setpoint's range: how far PV goes in a loop that follows it.
_LEAST_FOLLOWING, _MOST_FOLLOWING = 0.03, 8.0


def no_answer(trend: Trend, episode: SegmentFit) -> Stop | None:
    rows, identity = episode.window.rows, episode.identity
    record = identity.record
    if np.array_equal(trend.pv[rows], trend.op[rows]):
        seen = "PV and the output hold the same values."
        return Stop(Reason.NO_RESPONSE, seen, "Name the right columns with --pv and --op.")
    of_setpoint = all(move.kind is MoveKind.SETPOINT for move in episode.window.moves)
    if trend.sp is not None and of_setpoint:
        step = float(np.ptp(trend.sp[rows]))
        if not _LEAST_FOLLOWING * step < record.pv_range < _MOST_FOLLOWING * step:
            seen = f"PV moved by {record.pv_range:.2g} for a setpoint move of {step:.2g}."
            return Stop(Reason.INCONSISTENT, seen, "")
    if episode.window.warm_up and identity.model.den[-1] < 0:
        # In a steady cycle, half a period of delay looks like an unstable pole.
        seen = "a recording that starts in mid-swing cannot show an unstable plant, as this seems."
        return Stop(Reason.NO_USABLE_PART, seen, "Record from before the first move.")
    load = abs(identity.disturbance_sizes.get(DisturbanceKind.LOAD, 0.0))
    if not of_setpoint and load > _MOST_LOAD * np.ptp(record.op):
        seen = "the output seems to answer a change of load, and not to have been stepped freely."
        return Stop(Reason.INCONSISTENT, seen, "")
    if _own_movement(identity) > max(
        _CLEAR_OF_NOISE * _noise(identity), _LEAST_SHARE * record.pv_range
    ):
        return None
    seen = f"PV did not clearly answer an output move of {np.ptp(record.op):.2g}."
    remedy = "Check the valve and the columns, or record larger steps."
    return Stop(Reason.NO_RESPONSE, seen, remedy)


def follows_like_a_setpoint(trend: Trend, window: Segment) -> bool:
    """Whether PV comes to rest at the very values of what was taken for the output."""
    edges = [window.start, *(move.first for move in window.moves), window.end]
    rests = (slice(end - 1 - (end - start) // 5, end) for start, end in itertools.pairwise(edges))
    errors = [abs(np.mean(trend.pv[rest] - trend.op[rest])) for rest in rests]
    return trend.sp is None and bool(max(errors) < _ON_THE_SETPOINT * np.ptp(trend.op[window.rows]))


def _own_movement(identity: IdentifiedModel) -> float:
    """How far the model moves PV for the output alone."""
    record, fit = identity.record, identity.fit
    output = StructureSearch(record).inputs([fit.disturbances])[0, 0]
    response = record.signals(transfer(fit.parameters, record) * output)[record.warm_up :]
    return float(fit.weights[0] * np.ptp(response))


def _noise(identity: IdentifiedModel) -> float:
    record = identity.record
    unexplained = identity.misfit * record.pv_range
    return math.sqrt(max(identity.fit.residuals[: record.count].var() - unexplained**2, 0.0))
