"""Finds a sticking valve in a recording without a model, from the way that the loop moves."""

import math
from dataclasses import dataclass

import numpy as np

from agent.analysis.edits import busiest_rows
from agent.core.features import ValveFault, ValveFaultKind
from agent.core.recording import Oscillation
from agent.signals.controller_estimation import ImpliedController
from agent.signals.smoothing import thin
from agent.signals.stick_slip import find_stick_slip
from agent.trends.trend import Trend

_MAX_POINTS = 1000
# In rows. A slow cycle shows only in means of many rows, and a fast one only in single rows.
_WINDOWS = (_MAX_POINTS, 6 * _MAX_POINTS)


@dataclass(frozen=True)
class Stiction:
    """Holds a valve's band, and when it was seen to stick."""

    fault: ValveFault
    start_s: float
    end_s: float


def find_stiction(
    trend: Trend, controller: ImpliedController | None, cycle: Oscillation | None
) -> Stiction | None:
    """Returns stiction that shows in the shape of a regular cycle, or else in PV's jumps."""
    if cycle and cycle.looks_like_stiction:
        rows = slice(*np.searchsorted(trend.time_s, [cycle.start_s, cycle.end_s]))
        periods = math.floor((cycle.end_s - cycle.start_s) / cycle.period_s)
        swings = [np.ptp(each) for each in np.array_split(trend.op[rows], periods) if len(each)]
        return _stiction(float(np.median(swings)), cycle.start_s, cycle.end_s)
    # A measured load that comes in steps makes PV jump too.
    for count in _WINDOWS if controller and trend.disturbance is None else ():
        rows = busiest_rows(trend.pv, count)
        (time_s, op, _), (_, pv, _) = (
            thin(trend.time_s[rows], each[rows], _MAX_POINTS) for each in (trend.op, trend.pv)
        )
        assert controller
        if slips := find_stick_slip(controller.sign * op, pv):
            return _stiction(slips.band, float(time_s[slips.first]), float(time_s[slips.last]))
        if len(trend.pv) <= count:
            break
    return None


def _stiction(band: float, start_s: float, end_s: float) -> Stiction:
    return Stiction(ValveFault(ValveFaultKind.STICTION, band), start_s, end_s)
