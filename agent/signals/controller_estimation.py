"""Measures a PID block's own law from its tags: the output against the terms it should be made of.

The plant plays no part. Whatever PV does, the output is the same function of it.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array, filtered
from agent.lti.settings import Settings

# Of the derivative filter's believed lag. Together they cover the filters that blocks have.
_LAGS = (0.0, 1.0, 3.0)
# Of the output's range of motion: how closely their sum can stand in for the block's own filter.
# The other terms take up most of that misfit, so the residuals show only a share of it.
_FILTER_MISFIT, _SHOWN_OF_MISFIT = 1e-3, 0.1
# A factor that the data says nothing of is this uncertain.
_UNKNOWN = 1e3
_CONFIRMING_SIGMAS = 2.5
_MOST_GAPS = 10
_MOST_SKEW = 2
_MIN_RESTS = 3
_NOISE_SCANS = 15
_MOVES_FOR_A_SCAN = 10
# The block sees a new setpoint at some time within a scan of the reading that first shows it.
_TIMING_SD_IN_SCANS = 1 / math.sqrt(3)


@dataclass(frozen=True)
class Factor:
    """What the output shows of a term, over what the believed settings make of it."""

    value: float
    error: float

    @property
    def interval(self) -> tuple[float, float]:
        """The 99 % confidence interval. To contradict a profile takes a wider one."""
        return self.value - (margin := _CONFIRMING_SIGMAS * self.error), self.value + margin

    def is_within(self, low: float, high: float) -> bool:
        return low < self.interval[0] and self.interval[1] < high

    def is_outside(self, low: float, high: float) -> bool:
        return self.is_below(low) or self.is_above(high)

    def is_below(self, low: float) -> bool:
        return self.value + 4 * self.error < low

    def is_above(self, high: float) -> bool:
        return self.value - 4 * self.error > high


@dataclass(frozen=True)
class MeasuredLaw:
    on_setpoint: Factor
    """The P term's answer to the setpoint, over the whole gain."""
    on_pv: Factor
    integral: Factor
    misfit: float
    """The standard deviation of what the terms leave unexplained."""


def measure_law(
    time_s: Array, sp: Array, pv: Array, op: Array, believed: Settings, least_sd: float
) -> MeasuredLaw:
    """Fits the output to the P, I and D terms by least squares.

    `op` rises with the setpoint. `least_sd` is what its rounding alone would cause. The errors
    allow for a block that scans at other times than it is read.
    """
    steps_s, scan_s = np.diff(time_s, prepend=time_s[0]), _scan_s(time_s, op)
    integral = np.cumsum((sp - pv - _under_way(time_s, op, believed)) * steps_s) / believed.ti_s
    # The block has also integrated what was left out in a gap, such as a spike.
    gaps_s = time_s[steps_s > 1.5 * np.median(steps_s)][-_MOST_GAPS:]
    filter_misfit = _FILTER_MISFIT * float(np.ptp(op)) if believed.td_s else 0.0
    if believed.td_s:  # The derivative's kick lasts for so many scans, however often it is read.
        is_scan = _is_scan(pv, op)
        time_s, sp, pv, op, integral = (each[is_scan] for each in (time_s, sp, pv, op, integral))
    fresh = _is_fresh(sp, op)
    sp = sp[np.maximum.accumulate(np.where(fresh, np.arange(len(sp)), 0))]  # As the block saw it.
    terms = [sp - sp[0], pv[0] - pv, integral]
    terms += [*_skews(sp, pv), *_derivatives(time_s, sp, pv, believed)]
    terms += [1.0 * (time_s >= gap_s) for gap_s in gaps_s]
    mistimed = _mistimed_edges(sp, scan_s / believed.ti_s)
    fresh[: _MOST_SKEW + 1] = False  # They may answer a PV from before the record.
    if np.ptp(sp[-2 * _MOST_SKEW :]) == 0:
        fresh[-_MOST_SKEW:] = False  # They may answer a PV that is yet to be seen.
    if not fresh.any():
        unknown = Factor(0.0, _UNKNOWN)
        return MeasuredLaw(unknown, unknown, unknown, least_sd)
    columns = believed.kc * np.stack(terms + mistimed, axis=1)[fresh]
    columns, moves = columns - columns.mean(axis=0), op[fresh] - op[fresh].mean()
    prior_sd = np.array([_UNKNOWN] * len(terms) + [_TIMING_SD_IN_SCANS] * len(mistimed))
    sd = least_sd
    for _ in range(2):
        inverse = np.linalg.pinv(np.vstack([columns, np.diag(sd / prior_sd)]))
        factors = inverse[:, : len(moves)] @ moves
        residuals, spare = moves - columns @ factors, max(len(moves) - len(terms) - 1, 1)
        rms = math.sqrt(np.sum(residuals**2) / spare)
        used_sd, sd = sd, max(rms, least_sd, min(filter_misfit, rms / _SHOWN_OF_MISFIT))
        errors = max(sd, used_sd) * np.sqrt(np.sum(inverse**2, axis=1))
        # A far slower integral than is believed makes that much less of a timing error.
        prior_sd[len(terms) :] *= min(abs(factors[2]) + 2 * errors[2], 1.0)
    weights = inverse[2, : len(moves)]
    jitter_s = float(np.ptp(np.percentile(np.diff(time_s), [10, 90])))
    in_the_jitter = believed.kc * (sp - pv)[fresh] * jitter_s / believed.ti_s
    walk_sd = believed.kc * _white_sd(pv) * math.sqrt(scan_s * np.median(steps_s)) / believed.ti_s
    errors[2] = math.hypot(
        max(errors[2], _newey_west_error(weights * residuals)),
        _unseen_noise_error(weights, residuals, walk_sd),
        _dilution(weights, in_the_jitter) / _CONFIRMING_SIGMAS,
    )
    on_setpoint, on_pv, of_integral = (
        Factor(float(factors[i]), float(errors[i])) for i in range(3)
    )
    return MeasuredLaw(on_setpoint, on_pv, of_integral, sd)


def _scan_s(time_s: Array, op: Array) -> float:
    """The longest scan that the output's moves allow, and at least the sample time."""
    rests_s = np.diff(time_s[1:][np.diff(op) != 0])
    return max(float(np.median(np.diff(time_s))), float(rests_s.min()) if len(rests_s) else 0.0)


def _under_way(time_s: Array, op: Array, believed: Settings) -> Array:
    """What a predictive PI takes off the error that it integrates; 0 without a dead time."""
    return np.asarray(op - np.interp(time_s - believed.dead_time_s, time_s, op)) / believed.kc


def _mistimed_edges(sp: Array, scan_of_ti: float) -> list[Array]:
    """What the integral gains if the block sees each change of the setpoint one scan sooner."""
    index, edges = np.arange(len(sp)), np.flatnonzero(np.diff(sp)) + 1
    return [(sp[at] - sp[at - 1]) * scan_of_ti * (index >= at) for at in edges]


def _white_sd(pv: Array) -> float:
    """The part of PV that the samples on either side say nothing of."""
    return math.sqrt(float(np.mean(np.diff(pv, 2) ** 2)) / 6)


def _newey_west_error(scores: Array) -> float:
    """A factor's standard error where the residuals are correlated, or larger in a pulse."""
    window = math.isqrt(len(scores)) + 1
    return math.sqrt(float(np.sum(np.convolve(scores, np.ones(window)) ** 2)) / window)


def _dilution(weights: Array, in_the_jitter: Array) -> float:
    """The share by which the integral's factor comes out low if the rows are mistimed.

    A block scans evenly, so uneven rows are off by up to the spread of their intervals.
    `in_the_jitter` is how far the integral moves in that time.
    """
    return min(float(np.sum(weights**2) * np.sum(in_the_jitter**2)) / 12, 1.0)


def _unseen_noise_error(weights: Array, residuals: Array, walk_sd: float) -> float:
    """The standard error from noise that the block integrates between two readings.

    That is a random walk, with steps of up to `walk_sd`. A block that scans as it is read has
    none, so the steps are taken as no larger than the residuals allow.
    """
    # About a fitted line, a walk of n steps leaves a sum of squares of n^2 / 15 of a step's.
    allowed_sd = math.sqrt(15 * float(np.sum(residuals**2))) / len(residuals)
    return min(walk_sd, allowed_sd) * float(np.linalg.norm(np.cumsum(weights)))


def min_move(op: Array) -> float:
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
    """After a new setpoint, the output is stale until the block's next scan has moved it.

    A move that is dwarfed by the next one comes from a scan that began before the write.
    """
    moves, fresh = np.abs(np.diff(op, prepend=op[0])), np.ones(len(sp), dtype=np.bool_)
    for start, end in itertools.pairwise([*(np.flatnonzero(np.diff(sp)) + 1), len(sp)]):
        moved = start + np.flatnonzero(moves[start:end])[:2]
        if len(moved) == 2 and moves[moved[0]] < moves[moved[1]] / 2:
            moved = moved[1:]
        fresh[start : moved[0] if len(moved) else end] = False
    # An output that never answers is no stale one.
    never_moved = np.ptp(op) == 0 or fresh.sum() < 0.9 * len(sp) - 10
    return fresh | bool(never_moved)


def _is_scan(pv: Array, op: Array) -> NDArray[np.bool_]:
    """False for a reading that only repeats the last scan of a block that is slower than that."""
    changes = np.flatnonzero((np.diff(pv) != 0) | (np.diff(op) != 0)) + 1
    is_scan, rests = np.ones(len(op), dtype=np.bool_), np.diff(changes)
    if len(rests) < _MIN_RESTS:
        return is_scan
    # The shortest rests are one scan, to within a reading. A coarse signal also rests for several.
    scan = float(rests[rests <= rests.min() + 1].mean())
    for change, rest in zip(changes, np.diff(changes, append=len(op)), strict=True):
        scans = max(round(rest / scan), 1)
        is_scan[change : change + rest] = False
        is_scan[change + np.arange(scans) * rest // scans] = True
    return is_scan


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
    lags_s.append(step_s)  # Some blocks allow no lag much under their scan.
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
    # A faster block differences noise against samples that were never read. That looks like gain.
    around = np.pad(pv, _NOISE_SCANS // 2, mode="edge")
    noise = pv - np.convolve(around, np.ones(_NOISE_SCANS) / _NOISE_SCANS, mode="valid")
    return [*lagged, *from_before, noise, *(believed.td_s / step_s * each for each in delayed)]
