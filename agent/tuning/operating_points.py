"""Joins the models of several operating points, and finds the process gain between and beyond them.

The gain is compared at one frequency, since a test shows that better than the static gain. Between
the points it is interpolated on a logarithmic scale, which is exact for an equal-percentage valve.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from agent.core.features import ModelFeatures
from agent.core.findings import Findings, MeasuredPoint
from agent.lti.arrays import Array
from agent.lti.margins import response_period_s, ultimate_point
from agent.lti.model import Model
from agent.site.schema import Loop
from agent.tuning.robust import TOLERATED_GAIN_ERROR, UncertainModel

# Of the output's range: points that are closer say nothing of how the gain changes with it.
_MIN_DISTANCE = 0.05
# A test finds the gain to well within this factor.
SAME_GAIN_RATIO = 1.15
# Periods within this factor are of one process, whose gain alone has changed.
_SAME_PERIOD_RATIO = 1.5
_CURVE_POINTS = 1001
# A slope that is more than this many times its neighbour's holds a jump, which need not go on.
_MAX_SLOPE_RATIO = 2.0


def points_of(findings: Findings, run: str) -> list[MeasuredPoint]:
    """Returns the findings' own point and the others, from the lowest output to the highest."""
    assert findings.model
    ratio = findings.features.gain_ratio if isinstance(findings.features, ModelFeatures) else None
    own = MeasuredPoint(
        run,
        findings.tested,
        findings.model,
        findings.uncertainty_set,
        findings.noise_sd,
        ratio or 1.0,
    )
    return sorted((own, *findings.other_points), key=lambda point: point.op or 0.0)


def plants_over(points: Sequence[MeasuredPoint], loop: Loop) -> UncertainModel:
    """Returns the models of all points, with the one that is hardest to control as the best.

    Where the gain grows steadily towards a limit of the output, the loop must be safe there too.
    """
    if len(points) == 1:
        return UncertainModel(points[0].model, points[0].rival_models)
    hardest, *others = sorted(points, key=lambda point: _highest_gain(point.model))
    models = [model for point in others for model in (point.model, *point.rival_models)]
    curve = GainCurve.of(points, loop)
    remote = [
        model.scaled(1 / TOLERATED_GAIN_ERROR)
        for model in (curve.models_at_the_limits().values() if curve else ())
    ]
    return UncertainModel(hardest.model, [*hardest.rival_models, *models], remote)


def relative_gains(points: Sequence[MeasuredPoint]) -> list[float]:
    """Returns each point's gain over the highest, at the slowest of their periods."""
    omega = 2 * math.pi / max(response_period_s(point.model) for point in points)
    gains = [abs(each.model.at(np.array([omega]))[0]) * each.at_the_middle for each in points]
    return [float(gain / max(gains)) for gain in gains]


def share_their_dynamics(points: Sequence[MeasuredPoint]) -> bool:
    periods_s = [response_period_s(point.model) for point in points]
    return max(periods_s) < _SAME_PERIOD_RATIO * min(periods_s)


@dataclass(frozen=True)
class GainCurve:
    """Holds the relative gain at several outputs, and any output at which it jumps."""

    points: Sequence[MeasuredPoint]
    ops: Array
    log_gains: Array
    loop: Loop

    @classmethod
    def of(cls, points: Sequence[MeasuredPoint], loop: Loop) -> "GainCurve | None":
        """Returns the curve, if the points are known to lie at clearly different outputs."""
        placed = [
            (each, gain)
            for each, gain in zip(points, relative_gains(points), strict=True)
            if each.op is not None
        ]
        kept: list[tuple[MeasuredPoint, float]] = []
        # Of two tests at one output, that with the higher gain is the safer to go by.
        for point, gain in sorted(placed, key=lambda each: -each[1]):
            if all(
                abs(_op(point) - _op(other)) > _MIN_DISTANCE * loop.op_span for other, _ in kept
            ):
                kept.append((point, gain))
        if len(kept) < 2:
            return None
        ordered, gains = zip(*sorted(kept, key=lambda each: _op(each[0])), strict=True)
        return cls(ordered, np.array([*map(_op, ordered)]), np.log(gains), loop)

    @property
    def jump(self) -> tuple[float, float] | None:
        """Returns the outputs between which the gain makes nearly all of its change, if it does.

        It takes a third point, with the gain of its neighbour, to tell that from a curve.
        """
        steps, distances = np.abs(np.diff(self.log_gains)), np.diff(self.ops)
        at = int(np.argmax(steps))
        others, span = steps.sum() - steps[at], distances.sum() - distances[at]
        on_a_curve = steps[at] * span / distances[at]
        is_flat_elsewhere = others < min(math.log(SAME_GAIN_RATIO), on_a_curve / 4)
        is_a_jump = is_flat_elsewhere and steps[at] > 3 * math.log(SAME_GAIN_RATIO)
        return (float(self.ops[at]), float(self.ops[at + 1])) if is_a_jump else None

    def at(self, op: Array) -> Array:
        """Returns the relative gain. Each side of a split range has a curve of its own."""
        split = self.loop.split_range_at
        if split is not None and self.ops[0] < split < self.ops[-1]:
            below, above = (self._part(side) for side in (self.ops < split, self.ops >= split))
            return np.where(op < split, below.at(op), above.at(op))
        beyond = np.minimum(op - self.ops[0], 0.0) * self._outer_slope(0)
        beyond += np.maximum(op - self.ops[-1], 0.0) * self._outer_slope(-1)
        return np.asarray(np.exp(np.interp(op, self.ops, self.log_gains) + beyond))

    def models_at_the_limits(self) -> dict[float, Model]:
        """Returns the model at each limit of the output where the gain is clearly higher still."""
        ends = zip(self.loop.limits.op, (0, -1), strict=True)
        return {
            op: self.points[end].model.scaled(factor * self.points[end].at_the_middle)
            for op, end in ends
            if (factor := float(self.at(np.array([op]))[0] / np.exp(self.log_gains[end]))) > 1.05
            and (op - self.ops[end]) * (self.ops[end] - self.ops.mean()) > 0
        }

    def inverse(self, outputs: Array) -> tuple[Array, float]:
        """Returns the valve positions that make the outputs linear, and the relative gain then."""
        valve = np.linspace(*self.loop.op_range, _CURVE_POINTS)
        gains = self.at((valve[1:] + valve[:-1]) / 2)
        effect = np.append(0.0, np.cumsum(gains)) / gains.sum()
        shares = (outputs - valve[0]) / self.loop.op_span
        return np.interp(shares, effect, valve), float(gains.mean())

    def _outer_slope(self, end: int) -> float:
        """Returns the slope to go on with: the steeper of the last two, if they are alike."""
        slopes = np.diff(self.log_gains) / np.diff(self.ops)
        last = slopes[:2] if end == 0 else slopes[-2:]
        if len(last) < 2 or last[0] * last[1] <= 0:
            return 0.0
        gentler, steeper = sorted(last.tolist(), key=abs)
        return float(min(steeper, _MAX_SLOPE_RATIO * gentler, key=abs))

    def _part(self, chosen: NDArray[np.bool_]) -> "GainCurve":
        points = list(itertools.compress(self.points, chosen))
        return replace(self, points=points, ops=self.ops[chosen], log_gains=self.log_gains[chosen])


def _op(point: MeasuredPoint) -> float:
    assert point.op is not None
    return point.op


def _highest_gain(model: Model) -> float:
    """Returns about the highest controller gain that the model allows."""
    return (ultimate_point(model) or ultimate_point(model, 30.0) or (math.inf,))[0]
