"""Fits many shapes to one record at once, by Levenberg-Marquardt steps taken side by side.

A test needs hundreds of small fits. Run one by one, as scipy's solvers would, they spend ten times
as long in calls as in sums. The gains, the offset, the drift and what is left of the slow pole's
past all enter linearly, so the search runs over the shape alone.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.identification.disturbances import MOST_INPUTS
from agent.identification.record import FitRecord
from agent.identification.structures import POLE, sizes_of, transfer, within
from agent.lti.arrays import Array
from agent.lti.model import Spectrum

Rows = NDArray[np.intp] | NDArray[np.bool_]

_NUDGE = 1e-4
# In variances of the noise: a step that would gain less is not worth taking.
_NO_GAIN = 0.03


@dataclass
class Solved:
    """One row for each shape."""

    shapes: Array
    weights: Array
    """Of the inputs. The first is the plant's gain."""
    errors: Array
    """Of PV at each point. A few more at the end weigh against trends and upsets."""
    columns: Array
    """The response to each input, less the trends."""

    @property
    def costs(self) -> Array:
        return np.asarray(np.einsum("bn,bn->b", self.errors, self.errors), dtype=np.float64)

    def gain_variances(self) -> Array:
        """For each shape as it stands, over the variance of the errors."""
        first = np.broadcast_to(np.eye(self.weights.shape[1], 1), (*self.weights.shape, 1))
        return _solved(self.columns @ self.columns.mT, first)[:, 0, 0]

    def take(self, rows: Rows, other: "Solved", other_rows: Rows) -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)[other_rows]

    def part(self, rows: Rows) -> "Solved":
        return Solved(*(values[rows] for values in vars(self).values()))


class LevenbergMarquardt:
    """`inputs` are spectra: for each shape, the signals that enter the plant side by side.

    All but the first are upsets, each of the size that is to be expected of it.
    """

    def __init__(self, record: FitRecord) -> None:
        self._record, count = record, record.count
        self._noise_sd = math.sqrt(record.noise_sd**2 / record.group + record.least_variance)
        self._trend_weight = self._noise_sd / (record.usual_trend * record.pv_range)
        self._position = np.linspace(0.0, 1.0, count)
        trends = np.zeros((count + 1 + MOST_INPUTS, 2))
        trends[:count, 0], trends[:count, 1] = 1.0, self._position
        trends[: record.warm_up] = 0.0
        trends[count, 1] = self._trend_weight
        self._trends = np.linalg.qr(trends)[0]
        self._pv = self._less_trends(record.pv)

    def solve(self, shapes: Array, inputs: Spectrum) -> Solved:
        record, modes = self._record, self._slow_modes(shapes)
        responses = record.signals(transfer(shapes, record)[:, np.newaxis] * inputs)
        columns = _less(modes[:, np.newaxis], self._less_trends(responses))
        pv = _less(modes, self._pv)
        # A gain that makes the first response as large as PV is near enough to weigh upsets by.
        per_gain = np.linalg.norm(columns[:, 0], axis=1) / (np.linalg.norm(pv, axis=1) + 1e-100)
        for index in range(1, inputs.shape[1]):
            columns[:, index, record.count + index] = self._noise_sd * per_gain
        weights = _solved(columns @ columns.mT, columns @ pv[..., np.newaxis])
        return Solved(shapes, weights[..., 0], pv - (weights.mT @ columns)[:, 0], columns)

    def slopes(self, solved: Solved, inputs: Spectrum) -> Array:
        """Of the model's PV, by each of the shape's numbers, with the weights held."""
        record = self._record
        nudges = _NUDGE * sizes_of(solved.shapes, record.count)[..., np.newaxis]
        nudged = solved.shapes[:, np.newaxis] + nudges * np.eye(5)
        responses = record.signals(
            transfer(nudged, record) * (solved.weights[:, np.newaxis] @ inputs)
        )
        # Only the first nudge moves the pole, and with it the mode.
        modes = self._slow_modes(nudged[:, :2])[:, [0, 1, 1, 1, 1]]
        errors = _less(modes, self._pv - self._less_trends(responses))
        slopes = (solved.errors[:, np.newaxis] - errors) / nudges
        slopes[..., record.count + 1 : -1] = 0.0
        return np.asarray(slopes, dtype=np.float64)

    def descend(self, shapes: Array, inputs: Spectrum, bounds: Array, rounds: int) -> Solved:
        best = self.solve(within(shapes, bounds), inputs)
        caution, rows = np.full(len(shapes), 1e-2), np.arange(len(shapes))
        for _ in range(rounds):
            now = best.part(rows)
            steps, hopes = self._steps(now, inputs[rows], bounds[rows], caution[rows])
            tried = self.solve(within(now.shapes + steps, bounds[rows]), inputs[rows])
            is_better = tried.costs < now.costs
            best.take(rows[is_better], tried, is_better)
            caution[rows] *= np.where(is_better, 0.15, 12.0)
            variances = now.costs / self._record.count + self._record.least_variance
            is_held_back = is_better & (caution[rows] > 1e-3)
            if not len(rows := rows[(hopes > _NO_GAIN * variances) | is_held_back]):
                break
        return best

    def _steps(
        self, solved: Solved, inputs: Spectrum, bounds: Array, caution: Array
    ) -> tuple[Array, Array]:
        """Also returns what each step should take off the cost."""
        slopes, columns = self.slopes(solved, inputs), solved.columns
        slopes -= _solved(columns @ columns.mT, columns @ slopes.mT).mT @ columns
        downhill = (slopes @ solved.errors[..., np.newaxis])[..., 0]
        is_free = np.where(downhill > 0, solved.shapes < bounds[:, 1], solved.shapes > bounds[:, 0])
        slopes, downhill = slopes * is_free[..., np.newaxis], downhill * is_free
        steps = _solved(slopes @ slopes.mT, downhill[..., np.newaxis], caution[:, np.newaxis])
        reach = np.abs(steps[..., 0] / sizes_of(solved.shapes, self._record.count)).max(axis=1)
        steps = steps[..., 0] / np.maximum(reach / 2, 1.0)[:, np.newaxis]
        return steps, np.einsum("bk,bk->b", steps, downhill)

    def _less_trends(self, signals: Array) -> Array:
        first, count = self._record.warm_up, self._record.count
        rest = (signals @ -self._trends[:count]) @ self._trends.T
        rest[..., first:count] += signals[..., first:]
        return np.asarray(rest, dtype=np.float64)

    def _slow_modes(self, shapes: Array) -> Array:
        """An unstable pole's mode is free, and so takes up all that would run away."""
        pole = np.minimum(shapes[..., POLE, np.newaxis], 1.9)
        decay = 2 * np.arctanh(pole / 2) * (self._record.count - 1)
        decay = np.where(np.abs(decay) < 1e-9, 1e-9, np.maximum(decay, -200.0))
        modes = self._less_trends(np.expm1(-decay * self._position) / np.expm1(-decay))
        modes[..., -1:] = self._trend_weight * np.exp(np.minimum(decay, 0.0))
        lengths = np.sqrt(np.einsum("...n,...n->...", modes, modes))
        return np.asarray(modes / lengths[..., np.newaxis], dtype=np.float64)


def _less(unit: Array, signals: Array) -> Array:
    """The signals without their part along a unit vector."""
    along = np.einsum("...n,...n->...", unit, signals)[..., np.newaxis]
    return np.asarray(signals - along * unit, dtype=np.float64)


def _solved(normal: Array, right: Array, ridge: Array | float = 1e-9) -> Array:
    """The ridge lets an input be zero throughout, or the same as another."""
    diagonal = np.einsum("bkk->bk", normal) * ridge + 1e-200
    ridged = normal + diagonal[..., np.newaxis] * np.eye(normal.shape[-1])
    return np.asarray(np.linalg.solve(ridged, right), dtype=np.float64)
