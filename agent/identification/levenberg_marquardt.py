"""Fits many parameter sets to one record at once, by batched Levenberg-Marquardt steps.

The cost is the prediction error: the error in PV, whitened by a disturbance model. A test needs
hundreds of small fits. Run one by one, as scipy's solvers would, they spend ten times as long in
calls as in arithmetic. The gains, the trends and the slow pole's initial state all enter linearly,
so the search runs over the five dynamic parameters alone (variable projection).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.identification.disturbance_model import DisturbanceModel, Linearised
from agent.identification.hypotheses import MAX_INPUTS
from agent.identification.record import FitRecord
from agent.identification.structures import (
    DIFFERENCE_STEP,
    POLE,
    clipped,
    log_response,
    parameter_scales,
    transfer,
)
from agent.lti.arrays import Array
from agent.lti.model import Spectrum

Rows = NDArray[np.intp] | NDArray[np.bool_]

# In deviance: a step that would lower the cost by less is not worth taking.
_MIN_DECREASE = 0.1


@dataclass
class Solution:
    """Holds a batch of fits, with one row for each parameter set."""

    parameters: Array
    weights: Array
    """Of the inputs. The first is the process gain."""
    residuals: Array
    """The whitened cosines of the error. A few more at the end are the priors on the weights."""
    columns: Array
    """The whitened response to each input."""

    @property
    def costs(self) -> Array:
        return np.asarray(np.einsum("bn,bn->b", self.residuals, self.residuals), dtype=np.float64)

    def gain_variances(self) -> Array:
        """Returns each gain's variance with the dynamics fixed."""
        first = np.broadcast_to(np.eye(self.weights.shape[1], 1), (*self.weights.shape, 1))
        return _ridge_solve(self.columns @ self.columns.mT, first)[:, 0, 0]

    def take(self, rows: Rows, other: "Solution", other_rows: Rows) -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)[other_rows]

    def subset(self, rows: Rows) -> "Solution":
        return Solution(*(values[rows] for values in vars(self).values()))


class LevenbergMarquardt:
    """Minimises the prediction error of a batch of models, for one record and disturbance model.

    `inputs` are spectra: for each parameter set, the signals that enter the process side by side.
    All but the first belong to a hypothesis, and each is scaled to its prior size.
    """

    def __init__(self, record: FitRecord, disturbance: DisturbanceModel) -> None:
        self._record, self.disturbance = record, disturbance
        self._weights = disturbance.variances**-0.5
        self._count = len(self._weights)
        self._state_size = disturbance.drift_size(record)
        self._position = np.linspace(0.0, 1.0, record.count)
        trends = disturbance.trends(record) * self._weights
        # After the cosines come the priors: of the trends, of the inputs, and of the initial state.
        self._first_prior = self._count + len(trends)
        rows = np.hstack([trends, np.eye(len(trends), len(trends) + MAX_INPUTS)])
        self._trends, factor = np.linalg.qr(rows.T)
        self._pv = self._whitened(record.pv)
        spread = np.log(disturbance.variances).sum() + np.log(factor.diagonal() ** 2).sum()
        self.base_deviance = float(spread) + disturbance.penalty
        """What the disturbance model adds to every cost, to make it a deviance."""

    def deviance_without_a_process(self) -> float:
        return self.base_deviance + float(self._pv @ self._pv)

    def solve(self, parameters: Array, inputs: Spectrum) -> Solution:
        """Fits the linear weights, with the dynamic parameters fixed."""
        record, modes = self._record, _unit(self._whitened_modes(parameters))
        responses = record.signals(transfer(parameters, record)[:, np.newaxis] * inputs)
        columns = _project_out(modes[:, np.newaxis], self._whitened(responses))
        pv = _project_out(modes, self._pv)
        # The priors of the other inputs need a rough gain: the one that matches the response to PV
        # in size.
        per_gain = np.linalg.norm(columns[:, 0], axis=1) / (np.linalg.norm(pv, axis=1) + 1e-100)
        for index in range(1, inputs.shape[1]):
            columns[:, index, self._first_prior + index - 1] = per_gain
        weights = _ridge_solve(columns @ columns.mT, columns @ pv[..., np.newaxis])
        return Solution(parameters, weights[..., 0], pv - (weights.mT @ columns)[:, 0], columns)

    def jacobian(self, solution: Solution, inputs: Spectrum) -> Array:
        """Returns the derivatives of the model's PV by each parameter, with the weights fixed."""
        record = self._record
        scales = parameter_scales(solution.parameters, record.count)
        increments = DIFFERENCE_STEP * scales[..., np.newaxis]
        perturbed = solution.parameters[:, np.newaxis] + increments * np.eye(5)
        responses = record.signals(
            transfer(perturbed, record) * (solution.weights[:, np.newaxis] @ inputs)
        )
        # Only the first increment moves the pole, and with it the mode.
        modes = _unit(self._whitened_modes(perturbed[:, :2]))[:, [0, 1, 1, 1, 1]]
        residuals = _project_out(modes, self._pv - self._whitened(responses))
        jacobian = (solution.residuals[:, np.newaxis] - residuals) / increments
        jacobian[..., self._first_prior : -1] = 0.0
        return np.asarray(jacobian, dtype=np.float64)

    def minimise(
        self, parameters: Array, inputs: Spectrum, bounds: Array, iterations: int
    ) -> Solution:
        """Iterates within the bounds, and drops each row from the batch once it has converged."""
        best = self.solve(clipped(parameters, bounds), inputs)
        damping, rows = np.full(len(parameters), 1e-2), np.arange(len(parameters))
        for _ in range(iterations):
            current = best.subset(rows)
            steps, predicted_decrease = self._steps(
                current, inputs[rows], bounds[rows], damping[rows]
            )
            tried = self.solve(clipped(current.parameters + steps, bounds[rows]), inputs[rows])
            is_better = tried.costs < current.costs
            best.take(rows[is_better], tried, is_better)
            damping[rows] *= np.where(is_better, 0.15, 12.0)
            worthwhile = _MIN_DECREASE * np.maximum(current.costs / self._count, 1.0)
            is_damped = is_better & (damping[rows] > 1e-3)
            if not len(rows := rows[(predicted_decrease > worthwhile) | is_damped]):
                break
        return best

    def linearised(
        self, parameters: Array, weights: Array, inputs: Spectrum, bounds: Array
    ) -> Linearised:
        """Returns one model's error and sensitivities, neither whitened nor detrended."""
        record = self._record
        scales = parameter_scales(parameters[np.newaxis], record.count)[0]
        changes = np.diag(DIFFERENCE_STEP * scales)[bounds[0] < bounds[1]]
        models = np.vstack([parameters, parameters + changes])
        errors = record.pv - record.signals(transfer(models, record) * (weights @ inputs))
        errors = self._less_the_initial_state(errors, models)
        responses = record.signals(transfer(parameters, record) * inputs) * weights[0]
        sensitivities = [
            (errors[0] - errors[1:]) / DIFFERENCE_STEP,
            self._less_the_initial_state(responses, models[:1]),
            record.cosines(self._modes(models[:1])[0]) * self._state_size,
        ]
        power_gain = np.exp(2 * log_response(parameters, record.omega).real)
        return Linearised(errors[0], np.vstack(sensitivities), power_gain)

    def errors(self, residuals: Array) -> tuple[Array, Array]:
        """Returns a fit's error at each grid point beyond its trends, and the white part of it."""
        cosines, disturbance = residuals[: self._count] / self._weights, self.disturbance
        white = cosines * disturbance.white_variance / disturbance.variances
        return self._record.from_cosines(cosines), self._record.from_cosines(white)

    def _steps(
        self, solution: Solution, inputs: Spectrum, bounds: Array, damping: Array
    ) -> tuple[Array, Array]:
        """Returns the damped Gauss-Newton steps, and the predicted decrease of each cost."""
        jacobian, columns = self.jacobian(solution, inputs), solution.columns
        jacobian -= _ridge_solve(columns @ columns.mT, columns @ jacobian.mT).mT @ columns
        descent = (jacobian @ solution.residuals[..., np.newaxis])[..., 0]
        is_free = np.where(
            descent > 0,
            solution.parameters < bounds[:, 1],
            solution.parameters > bounds[:, 0],
        )
        jacobian, descent = jacobian * is_free[..., np.newaxis], descent * is_free
        steps = _ridge_solve(
            jacobian @ jacobian.mT, descent[..., np.newaxis], damping[:, np.newaxis]
        )
        reach = np.abs(
            steps[..., 0] / parameter_scales(solution.parameters, self._record.count)
        ).max(axis=1)
        steps = steps[..., 0] / np.maximum(reach / 2, 1.0)[:, np.newaxis]
        return steps, np.einsum("bk,bk->b", steps, descent)

    def _whitened(self, signals: Array) -> Array:
        """Returns signals as the disturbance model weights them, less what its trends explain."""
        cosines = self._record.cosines(signals).reshape(-1, self._count) * self._weights
        whitened = (cosines @ -self._trends[: self._count]) @ self._trends.T
        whitened[:, : self._count] += cosines
        return np.asarray(whitened.reshape(*signals.shape[:-1], -1), dtype=np.float64)

    def _modes(self, parameters: Array) -> tuple[Array, Array]:
        """Returns the free response of each slow pole from 0 to 1, and the weight of its prior.

        An unstable pole's mode has a free size, and so absorbs all that would diverge.
        """
        pole = np.minimum(parameters[..., POLE, np.newaxis], 1.9)
        decay = 2 * np.arctanh(pole / 2) * (self._record.count - 1)
        decay = np.where(np.abs(decay) < 1e-9, 1e-9, np.maximum(decay, -200.0))
        modes = np.expm1(-decay * self._position) / np.expm1(-decay)
        return modes, np.exp(np.minimum(decay, 0.0)) / self._state_size

    def _whitened_modes(self, parameters: Array) -> Array:
        modes, priors = self._modes(parameters)
        whitened = self._whitened(modes)
        whitened[..., -1:] = priors
        return whitened

    def _less_the_initial_state(self, signals: Array, parameters: Array) -> Array:
        modes = self._whitened_modes(parameters)
        sizes = (modes * self._whitened(signals)).sum(axis=-1) / (modes**2).sum(axis=-1)
        return self._record.cosines(signals - sizes[:, np.newaxis] * self._modes(parameters)[0])


def _unit(signals: Array) -> Array:
    lengths = np.sqrt(np.einsum("...n,...n->...", signals, signals))
    return np.asarray(signals / lengths[..., np.newaxis], dtype=np.float64)


def _project_out(unit: Array, signals: Array) -> Array:
    """Returns the signals without their component along a unit vector."""
    along = np.einsum("...n,...n->...", unit, signals)[..., np.newaxis]
    return np.asarray(signals - along * unit, dtype=np.float64)


def _ridge_solve(normal: Array, right: Array, ridge: Array | float = 1e-9) -> Array:
    """Solves normal equations. The ridge lets an input be zero throughout, or equal another."""
    diagonal = np.einsum("bkk->bk", normal) * ridge + 1e-200
    ridged = normal + diagonal[..., np.newaxis] * np.eye(normal.shape[-1])
    return np.asarray(np.linalg.solve(ridged, right), dtype=np.float64)
