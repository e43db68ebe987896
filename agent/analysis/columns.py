"""Checks a recording's columns against the controller's law, which ties them together row by row.

A law that fits only with the output shifted in time shows a column that was logged late. Left so,
it would take as much off the dead time. A law that fits only with the columns in another order
shows that they are mixed up.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from agent.analysis.edits import busiest_rows, taken
from agent.analysis.moves import manual_rows
from agent.analysis.overview import implied_law
from agent.analysis.sampling import MIN_ROWS, Sampling
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.signals.controller_estimation import ImpliedController
from agent.signals.saturation import saturated_samples
from agent.signals.skew import likeliest_lag
from agent.trends.trend import Trend

_ROLES = ("sp", "pv", "op")
# A law is clearly better than another if it leaves under this share of the other's misfit.
_CLEARLY_BETTER = 0.5
_MAX_MISFIT_AS_PROOF = 0.1
# Between PV's noise and the output's. White noise has -2/3 from one second difference to the next.
_MIN_CORRELATION, _MAX_CORRELATION_OF_NOISE = 0.5, -0.4


def aligned(trend: Trend, sampling: Sampling) -> tuple[Trend, float]:
    """Returns the recording with its output in step with PV, and how late that was, in seconds."""
    lag, with_setpoint = _output_lag(taken(trend, busiest_rows(trend.pv)), sampling)
    return (_shifted(trend, lag, lag * with_setpoint) if lag else trend), lag * sampling.sample_s


def _output_lag(trend: Trend, sampling: Sampling) -> tuple[int, bool]:
    """Returns the rows by which the output is late, and whether the setpoint is as late."""
    if len(trend.pv) < MIN_ROWS:
        return 0, False
    noise = _ripple(trend.pv)
    by_noise, correlation = likeliest_lag(noise, _ripple(trend.op))
    is_noise = noise[1:] @ noise[:-1] < _MAX_CORRELATION_OF_NOISE * (noise @ noise)
    if is_noise and correlation > _MIN_CORRELATION and by_noise >= 0:
        # Only a controller copies PV's noise, and it does so at once.
        shifts = [(by_noise, 0), (by_noise, by_noise)] if by_noise else [(0, 0)]
    elif trend.sp is None:
        return 0, False
    else:
        by_kick = likeliest_lag(np.diff(trend.sp), np.diff(trend.op))[0]
        # A block may also take its setpoint late, which leaves the output in step with PV.
        shifts = [(0, 0), (0, -by_kick), (by_kick, 0), (by_noise, 0), (by_noise, by_noise)]
    if len(shifts := list(dict.fromkeys(shifts))) == 1:
        return 0, False
    misfits = [_misfit(_law(_shifted(trend, *each), sampling)) for each in shifts]
    misfits[0] *= _CLEARLY_BETTER
    if shifts[0] == (0, 0):  # Only a close law can stand in for the noise.
        misfits[0] = min(misfits[0], _MAX_MISFIT_AS_PROOF)
    of_op, of_sp = shifts[int(np.argmin(misfits))]
    return of_op, bool(of_sp)


def _ripple(signal: Array) -> Array:
    """Returns the second differences, with the few that steps make cut down to the others' size."""
    differences = np.diff(signal, 2)
    limit = np.quantile(np.abs(differences), 0.95)
    return np.asarray(np.clip(differences, -limit, limit), dtype=np.float64)


def _shifted(trend: Trend, op_rows: int, sp_rows: int) -> Trend:
    """Moves the output and the setpoint so many rows earlier, and keeps the rows that have all."""
    start, end = max(0, -op_rows, -sp_rows), len(trend.pv) - max(0, op_rows, sp_rows)
    return replace(
        taken(trend, slice(start, end)),
        op=trend.op[start + op_rows : end + op_rows],
        sp=None if trend.sp is None else trend.sp[start + sp_rows : end + sp_rows],
    )


def mixed_up(trend: Trend, sampling: Sampling) -> Stop | None:
    """Returns a stop if the columns make a control loop only in another order."""
    if trend.sp is None:
        return None
    busiest = taken(trend, busiest_rows(trend.pv))
    signals = {role: getattr(busiest, role) for role in _ROLES}
    misfits = {}
    for order in itertools.permutations(_ROLES):
        sp, pv, op = (signals[role] for role in order)
        # With the setpoint and PV swapped, the law fits as well. But only PV is ever rough.
        if order == _ROLES or _roughness(sp) < _CLEARLY_BETTER * _roughness(pv):
            law = _law(replace(busiest, sp=sp, pv=pv, op=op), sampling)
            is_usual = law and (law.is_p_only or math.isfinite(law.settings.ti_s))
            misfits[order] = _misfit(law if is_usual or order == _ROLES else None)
    is_plausible = _roughness(signals["pv"]) >= _CLEARLY_BETTER * _roughness(signals["sp"])
    as_given = misfits.pop(_ROLES) + (0.0 if is_plausible else math.inf)
    order = min(misfits, key=lambda each: misfits[each], default=_ROLES)
    if misfits.get(order, math.inf) >= min(_CLEARLY_BETTER * as_given, _MAX_MISFIT_AS_PROOF):
        return None
    options = (
        str(Option(role, trend.columns.get(source, source)))
        for role, source in zip(_ROLES, order, strict=True)
    )
    return Stop(
        Reason.INCONSISTENT,
        "the columns look mixed up: they follow a controller's law only in another order.",
        f"Check their headers, or try {' '.join(options)}.",
    )


def _roughness(signal: Array) -> float:
    """Returns the share of the rows in which a signal changes."""
    return np.count_nonzero(np.diff(signal)) / len(signal)


def _law(trend: Trend, sampling: Sampling) -> ImpliedController | None:
    is_held = saturated_samples(trend.op, trend.pv) | manual_rows(trend)
    return implied_law(trend, slice(None), is_held, sampling)


def _misfit(law: ImpliedController | None) -> float:
    """Returns a law's misfit. Closer than a thousandth, rounding alone decides it."""
    return law.misfit + 0.001 if law else math.inf
