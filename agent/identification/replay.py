"""Drives a given model with a test's output, to lay it over the PV that was measured.

The model stays as it is. Only what a result does not keep is found again: the offset, the drift,
the state at the start, when a load came, and where in its band a faulty valve began.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # It loads scipy.signal on first use.

from agent.core.features import ValveFault
from agent.identification.inputs import weaker_one_way
from agent.identification.valve import valve_positions
from agent.lti.arrays import Array
from agent.lti.model import Model

_MOST_POINTS = 20_000
_LOAD_TIMES, _LEFT_BY_A_LOAD = 40, 0.5
_RESTS = np.array([0.0, -0.9, -0.45, 0.45, 0.9])
# A pole that grows by less than e to this power over the whole test can be simulated as it is.
_MOST_GROWTH = 3.0


@dataclass(frozen=True)
class Allowances:
    """What the test found beside the model."""

    load: bool = False
    valve: ValveFault | None = None
    asymmetry: float = 1.0


@dataclass(frozen=True)
class Replay:
    pv: Array
    has_a_load: bool
    """The test found one, or one explains most of what would be left over."""
    is_held_by_the_data: bool
    """An unstable model would run away alone, so the measured PV keeps it on course."""


def replay(model: Model, time_s: Array, op: Array, pv: Array, allowances: Allowances) -> Replay:
    """`op` rises with PV, and is held from each sample to the next."""
    grid = _Grid(model, time_s)
    target = grid.mirrored(np.interp(grid.time_s, time_s, pv - pv[0]))
    answers = np.array([grid.answer(each) for each in _inputs(op, allowances)])
    unexplained = target - answers
    basis = grid.unknowns()
    errors = _least(unexplained, basis)
    loaded = _with_the_best_load(grid, unexplained, basis)
    has_a_load = allowances.load or bool(loaded.std() < _LEFT_BY_A_LOAD * errors.std())
    errors = loaded if has_a_load else errors
    fitted = np.interp(grid.time_s, time_s, pv) - errors
    return Replay(np.interp(time_s, grid.time_s, fitted), has_a_load, grid.is_unstable)


class _Grid:
    def __init__(self, model: Model, time_s: Array) -> None:
        self.sample_times_s, self._delay_s = time_s, model.delay_s
        self._span_s = float(time_s[-1] - time_s[0])
        count = round(self._span_s / float(np.median(np.diff(time_s))))
        # Steps shorter than a sample keep the trapezoidal rule exact for a fast plant.
        count = min(count * max(min(_MOST_POINTS // count, 4), 1), _MOST_POINTS)
        self.time_s = np.linspace(time_s[0], time_s[-1], count + 1)
        self._step_s = self._span_s / count
        poles = np.roots(model.den).astype(np.complex128)
        grows = poles.real * self._span_s > _MOST_GROWTH
        self.is_unstable = bool(grows.any())
        self._unstable, self._poles = poles[grows], np.where(grows, -poles.conj(), poles)
        num, den = np.trim_zeros(np.array(model.num), "f"), np.trim_zeros(np.array(model.den), "f")
        self._zeros, self._gain = np.roots(num), float(num[0] / den[0])

    def mirrored(self, pv: Array) -> Array:
        """Through the all-pass that turns unstable poles round, and leaves noise as large."""
        if not self.is_unstable:
            return pv
        return self._filtered(self._unstable, -self._unstable.conj(), 1.0, pv)

    def answer(self, held: Array) -> Array:
        times_s = self.sample_times_s
        area = np.append(0.0, np.cumsum(held[:-1] * np.diff(times_s)))
        edges_s = np.append(self.time_s, self.time_s[-1] + self._step_s) - self._step_s / 2
        areas = np.interp(edges_s - self._delay_s, times_s, area)
        areas += held[-1] * np.maximum(edges_s - self._delay_s - times_s[-1], 0.0)
        return self._filtered(self._zeros, self._poles, self._gain, np.diff(areas) / self._step_s)

    def unknowns(self) -> Array:
        """An offset, a drift, an output that was not quite at rest, and the slowest motion."""
        since_s = self.time_s - self.time_s[0]
        slowest = np.exp(float(self._poles.real.max()) * since_s)
        unrest = self.answer(np.ones(len(self.sample_times_s)))
        return np.array([np.ones_like(since_s), since_s / self._span_s, unrest, slowest])

    def _filtered(self, zeros: np.ndarray, poles: np.ndarray, gain: float, signal: Array) -> Array:
        discrete = scipy.signal.bilinear_zpk(zeros, poles, gain, 1 / self._step_s)
        return np.asarray(scipy.signal.sosfilt(scipy.signal.zpk2sos(*discrete), signal))


def _inputs(op: Array, allowances: Allowances) -> Array:
    """What may have reached the plant, one row for each way."""
    moves = (op - op[: max(len(op) // 50, 1)].mean())[np.newaxis]
    if valve := allowances.valve:
        moves = valve_positions(valve.trouble, moves[0], np.full(len(_RESTS), valve.band), _RESTS)
    return weaker_one_way(moves, allowances.asymmetry)


def _least(unexplained: Array, basis: Array) -> Array:
    """What the basis leaves of the row that it explains best."""
    scaled = basis / np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)
    errors = unexplained - np.linalg.lstsq(scaled.T, unexplained.T, rcond=1e-8)[0].T @ scaled
    return np.asarray(errors[np.argmin((errors**2).sum(axis=1))], dtype=np.float64)


def _with_the_best_load(grid: _Grid, unexplained: Array, basis: Array) -> Array:
    def errors(at_s: float) -> Array:
        load = grid.answer((grid.sample_times_s >= at_s).astype(np.float64))
        return _least(unexplained, np.vstack([basis, load]))

    def best(times_s: Array) -> float:
        return float(times_s[np.argmin([np.linalg.norm(errors(at_s)) for at_s in times_s])])

    coarse_s, gap_s = np.linspace(grid.time_s[0], grid.time_s[-1], _LOAD_TIMES, retstep=True)
    return errors(best(best(coarse_s) + gap_s * np.linspace(-1, 1, _LOAD_TIMES // 2)))
