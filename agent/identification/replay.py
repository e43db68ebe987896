"""Simulates a given model with a test's recorded output, to lay it over the measured PV.

The model stays as it is. Only what a result does not keep is estimated again: the offset, the
drift, the initial transient, the time of a load step, and where in its band a faulty valve began.
"""

from dataclasses import dataclass

import numpy as np

from agent.core.features import ValveFault
from agent.identification.valve_models import with_asymmetry
from agent.identification.valve_models import with_backlash as valve_positions
from agent.lti.arrays import Array
from agent.lti.model import Model, Spectrum
from agent.lti.time_response import DiscreteModel, held_input_response

_MAX_POINTS = 20_000
_LOAD_TIMES = 40
# A load step counts if it leaves less than this share of the residual.
_MAX_RESIDUAL_WITH_LOAD = 0.5
# Where in its band a faulty valve may have begun.
_VALVE_STARTS = np.array([0.0, -0.9, -0.45, 0.45, 0.9])
# A pole that grows by less than e to this power over the whole test can be simulated as it is.
_MAX_GROWTH = 3.0


@dataclass(frozen=True)
class Allowances:
    """Holds the disturbance and the nonlinearities that the test found beside the model."""

    load: bool = False
    valve: ValveFault | None = None
    asymmetry: float = 1.0


@dataclass(frozen=True)
class Replay:
    """Holds the simulated PV at the times of the samples."""

    pv: Array
    has_a_load: bool
    """The test found one, or one explains most of the residual."""
    is_held_by_the_data: bool
    """An unstable model would run away alone, so the measured PV keeps it on course."""


def replay(model: Model, time_s: Array, op: Array, pv: Array, allowances: Allowances) -> Replay:
    """Returns the model's PV. `op` rises with PV, and is held from each sample to the next."""
    simulator = _Simulator(model, time_s)
    target = simulator.mirrored(np.interp(simulator.time_s, time_s, pv - pv[0]))
    responses = np.array([simulator.response(each) for each in _inputs(op, allowances)])
    unexplained = target - responses
    basis = simulator.nuisance_terms()
    errors = _best_residual(unexplained, basis)
    loaded = _with_the_best_load(simulator, unexplained, basis)
    has_a_load = allowances.load or bool(loaded.std() < _MAX_RESIDUAL_WITH_LOAD * errors.std())
    errors = loaded if has_a_load else errors
    fitted = np.interp(simulator.time_s, time_s, pv) - errors
    return Replay(np.interp(time_s, simulator.time_s, fitted), has_a_load, simulator.is_unstable)


class _Simulator:
    """Simulates the model on an even grid, with its fast-growing poles mirrored."""

    def __init__(self, model: Model, time_s: Array) -> None:
        self.sample_times_s = time_s
        self._span_s = float(time_s[-1] - time_s[0])
        count = round(self._span_s / float(np.median(np.diff(time_s))))
        # Steps shorter than a sample keep the trapezoidal rule exact for a fast plant.
        count = min(count * max(min(_MAX_POINTS // count, 4), 1), _MAX_POINTS)
        self.time_s = np.linspace(time_s[0], time_s[-1], count + 1)
        self._step_s = self._span_s / count
        poles = np.roots(model.den).astype(np.complex128)
        grows = poles.real * self._span_s > _MAX_GROWTH
        self.is_unstable = bool(grows.any())
        self._unstable, self._poles = poles[grows], np.where(grows, -poles.conj(), poles)
        num, den = np.array(model.num), np.trim_zeros(np.array(model.den), "f")
        self._model = Model(tuple(num / den[0]), _polynomial(self._poles), model.delay_s)

    def mirrored(self, pv: Array) -> Array:
        """Filters PV by the all-pass that mirrors the unstable poles, which keeps white noise."""
        if not self.is_unstable:
            return pv
        all_pass = Model(_polynomial(self._unstable), _polynomial(-self._unstable.conj()), 0.0)
        return DiscreteModel(all_pass, self._step_s).response(pv)

    def response(self, held: Array) -> Array:
        return held_input_response(self._model, self.sample_times_s, held, self.time_s)

    def nuisance_terms(self) -> Array:
        """Returns rows for an offset, a drift, a bias of the output, and the slowest mode."""
        since_s = self.time_s - self.time_s[0]
        slowest = np.exp(float(self._poles.real.max()) * since_s)
        bias = self.response(np.ones(len(self.sample_times_s)))
        return np.array([np.ones_like(since_s), since_s / self._span_s, bias, slowest])


def _polynomial(roots: Spectrum) -> tuple[float, ...]:
    return tuple(np.poly(roots).real.tolist())


def _inputs(op: Array, allowances: Allowances) -> Array:
    """Returns the plant's possible inputs: a row for each starting position of the valve."""
    moves = (op - op[: max(len(op) // 50, 1)].mean())[np.newaxis]
    if valve := allowances.valve:
        moves = valve_positions(
            valve.trouble, moves[0], np.full(len(_VALVE_STARTS), valve.band), _VALVE_STARTS
        )
    return with_asymmetry(moves, allowances.asymmetry)


def _best_residual(unexplained: Array, basis: Array) -> Array:
    """Returns the least-squares residual of the row that the basis explains best."""
    scaled = basis / np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)
    errors = unexplained - np.linalg.lstsq(scaled.T, unexplained.T, rcond=1e-8)[0].T @ scaled
    return np.asarray(errors[np.argmin((errors**2).sum(axis=1))], dtype=np.float64)


def _with_the_best_load(simulator: _Simulator, unexplained: Array, basis: Array) -> Array:
    def errors(at_s: float) -> Array:
        load = simulator.response((simulator.sample_times_s >= at_s).astype(np.float64))
        return _best_residual(unexplained, np.vstack([basis, load]))

    def best(times_s: Array) -> float:
        return float(times_s[np.argmin([np.linalg.norm(errors(at_s)) for at_s in times_s])])

    coarse_s, gap_s = np.linspace(
        simulator.time_s[0], simulator.time_s[-1], _LOAD_TIMES, retstep=True
    )
    return errors(best(best(coarse_s) + gap_s * np.linspace(-1, 1, _LOAD_TIMES // 2)))
