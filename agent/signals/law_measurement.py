"""Measures how far a live block is from the settings that it is believed to have.

The errors are strict enough to confirm or contradict the block's profile.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.lti.settings import Settings
from agent.signals.pid_terms import filtered_rate, integral_of, least_squares, skew_term
from agent.signals.significance import detection_threshold

MAX_SKEW_SCANS = 2
"""How far apart in time the tags of one reading may be."""
MAX_OP_STEP_OF_SPAN = 0.01
"""An output may be reported in whole percent, whatever its tag's type."""

# Multiples of the believed derivative filter, which together cover real blocks.
_FILTER_RATIOS = (0.0, 1.0, 3.0)
# Of the output's range of motion: how closely their sum can stand in for the block's own filter.
# The other terms take up most of that misfit, so the residuals show only a share of it.
_FILTER_MISFIT, _SHOWN_OF_MISFIT = 1e-3, 0.1
# A factor that the data says nothing of is this uncertain.
_UNINFORMED_SD = 1e3
# It takes fewer standard errors to confirm a profile than to contradict it.
_CONFIRMING_SIGMAS = 2.5
_MAX_GAPS = 10
_MIN_HOLDS = 3
_NOISE_SCANS = 15
# The block sees a new setpoint at some time within a scan of the reading that first shows it.
_TIMING_SD_IN_SCANS = 1 / math.sqrt(3)


@dataclass(frozen=True)
class Factor:
    """Holds a term's measured size over its believed size, with the standard error."""

    value: float
    error: float
    allowance: float = 0.0
    """How far a right block's timing may move the value. No amount of data narrows it."""

    def scaled(self, scale: float) -> "Factor":
        return Factor(scale * self.value, scale * self.error, scale * self.allowance)

    @property
    def interval(self) -> tuple[float, float]:
        """Returns the 99 % confidence interval."""
        return self.value - (margin := _CONFIRMING_SIGMAS * self.error), self.value + margin

    @property
    def margin(self) -> float:
        """Returns the error that noise and timing would hardly ever give any of the three terms."""
        return detection_threshold(self.error, comparisons=3) + self.allowance

    def is_within(self, ratio: float, of: float = 1.0) -> bool:
        """Tells whether the confidence interval is within a ratio of a value, but for timing."""
        low, high = self.interval
        return of / ratio - self.allowance < low and high < of * ratio + self.allowance

    def is_outside(self, ratio: float) -> bool:
        """Tells whether the factor is clearly further from 1 than a ratio."""
        return self.is_below(1 / ratio) or self.is_above(ratio)

    def is_below(self, low: float) -> bool:
        return self.value + self.margin < low

    def is_above(self, high: float) -> bool:
        return self.value - self.margin > high


@dataclass(frozen=True)
class MeasuredLaw:
    """Holds the factor of each term of the believed law. All are 1 if the belief is right."""

    on_setpoint: Factor
    """The P term's response to the setpoint, over the whole gain."""
    on_pv: Factor
    integral: Factor
    misfit: float
    """The standard deviation of the residuals."""


def measure_law(
    time_s: Array, sp: Array, pv: Array, op: Array, believed: Settings, min_sd: float
) -> MeasuredLaw:
    """Measures each term of the believed law in the output.

    `op` rises with the setpoint. `min_sd` is the error of its rounding alone. The standard errors
    allow for a block that scans at other times than it is read.
    """
    steps_s, scan_s = np.diff(time_s, prepend=time_s[0]), _scan_s(time_s, op)
    integral = integral_of(time_s, sp - pv - _predictor_term(time_s, op, believed)) / believed.ti_s
    # The block has also integrated what was left out in a gap, such as a spike.
    gaps_s = time_s[steps_s > 1.5 * np.median(steps_s)][-_MAX_GAPS:]
    filter_misfit = _FILTER_MISFIT * float(np.ptp(op)) if believed.td_s else 0.0
    if believed.td_s:  # The derivative's kick lasts for so many scans, however often it is read.
        is_scan = _is_scan(pv, op)
        time_s, sp, pv, op, integral = (each[is_scan] for each in (time_s, sp, pv, op, integral))
    fresh = _is_fresh(sp, op)
    sp = sp[np.maximum.accumulate(np.where(fresh, np.arange(len(sp)), 0))]  # As the block saw it.
    terms = [sp - sp[0], pv[0] - pv, integral]
    # The tags of one reading may be a scan or two apart.
    terms += [skew_term(sp), *(skew_term(pv, ahead) for ahead in range(MAX_SKEW_SCANS + 1))]
    terms += _derivatives(time_s, sp, pv, believed)
    terms += [1.0 * (time_s >= gap_s) for gap_s in gaps_s]
    mistimed = _mistimed_edges(sp, scan_s / believed.ti_s)
    fresh[: MAX_SKEW_SCANS + 1] = False  # They may answer a PV from before the record.
    if np.ptp(sp[-2 * MAX_SKEW_SCANS :]) == 0:
        fresh[-MAX_SKEW_SCANS:] = False  # They may answer a PV that is yet to be seen.
    if not fresh.any():
        unknown = Factor(0.0, _UNINFORMED_SD)
        return MeasuredLaw(unknown, unknown, unknown, min_sd)
    columns = believed.kc * np.stack(terms + mistimed, axis=1)[fresh]
    columns, moves = columns - columns.mean(axis=0), op[fresh] - op[fresh].mean()
    prior_sd = np.array([_UNINFORMED_SD] * len(terms) + [_TIMING_SD_IN_SCANS] * len(mistimed))
    sd, degrees_of_freedom = min_sd, max(len(moves) - len(terms) - 1, 1)
    for _ in range(2):
        fit = least_squares(columns, moves, ridge=sd / prior_sd)
        factors, residuals = fit.coefficients, fit.residuals
        rms = math.sqrt(np.sum(residuals**2) / degrees_of_freedom)
        used_sd, sd = sd, max(rms, min_sd, min(filter_misfit, rms / _SHOWN_OF_MISFIT))
        errors = fit.standard_errors(max(sd, used_sd))
        # A far slower integral than is believed makes that much less of a timing error.
        prior_sd[len(terms) :] *= min(abs(factors[2]) + 2 * errors[2], 1.0)
    weights = fit.pseudoinverse[2, : len(moves)]
    jitter_s = float(np.ptp(np.percentile(np.diff(time_s), [10, 90])))
    in_the_jitter = believed.kc * (sp - pv)[fresh] * jitter_s / believed.ti_s
    walk_sd = believed.kc * _white_sd(pv) * math.sqrt(scan_s * np.median(steps_s)) / believed.ti_s
    errors[2] = math.hypot(
        max(errors[2], _newey_west_error(weights * residuals)),
        _unseen_noise_error(weights, residuals, walk_sd),
        _dilution(weights, in_the_jitter) / _CONFIRMING_SIGMAS,
    )
    of_integral = Factor(float(factors[2]), float(errors[2]))
    # An integral that is read a scan late differs by a scan of the error, and so looks like P.
    allowance = abs(of_integral.value) * MAX_SKEW_SCANS * scan_s / believed.ti_s
    on_setpoint, on_pv = (Factor(float(factors[i]), float(errors[i]), allowance) for i in range(2))
    return MeasuredLaw(on_setpoint, on_pv, of_integral, sd)


def _scan_s(time_s: Array, op: Array) -> float:
    """Returns the longest scan that the output's moves allow, and at least the sample time."""
    holds_s = np.diff(time_s[1:][np.diff(op) != 0])
    return max(float(np.median(np.diff(time_s))), float(holds_s.min()) if len(holds_s) else 0.0)


def _predictor_term(time_s: Array, op: Array, believed: Settings) -> Array:
    """Returns what a predictive PI takes off the error that it integrates; 0 for a plain PID."""
    return np.asarray(op - np.interp(time_s - believed.dead_time_s, time_s, op)) / believed.kc


def _mistimed_edges(sp: Array, scan_of_ti: float) -> list[Array]:
    """Returns what the integral gains if the block sees each setpoint change a scan sooner."""
    index, edges = np.arange(len(sp)), np.flatnonzero(np.diff(sp)) + 1
    return [(sp[at] - sp[at - 1]) * scan_of_ti * (index >= at) for at in edges]


def _white_sd(pv: Array) -> float:
    """Estimates the white part of PV's noise from second differences."""
    return math.sqrt(float(np.mean(np.diff(pv, 2) ** 2)) / 6)


def _newey_west_error(scores: Array) -> float:
    """Returns a standard error that allows for correlated or uneven residuals (Newey-West)."""
    window = math.isqrt(len(scores)) + 1
    return math.sqrt(float(np.sum(np.convolve(scores, np.ones(window)) ** 2)) / window)


def _dilution(weights: Array, in_the_jitter: Array) -> float:
    """Returns the share by which mistimed rows bias the integral's factor low.

    A block scans evenly, so uneven rows are off by up to the spread of their intervals.
    `in_the_jitter` is how far the integral moves in that time.
    """
    return min(float(np.sum(weights**2) * np.sum(in_the_jitter**2)) / 12, 1.0)


def _unseen_noise_error(weights: Array, residuals: Array, walk_sd: float) -> float:
    """Returns the standard error from noise that the block integrates between two readings.

    That is a random walk, with steps of up to `walk_sd`. A block that scans as it is read has none,
    so the steps are taken as no larger than the residuals allow.
    """
    # About a fitted line, a walk of n steps leaves a sum of squares of n^2 / 15 of a step's.
    allowed_sd = math.sqrt(15 * float(np.sum(residuals**2))) / len(residuals)
    return min(walk_sd, allowed_sd) * float(np.linalg.norm(np.cumsum(weights)))


def _is_fresh(sp: Array, op: Array) -> NDArray[np.bool_]:
    """Marks the samples whose output reflects their setpoint.

    After a new setpoint, the output is stale until the block's next scan has moved it. A move that
    is dwarfed by the next one comes from a scan that began before the write.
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
    """Marks the readings that show a new scan, where a block scans slower than it is read."""
    changes = np.flatnonzero((np.diff(pv) != 0) | (np.diff(op) != 0)) + 1
    is_scan, holds = np.ones(len(op), dtype=np.bool_), np.diff(changes)
    if len(holds) < _MIN_HOLDS:
        return is_scan
    # The shortest holds are one scan, to within a reading. A coarse signal also holds for several.
    scan = float(holds[holds <= holds.min() + 1].mean())
    for change, hold in zip(changes, np.diff(changes, append=len(op)), strict=True):
        scans = max(round(hold / scan), 1)
        is_scan[change : change + hold] = False
        is_scan[change + np.arange(scans) * hold // scans] = True
    return is_scan


def _derivatives(time_s: Array, sp: Array, pv: Array, believed: Settings) -> list[Array]:
    """Returns terms that together span the ways in which blocks take a derivative."""
    if not believed.td_s:
        return []
    step_s = float(np.median(np.diff(time_s)))
    changes = [skew_term(each) for each in (sp, pv)]
    lags_s = [share * believed.td_s / believed.n for share in _FILTER_RATIOS]
    lags_s.append(step_s)  # Some blocks allow no lag much under their scan.
    lagged = [
        believed.td_s / step_s * filtered_rate(each, lag_s / step_s)
        for each in (sp, pv)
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
