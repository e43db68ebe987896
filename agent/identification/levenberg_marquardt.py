"""Fits many parameter sets to one record at once, by batched Levenberg-Marquardt steps.

A test needs hundreds of small fits. Run one by one, as scipy's solvers would, they spend ten times
as long in calls as in arithmetic. The gains, the offset, the drift and the slow pole's initial
state all enter linearly, so the search runs over the five dynamic parameters alone (variable
projection).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.identification.disturbances import MAX_INPUTS
from agent.identification.record import FitRecord
from agent.identification.structures import POLE, clipped, parameter_scales, transfer
from agent.lti.arrays import Array
from agent.lti.model import Spectrum

Rows = NDArray[np.intp] | NDArray[np.bool_]

_DIFFERENCE_STEP = 1e-4
# In variances of the noise: a step that would lower the cost by less is not worth taking.
_MIN_DECREASE = 0.03


@dataclass
class Solution:
    """Holds a batch of fits, with one row for each parameter set."""

    parameters: Array
    weights: Array
    """Of the inputs. The first is the process gain."""
    residuals: Array
    """Of PV at each point. A few more at the end are the priors on trends and disturbances."""
    columns: Array
    """The detrended response to each input."""

    @property
    def costs(self) -> Array:
        return np.asarray(np.einsum("bn,bn->b", self.residuals, self.residuals), dtype=np.float64)

    def gain_variances(self) -> Array:
        """Returns each gain's variance with the dynamics fixed, over the residual variance."""
        first = np.broadcast_to(np.eye(self.weights.shape[1], 1), (*self.weights.shape, 1))
        return _ridge_solve(self.columns @ self.columns.mT, first)[:, 0, 0]

    def take(self, rows: Rows, other: "Solution", other_rows: Rows) -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)[other_rows]

    def subset(self, rows: Rows) -> "Solution":
        return Solution(*(values[rows] for values in vars(self).values()))


class LevenbergMarquardt:
    """Minimises the output error of a batch of models on one record.

    `inputs` are spectra: for each parameter set, the signals that enter the process side by side.
    All but the first are disturbances, each scaled to its prior size.
    """

    def __init__(self, record: FitRecord) -> None:
        self._record, count = record, record.count
        self._noise_sd = math.sqrt(record.noise_sd**2 / record.group + record.variance_floor)
        self._trend_weight = self._noise_sd / (record.expected_trend * record.pv_range)
        self._position = np.linspace(0.0, 1.0, count)
        trends = np.zeros((count + 1 + MAX_INPUTS, 2))
        trends[:count, 0], trends[:count, 1] = 1.0, self._position
        trends[: record.warm_up] = 0.0
        trends[count, 1] = self._trend_weight
        self._trends = np.linalg.qr(trends)[0]
        self._pv = self._detrended(record.pv)

    def solve(self, parameters: Array, inputs: Spectrum) -> Solution:
        """Fits the linear weights, with the dynamic parameters fixed."""
        record, modes = self._record, self._slow_modes(parameters)
        responses = record.signals(transfer(parameters, record)[:, np.newaxis] * inputs)
        columns = _project_out(modes[:, np.newaxis], self._detrended(responses))
        pv = _project_out(modes, self._pv)
        # The priors of the disturbances need a rough gain: the one that matches the response to PV
        # in size.
        per_gain = np.linalg.norm(columns[:, 0], axis=1) / (np.linalg.norm(pv, axis=1) + 1e-100)
        for index in range(1, inputs.shape[1]):
            columns[:, index, record.count + index] = self._noise_sd * per_gain
        weights = _ridge_solve(columns @ columns.mT, columns @ pv[..., np.newaxis])
        return Solution(parameters, weights[..., 0], pv - (weights.mT @ columns)[:, 0], columns)

    def jacobian(self, solution: Solution, inputs: Spectrum) -> Array:
        """Returns the derivatives of the model's PV by each parameter, with the weights fixed."""
        record = self._record
        increments = (
            _DIFFERENCE_STEP * parameter_scales(solution.parameters, record.count)[..., np.newaxis]
        )
        perturbed = solution.parameters[:, np.newaxis] + increments * np.eye(5)
        responses = record.signals(
            transfer(perturbed, record) * (solution.weights[:, np.newaxis] @ inputs)
        )
        # Only the first increment moves the pole, and with it the mode.
        modes = self._slow_modes(perturbed[:, :2])[:, [0, 1, 1, 1, 1]]
        residuals = _project_out(modes, self._pv - self._detrended(responses))
        jacobian = (solution.residuals[:, np.newaxis] - residuals) / increments
        jacobian[..., record.count + 1 : -1] = 0.0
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
            variances = current.costs / self._record.count + self._record.variance_floor
            is_damped = is_better & (damping[rows] > 1e-3)
            if not len(rows := rows[(predicted_decrease > _MIN_DECREASE * variances) | is_damped]):
                break
        return best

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

    def _detrended(self, signals: Array) -> Array:
        first, count = self._record.warm_up, self._record.count
        detrended = (signals @ -self._trends[:count]) @ self._trends.T
        detrended[..., first:count] += signals[..., first:]
        return np.asarray(detrended, dtype=np.float64)

    def _slow_modes(self, parameters: Array) -> Array:
        """Returns the free response of each slow pole, detrended and of unit length.

        An unstable pole's mode has a free weight, and so absorbs all that would diverge.
        """
        pole = np.minimum(parameters[..., POLE, np.newaxis], 1.9)
        decay = 2 * np.arctanh(pole / 2) * (self._record.count - 1)
        decay = np.where(np.abs(decay) < 1e-9, 1e-9, np.maximum(decay, -200.0))
        modes = self._detrended(np.expm1(-decay * self._position) / np.expm1(-decay))
        modes[..., -1:] = self._trend_weight * np.exp(np.minimum(decay, 0.0))
        lengths = np.sqrt(np.einsum("...n,...n->...", modes, modes))
        return np.asarray(modes / lengths[..., np.newaxis], dtype=np.float64)


def _project_out(unit: Array, signals: Array) -> Array:
    """Returns the signals without their component along a unit vector."""
    along = np.einsum("...n,...n->...", unit, signals)[..., np.newaxis]
    return np.asarray(signals - along * unit, dtype=np.float64)


def _ridge_solve(normal: Array, right: Array, ridge: Array | float = 1e-9) -> Array:
    """Solves normal equations. The ridge lets an input be zero throughout, or equal another."""
    diagonal = np.einsum("bkk->bk", normal) * ridge + 1e-200
    ridged = normal + diagonal[..., np.newaxis] * np.eye(normal.shape[-1])
    return np.asarray(np.linalg.solve(ridged, right), dtype=np.float64)
