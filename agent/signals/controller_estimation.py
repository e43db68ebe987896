"""Estimates a PID block's law from its signals, by regressing the output on the P, I and D terms.

The process plays no part: whatever PV does, the output is the same function of it. One set of terms
and one least-squares solver answer two questions. `measure_law` asks how far a live block is from
the settings that it is believed to have, with errors strict enough to confirm or contradict its
profile. `estimate_settings` asks what settings a recorded block had, with nothing known beforehand.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array, filtered
from agent.lti.settings import Settings
from agent.signals.significance import detection_threshold

MAX_SKEW_SCANS = 2
"""How far apart in time the tags of one reading may be."""
MAX_OP_STEP_OF_SPAN = 0.01
"""An output may be reported in whole percent, whatever its tag's type."""

# Of the largest singular value: terms closer than this cannot be told apart.
_COLLINEAR = 1e-8

# For `measure_law`. Multiples of the believed derivative filter, which together cover real blocks.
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
_MOVES_FOR_A_SCAN = 10
# The block sees a new setpoint at some time within a scan of the reading that first shows it.
_TIMING_SD_IN_SCANS = 1 / math.sqrt(3)

# For `estimate_settings`. An increment spans one in `_SPANS` of the rows.
_MIN_ROWS, _SPANS = 20, 30
# Of the output's increments: the most that a law may leave, and the least that a term must explain.
_MAX_UNEXPLAINED, _MIN_TERM_SHARE = 0.3, 0.03
_MAX_KC_ERROR, _TERM_OVER_MISFIT = 0.2, 10.0
# In samples. A derivative time under the minimum is only the tags' skew.
_FILTER_GRID, _MIN_TD = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0), 1.5
_DERIVATIVE_MISFIT_RATIO = 0.5
# A setpoint weight this close to 0 or 1 is taken as exactly that.
_WEIGHT_TOLERANCE = 0.22


@dataclass(frozen=True)
class _Regression:
    coefficients: Array
    residuals: Array
    pseudoinverse: Array
    """Maps the observations, and then any priors, to the coefficients."""

    def standard_errors(self, noise_sd: float) -> Array:
        return np.asarray(noise_sd * np.linalg.norm(self.pseudoinverse, axis=1))


def _least_squares(columns: Array, observed: Array, ridge: Array | None = None) -> _Regression:
    """Regresses on the columns. `ridge` is the noise over the prior deviation of each coefficient.

    Without priors, terms that cannot be told apart share their weight, and a zero term gets none.
    """
    design = columns if ridge is None else np.vstack([columns, np.diag(ridge)])
    norms = np.linalg.norm(design, axis=0)
    scales = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
    cutoff = _COLLINEAR if ridge is None else np.finfo(np.float64).eps
    inverse = scales[:, np.newaxis] * np.linalg.pinv(design * scales, rcond=cutoff)
    coefficients = inverse[:, : len(observed)] @ observed
    return _Regression(coefficients, observed - columns @ coefficients, inverse)


def _integral(time_s: Array, error: Array) -> Array:
    return np.asarray(np.cumsum(error * np.diff(time_s, prepend=time_s[0])), dtype=np.float64)


def _skew(signal: Array, ahead: int = 0) -> Array:
    """Returns the signal's change in the sample `ahead`: the term that absorbs a timing offset."""
    return np.pad(np.diff(signal, prepend=signal[0]), (0, ahead))[ahead:]


def _filtered_rate(signal: Array, lag: float) -> Array:
    """Returns the change per sample, behind a first-order filter of `lag` samples."""
    return filtered(np.ones(1), np.array([lag + 1, -lag]), _skew(signal))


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
    integral = _integral(time_s, sp - pv - _predictor_term(time_s, op, believed)) / believed.ti_s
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
    terms += [_skew(sp), *(_skew(pv, ahead) for ahead in range(MAX_SKEW_SCANS + 1))]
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
        fit = _least_squares(columns, moves, ridge=sd / prior_sd)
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
    changes = [_skew(each) for each in (sp, pv)]
    lags_s = [share * believed.td_s / believed.n for share in _FILTER_RATIOS]
    lags_s.append(step_s)  # Some blocks allow no lag much under their scan.
    lagged = [
        believed.td_s / step_s * _filtered_rate(each, lag_s / step_s)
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


@dataclass(frozen=True)
class ImpliedController:
    """Holds the settings that a block must have had, for its output to move as it did."""

    settings: Settings
    sign: float
    """The direction in which the output moves when the setpoint rises."""
    misfit: float
    """The share of the output's increments that the law leaves unexplained."""

    @property
    def is_p_only(self) -> bool:
        return math.isinf(self.settings.ti_s) and not self.settings.td_s and self.settings.b == 1


@dataclass(frozen=True)
class _TermFit:
    """Holds each named term's weight, standard error and share of the output's movement."""

    weights: dict[str, float]
    errors: dict[str, float]
    shares: dict[str, float]
    misfit: float


def estimate_settings(
    time_s: Array,
    sp: Array,
    pv: Array,
    op: Array,
    is_clipped: NDArray[np.bool_],
    *,
    sample_s: float,
    scan_s: float,
) -> ImpliedController | None:
    """Estimates the settings of an unknown block. Returns None unless one PID law fits.

    It regresses increments over a few samples, and not levels. So a stretch at a limit can be left
    out, and an integral that the samples only approximate does not drift away.
    """
    if len(time_s) < _MIN_ROWS:
        return None
    increments = _Increments(time_s, op, is_clipped, sample_s, scan_s)
    if not increments.are_enough:
        return None
    terms = {"pv": -pv, "sp": sp, "integral": _integral(time_s, sp - pv)}
    # The tags of one row may be a sample apart, either way.
    terms |= {f"{name} {n}": _skew(terms[name], n) for name in ("pv", "sp") for n in (0, 1)}
    found, td_s, lag_s = _with_any_derivative(increments, terms, sample_s)
    gain = found.weights["pv"]
    if found.misfit > _MAX_UNEXPLAINED or found.errors["pv"] >= _MAX_KC_ERROR * abs(gain):
        return None
    rate = found.weights["integral"] / gain
    has_integral = found.shares["integral"] > min(
        _MIN_TERM_SHARE, _TERM_OVER_MISFIT * found.misfit + 1e-5
    )
    if has_integral and rate < 0:
        return None
    settings = Settings(
        abs(gain),
        1 / rate if has_integral else math.inf,
        td_s,
        min(td_s / lag_s, 100.0) if td_s and lag_s else Settings.n,
        _setpoint_weight(found.weights["sp"] / gain) if found.shares["sp"] else 1.0,
    )
    return ImpliedController(settings, math.copysign(1.0, gain), found.misfit)


class _Increments:
    """Selects the pairs of rows between which the block was free to move its output."""

    def __init__(
        self,
        time_s: Array,
        op: Array,
        is_clipped: NDArray[np.bool_],
        sample_s: float,
        scan_s: float,
    ) -> None:
        fresh = np.arange(2, len(op) - 1)
        if scan_s > 1.5 * sample_s:
            fresh = fresh[op[fresh] != op[fresh - 1]]
        span = max(len(fresh) // _SPANS, 1)
        is_a_gap = np.diff(time_s, prepend=time_s[0]) > 5 * sample_s
        breaks = np.cumsum(is_clipped | is_a_gap | np.roll(is_clipped, 1) | np.roll(is_clipped, -1))
        is_free = breaks[fresh[span:]] == breaks[fresh[:-span] - 1]
        self._from, self._to = fresh[:-span][is_free], fresh[span:][is_free]
        self._op, self._span = self._of(op), span
        self.are_enough = len(self._op) >= _MIN_ROWS - 5 and bool(self._op.any())

    def _of(self, signal: Array) -> Array:
        return np.asarray(signal[self._to] - signal[self._from])

    def solve(self, terms: dict[str, Array]) -> _TermFit:
        columns = np.stack([self._of(each) for each in terms.values()], axis=1)
        fit, whole = _least_squares(columns, self._op), float(np.linalg.norm(self._op))
        unexplained = float(np.linalg.norm(fit.residuals))
        # Neighbouring pairs overlap, so only one in each span is independent.
        sd = unexplained / math.sqrt(max(len(self._op) / self._span - len(terms), 1.0))
        shares = np.abs(fit.coefficients) * np.linalg.norm(columns, axis=0) / whole
        weights, errors, shares_by_name = (
            dict(zip(terms, values.tolist(), strict=True))
            for values in (fit.coefficients, fit.standard_errors(sd), shares)
        )
        return _TermFit(weights, errors, shares_by_name, unexplained / whole)


def _with_any_derivative(
    increments: _Increments, terms: dict[str, Array], sample_s: float
) -> tuple[_TermFit, float, float]:
    """Returns the best fit, with the derivative time and its filter's lag, or zeros."""
    plain = increments.solve(terms)
    tried = {
        lag: increments.solve(
            {name: terms[name] for name in ("pv", "sp", "integral")}
            | {f"rate of {name}": _filtered_rate(terms[name], lag) for name in ("pv", "sp")}
        )
        for lag in _FILTER_GRID
    }
    lag, best = min(tried.items(), key=lambda pair: pair[1].misfit)
    td = best.weights["rate of pv"] / (best.weights["pv"] or math.inf)
    is_better = best.misfit < (_DERIVATIVE_MISFIT_RATIO if lag else 1.2) * plain.misfit + 1e-9
    if is_better and td > _MIN_TD and best.shares["rate of pv"] > _MIN_TERM_SHARE:
        return best, td * sample_s, lag * sample_s
    return plain, 0.0, 0.0


def _setpoint_weight(found: float) -> float:
    nearest = float(found > 0.5)
    return nearest if abs(found - nearest) < _WEIGHT_TOLERANCE else min(max(found, 0.0), 1.0)
