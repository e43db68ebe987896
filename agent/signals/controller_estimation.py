"""Estimates the settings that a recorded block had, with nothing known of it beforehand."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.lti.settings import Settings
from agent.signals.pid_terms import filtered_rate, integral_of, least_squares, skew_term

# An increment spans one in `_SPANS` of the rows.
_MIN_ROWS, _SPANS = 20, 30
# An output with fewer distinct values is a relay's or an operator's.
_MIN_LEVELS = 4
# Of the output's increments: the most that a law may leave, and the least that a term must explain.
_MAX_UNEXPLAINED, _MIN_TERM_SHARE = 0.3, 0.03
_MAX_KC_ERROR, _MAX_INTEGRAL_ERROR, _TERM_OVER_MISFIT = 0.2, 0.3, 10.0
# In samples. A derivative time under the minimum is only the tags' skew.
_FILTER_GRID, _MIN_TD = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0), 1.5
_CLEARLY_BETTER = 0.5
_PI = ("pv", "sp", "integral")
# A law that leaves less was logged at every scan.
_EXACT_MISFIT = 0.005
# A setpoint weight this close to 0 or 1 is taken as exactly that.
_WEIGHT_TOLERANCE = 0.22


@dataclass(frozen=True)
class ImpliedController:
    """Holds the settings that a block must have had, for its output to move as it did."""

    settings: Settings
    sign: float
    """The direction in which the output moves when the setpoint rises."""
    misfit: float
    """The share of the output's increments that the law leaves unexplained."""
    is_certain: bool
    """False if other settings fit as well, though the law and its sign are clear."""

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
    if len(time_s) < _MIN_ROWS or len(np.unique(op)) < _MIN_LEVELS:
        return None
    terms = {"pv": -pv, "sp": sp, "integral": integral_of(time_s, sp - pv)}
    # The tags of one row may be a sample apart, either way.
    terms |= {f"{name} {n}": skew_term(terms[name], n) for name in ("pv", "sp") for n in (0, 1)}
    increments = _Increments(time_s, op, is_clipped, sample_s, scan_s)
    if not increments.are_enough:
        return None
    found, td_s, lag_s = _with_any_derivative(increments, terms, sample_s)
    gain = found.weights["pv"]
    if found.misfit > _MAX_UNEXPLAINED or found.errors["pv"] >= _MAX_KC_ERROR * abs(gain):
        return None
    rate = found.weights["integral"] / gain
    has_integral = found.shares["integral"] > min(
        _MIN_TERM_SHARE, _TERM_OVER_MISFIT * found.misfit + 1e-5
    )
    weight = found.weights["sp"] / gain if found.shares["sp"] else 1.0
    if rate < 0 if has_integral else weight < _WEIGHT_TOLERANCE:
        return None  # Such a block would not take PV to its setpoint.
    # Noise between the rows biases an integral term that explains less than the law leaves. Under a
    # slow setpoint, too high a weight on it stands in for that term.
    is_certain = (
        found.errors["integral"] < _MAX_INTEGRAL_ERROR * abs(rate * gain)
        and found.shares["integral"] > found.misfit
        if has_integral
        else weight < 1 + _WEIGHT_TOLERANCE
    )
    # A block that scans between the rows has integrated half a row less of the latest error.
    unseen = (
        rate * sample_s / 2 * (has_integral and found.misfit > _EXACT_MISFIT and scan_s <= sample_s)
    )
    settings = Settings(
        abs(gain) * (1 + unseen),
        (1 + unseen) / rate if has_integral else math.inf,
        td_s,
        min(td_s / lag_s, 100.0) if td_s and lag_s else Settings.n,
        _setpoint_weight(weight),
    )
    return ImpliedController(settings, math.copysign(1.0, gain), found.misfit, is_certain)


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
        fit, whole = least_squares(columns, self._op), float(np.linalg.norm(self._op))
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
    plain, in_step = increments.solve(terms), increments.solve({name: terms[name] for name in _PI})
    # In a sine wave a skew looks like integral action, so it is allowed for only where it shows.
    plain = plain if plain.misfit < _CLEARLY_BETTER * in_step.misfit else in_step
    tried = {
        lag: increments.solve(
            {name: terms[name] for name in _PI}
            | {f"rate of {name}": filtered_rate(terms[name], lag) for name in ("pv", "sp")}
        )
        for lag in _FILTER_GRID
    }
    lag, best = min(tried.items(), key=lambda pair: pair[1].misfit)
    td = best.weights["rate of pv"] / (best.weights["pv"] or math.inf)
    is_better = best.misfit < (_CLEARLY_BETTER if lag else 1.2) * plain.misfit + 1e-9
    if is_better and td > _MIN_TD and best.shares["rate of pv"] > _MIN_TERM_SHARE:
        return best, td * sample_s, lag * sample_s
    return plain, 0.0, 0.0


def _setpoint_weight(found: float) -> float:
    nearest = float(found > 0.5)
    return nearest if abs(found - nearest) < _WEIGHT_TOLERANCE else min(max(found, 0.0), 1.0)
