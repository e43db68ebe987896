"""Measures a PID block's own law from its tags: the output against the terms it should be made of.

The plant plays no part. Whatever PV does, the output is the same function of it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.tuning.series import Array, filtered
from agent.tuning.settings import Settings

# Of the derivative filter's believed lag. Together they cover the filters that blocks have.
_LAGS = (0.0, 1.0, 3.0)
# A factor that the data says nothing of is this uncertain.
_UNKNOWN = 1e3
_MOST_GAPS = 10
_MOST_SKEW = 2
_MOVES_FOR_A_SCAN = 10


@dataclass(frozen=True)
class Factor:
    """What the output shows of a term, over what the believed settings make of it."""

    value: float
    error: float

    def is_within(self, low: float, high: float) -> bool:
        return low < self.value - 2.5 * self.error and self.value + 2.5 * self.error < high

    def is_below(self, low: float) -> bool:
        return self.value + 4 * self.error < low

    def is_above(self, high: float) -> bool:
        return self.value - 4 * self.error > high


@dataclass(frozen=True)
class Law:
    on_setpoint: Factor
    """The P term's answer to the setpoint, over the whole gain."""
    on_pv: Factor
    integral: Factor
    misfit: float
    """The standard deviation of what the terms leave unexplained."""


def measure_law(
    time_s: Array, sp: Array, pv: Array, op: Array, believed: Settings, least_sd: float
) -> Law:
    """`op` rises with the setpoint. `least_sd` is what its rounding alone would cause."""
    steps_s = np.diff(time_s, prepend=time_s[0])
    integral = np.cumsum((sp - pv) * steps_s) / believed.ti_s
    terms = [sp - sp[0], pv[0] - pv, integral]
    terms += [*_skews(sp, pv), *_derivatives(time_s, sp, pv, believed)]
    # The block has also integrated what was left out in a gap, such as a spike.
    gaps_s = time_s[steps_s > 1.5 * np.median(steps_s)][-_MOST_GAPS:]
    terms += [1.0 * (time_s >= gap_s) for gap_s in gaps_s]
    fresh = _is_fresh(sp, op)
    fresh[: _MOST_SKEW + 1] = False  # They may answer a PV from before the record.
    if np.ptp(sp[-2 * _MOST_SKEW :]) == 0:
        fresh[-_MOST_SKEW:] = False  # They may answer a PV that is yet to be seen.
    columns = believed.kc * np.stack(terms, axis=1)[fresh]
    columns, moves = columns - columns.mean(axis=0), op[fresh] - op[fresh].mean()
    sd = least_sd
    for _ in range(2):
        ridge = np.eye(columns.shape[1]) * sd / _UNKNOWN
        inverse = np.linalg.pinv(np.vstack([columns, ridge]))
        factors = inverse[:, : len(moves)] @ moves
        spare = max(len(moves) - columns.shape[1] - 1, 1)
        used_sd, sd = sd, max(math.sqrt(np.sum((moves - columns @ factors) ** 2) / spare), least_sd)
    errors = max(sd, used_sd) * np.sqrt(np.sum(inverse**2, axis=1))
    on_setpoint, on_pv, of_integral = (
        Factor(float(factors[i]), float(errors[i])) for i in range(3)
    )
    return Law(on_setpoint, on_pv, of_integral, sd)


def least_move(op: Array) -> float:
    """An output may be reported in steps, or beyond a dead band, whatever its tag's type.

    One that never rests is not.
    """
    moves = np.abs(np.diff(op))
    return 0.0 if moves.all() else float(moves[moves > 0].min(initial=math.inf))


def unseen_hold_s(time_s: Array, op: Array, pv: Array) -> float:
    """How much longer the block holds its output than PV rests.

    Where PV is as stale as the output, a model's own delay already has the hold in it.
    """
    op_s, pv_s = (np.diff(time_s[1:][np.diff(each) != 0]) for each in (op, pv))
    if min(len(op_s), len(pv_s)) < _MOVES_FOR_A_SCAN:
        return 0.0
    return max(float(np.percentile(op_s, 10) - np.percentile(pv_s, 10)), 0.0)


def _is_fresh(sp: Array, op: Array) -> NDArray[np.bool_]:
    """After a new setpoint, the output is stale until the block's next scan has moved it."""
    fresh, is_stale = np.ones(len(sp), dtype=np.bool_), False
    for index in range(1, len(sp)):
        is_stale = (is_stale or sp[index] != sp[index - 1]) and op[index] == op[index - 1]
        fresh[index] = not is_stale
    # An output that never answers is no stale one.
    never_moved = np.ptp(op) == 0 or fresh.sum() < 0.9 * len(sp) - 10
    return fresh | bool(never_moved)


def _skews(sp: Array, pv: Array) -> list[Array]:
    """The tags of one reading may be a scan or two apart."""
    of_sp, of_pv = (np.diff(each, prepend=each[0]) for each in (sp, pv))
    ahead = [np.pad(of_pv, (0, samples))[samples:] for samples in range(1, _MOST_SKEW + 1)]
    return [of_sp, of_pv, *ahead]


def _derivatives(time_s: Array, sp: Array, pv: Array, believed: Settings) -> list[Array]:
    if not believed.td_s:
        return []
    step_s = float(np.median(np.diff(time_s)))
    changes = [np.diff(each, prepend=each[0]) for each in (sp, pv)]
    lags_s = [share * believed.td_s / believed.n for share in _LAGS]
    lagged = [
        filtered(np.array([believed.td_s]), np.array([lag_s + step_s, -lag_s]), change)
        for change in changes
        for lag_s in lags_s
    ]
    # Some blocks take their difference over four scans.
    delayed = [np.pad(change, (back, 0))[:-back] for change in changes for back in (1, 2)]
    # What the filter held when the record began dies away.
    scans = np.arange(len(sp), dtype=np.float64)
    from_before = [np.power(lag_s / (lag_s + step_s), scans) for lag_s in lags_s if lag_s]
    return [*lagged, *from_before, *(believed.td_s / step_s * each for each in delayed)]
