"""Fits the path from a measured load to PV, on what the process's own model leaves unexplained."""

from dataclasses import dataclass, replace

import numpy as np

from agent.analysis.edits import busiest_rows, taken
from agent.analysis.moves import Move
from agent.analysis.sampling import Sampling
from agent.analysis.segment_fits import SegmentFit
from agent.analysis.segment_record import record_of
from agent.analysis.segments import Segment
from agent.core.recording import MoveKind
from agent.identification.acceptance import can_be_shown
from agent.identification.identified_model import Effort, identify
from agent.identification.record import MAX_PERIODS, MAX_POINTS
from agent.lti.model import Model
from agent.lti.time_constants import time_constant_form
from agent.lti.time_response import held_input_response
from agent.trends.trend import Trend


@dataclass(frozen=True)
class LoadPath:
    """Holds the model from a measured load to PV."""

    model: Model
    sign: float
    """1 if PV rises with the load, and else -1."""


def load_path(trend: Trend, process: SegmentFit, sampling: Sampling) -> LoadPath | None:
    """Returns the load's path, from where it moves most, or None if its effect is not clear."""
    assert trend.disturbance is not None
    period_s, model = process.identified.period_s, process.identified.model
    if time_constant_form(model).kind == "unstable":
        return None  # The output's effect cannot be simulated apart from the controller.
    count = max(round(MAX_PERIODS * period_s / sampling.sample_s), MAX_POINTS)
    trend = taken(trend, busiest_rows(trend.disturbance, count))
    assert trend.disturbance is not None
    even_s = np.linspace(trend.time_s[0], trend.time_s[-1], len(trend.time_s))
    op = process.sign * (trend.op - trend.op[0])
    of_op = held_input_response(model.delayed(-sampling.scan_s / 2), trend.time_s, op, even_s)
    left = trend.pv - np.interp(trend.time_s, even_s, of_op)
    by_load = replace(trend, pv=left, op=trend.disturbance, disturbance=None, op_before=None)
    whole = Segment((Move(MoveKind.OUTPUT, 1, 1, 1.0),), 0, len(left))
    fits = [
        (found, sign)
        for sign in (1.0, -1.0)
        if (record := record_of(by_load, whole, sign, period_s))
        if (found := identify(record.without(zero=True), 0.0, effort=Effort.LINEAR, stable=True))
    ]
    best, sign = min(fits, key=lambda each: each[0].fit.score, default=(None, 0.0))
    is_clear = best and best.has_clearly_responded and can_be_shown(best)
    return LoadPath(best.model, sign) if best and is_clear else None
