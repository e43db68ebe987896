"""The settings that a controller must have had, for its output to move as it did.

Changes over a few samples are compared, and not levels. So a stretch at a limit can be left out,
and an integral that the samples only approximate does not drift away.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.analysis.sampling import Sampling
from agent.lti.arrays import Array, filtered
from agent.lti.settings import Settings
from agent.trends.trend import Trend

_LEAST_ROWS, _SPANS = 20, 30
# Of the output's changes: the most that a law may leave, and the least that a term must make.
_MOST_MISFIT, _TELLING = 0.3, 0.03
_MOST_ERROR_OF_KC, _BEYOND_THE_MISFIT = 0.2, 10.0
# In samples. A derivative time under the last is only the tags' skew.
_FILTERS, _LEAST_TD = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0), 1.5
_WORTH_A_DERIVATIVE = 0.5
_AS_GOOD_AS_WHOLE = 0.22


@dataclass(frozen=True)
class ImpliedController:
    settings: Settings
    sign: float
    """The way that the output moves when the setpoint rises."""
    misfit: float

    @property
    def is_p_only(self) -> bool:
        return math.isinf(self.settings.ti_s) and not self.settings.td_s and self.settings.b == 1


@dataclass(frozen=True)
class _Solution:
    weights: dict[str, float]
    errors: dict[str, float]
    shares: dict[str, float]
    misfit: float


def implied_law(
    trend: Trend, rows: slice, is_clipped: NDArray[np.bool_], sampling: Sampling
) -> ImpliedController | None:
    """None unless one PID law explains these rows."""
    if trend.sp is None or rows.stop - rows.start < _LEAST_ROWS:
        return None
    time_s, sp, pv = trend.time_s[rows], trend.sp[rows], trend.pv[rows]
    changes = _Changes(time_s, trend.op[rows], is_clipped[rows], sampling)
    if not changes.are_enough:
        return None
    steps_s = np.diff(time_s, prepend=time_s[0])
    terms = {"pv": -pv, "sp": sp, "integral": np.cumsum((sp - pv) * steps_s)}
    terms |= {f"{name} {way}": _skew(terms[name], way) for name in ("pv", "sp") for way in (0, 1)}
    found, td_s, lag_s = _with_any_derivative(changes, terms, sampling.sample_s)
    gain = found.weights["pv"]
    if found.misfit > _MOST_MISFIT or found.errors["pv"] >= _MOST_ERROR_OF_KC * abs(gain):
        return None
    rate = found.weights["integral"] / gain
    has_integral = found.shares["integral"] > min(
        _TELLING, _BEYOND_THE_MISFIT * found.misfit + 1e-5
    )
    if has_integral and rate < 0:
        return None
    settings = Settings(
        abs(gain),
        1 / rate if has_integral else math.inf,
        td_s,
        min(td_s / lag_s, 100.0) if td_s and lag_s else Settings.n,
        _weight(found.weights["sp"] / gain) if found.shares["sp"] else 1.0,
    )
    return ImpliedController(settings, math.copysign(1.0, gain), found.misfit)


class _Changes:
    """Pairs of rows between which the block was free to move its output."""

    def __init__(
        self, time_s: Array, op: Array, is_clipped: NDArray[np.bool_], sampling: Sampling
    ) -> None:
        fresh = np.arange(2, len(op) - 1)
        if sampling.scan_s > 1.5 * sampling.sample_s:
            fresh = fresh[op[fresh] != op[fresh - 1]]
        span = max(len(fresh) // _SPANS, 1)
        is_a_gap = np.diff(time_s, prepend=time_s[0]) > 5 * sampling.sample_s
        breaks = np.cumsum(is_clipped | is_a_gap | np.roll(is_clipped, 1) | np.roll(is_clipped, -1))
        is_free = breaks[fresh[span:]] == breaks[fresh[:-span] - 1]
        self._from, self._to = fresh[:-span][is_free], fresh[span:][is_free]
        self._op, self._span = self._of(op), span
        self.are_enough = len(self._op) >= _LEAST_ROWS - 5 and bool(self._op.any())

    def _of(self, signal: Array) -> Array:
        return np.asarray(signal[self._to] - signal[self._from])

    def solve(self, terms: dict[str, Array]) -> _Solution:
        columns = np.stack([self._of(each) for each in terms.values()], axis=1)
        sizes, whole = np.linalg.norm(columns, axis=0), float(np.linalg.norm(self._op))
        inverse = np.linalg.pinv(columns / np.where(sizes > 0, sizes, 1.0), rcond=1e-8)
        scaled = (inverse @ self._op) * (sizes > 0)
        weights = scaled / np.where(sizes > 0, sizes, np.inf)
        left = float(np.linalg.norm(self._op - columns @ weights))
        # Neighbouring pairs overlap, so only one in each span tells anything new.
        sd = left / math.sqrt(max(len(self._op) / self._span - len(terms), 1.0))
        errors = sd * np.linalg.norm(inverse, axis=1) / np.where(sizes > 0, sizes, 1e-300)

        def by_name(values: Array) -> dict[str, float]:
            return dict(zip(terms, values.tolist(), strict=True))

        shares = np.abs(scaled) / whole
        return _Solution(by_name(weights), by_name(errors), by_name(shares), left / whole)


def _skew(signal: Array, ahead: int) -> Array:
    """The tags of one row may be a sample apart, either way."""
    return np.roll(np.diff(signal, prepend=signal[0]), -ahead)


def _with_any_derivative(
    changes: _Changes, terms: dict[str, Array], sample_s: float
) -> tuple[_Solution, float, float]:
    """Also the derivative time and its filter's lag, or zeros."""
    plain = changes.solve(terms)
    tried = {
        lag: changes.solve(
            {name: terms[name] for name in ("pv", "sp", "integral")}
            | {f"rate of {name}": _rate(terms[name], lag) for name in ("pv", "sp")}
        )
        for lag in _FILTERS
    }
    lag, best = min(tried.items(), key=lambda pair: pair[1].misfit)
    td = best.weights["rate of pv"] / (best.weights["pv"] or math.inf)
    is_better = best.misfit < (_WORTH_A_DERIVATIVE if lag else 1.2) * plain.misfit + 1e-9
    if is_better and td > _LEAST_TD and best.shares["rate of pv"] > _TELLING:
        return best, td * sample_s, lag * sample_s
    return plain, 0.0, 0.0


def _rate(signal: Array, lag: float) -> Array:
    """In each sample, behind a filter of so many."""
    return filtered(np.ones(1), np.array([lag + 1, -lag]), np.diff(signal, prepend=signal[0]))


def _weight(found: float) -> float:
    nearest = float(found > 0.5)
    return nearest if abs(found - nearest) < _AS_GOOD_AS_WHOLE else min(max(found, 0.0), 1.0)
