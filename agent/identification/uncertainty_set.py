"""The edges of the set of models that the data allows, where they matter to a controller.

The covariance of each good fit points the way to an edge. Every model that comes of it is then
run against the samples, and is kept only if it explains them nearly as well as the best.
"""

import math

import numpy as np

from agent.identification.candidate import Candidate
from agent.identification.structure_search import Ranked, StructureSearch
from agent.identification.structures import as_model, bounds_of, log_response, sizes_of, within
from agent.lti.arrays import Array
from agent.lti.model import Model, Spectrum

# In variances of the noise. A model within the first is two standard deviations from the best fit.
_ALLOWED, _RIVAL = 4.0, 6.0
_MOST_RIVALS = 6
# As shares of the frequency at -150 degrees, each with the ways in which a loop can be hurt there:
# 1 is more gain, and 1j more lag.
_EDGES = (
    (0.25, (1j, -1 + 1j)),
    (0.55, (1, 1 + 1j, 1j)),
    (1.0, (1, 1 + 1j)),
    (2.0, (1,)),
)
_SHARES = np.array([share for share, ways in _EDGES for _ in ways])
_WAYS = np.array([way for _, ways in _EDGES for way in ways])
# Fits that are equally good lie in a curved valley, which a straight move soon leaves. So each is
# tried with a short and a long reach, in sizes of the shape's numbers, and also in part.
_REACHES, _PARTS = (0.03, 0.3), (1.0, 0.7, 0.35)
_NUDGE = 1e-4


def uncertainty_set_of(search: StructureSearch, ranked: Ranked, period_s: float) -> list[Model]:
    """For each way to hurt a loop, the allowed model that goes furthest, of any structure."""
    step_s, variance = search.record.step_s, search.variance(ranked[0][1])
    omega = 2 * math.pi * step_s / period_s * _SHARES
    found = [
        _allowed_near(search, fit, omega, variance * max(_ALLOWED - shortfall, 0.0), variance)
        for shortfall, fit in ranked[:_MOST_RIVALS]
        if shortfall < _RIVAL
    ]
    shapes, least, most = (np.concatenate(each) for each in zip(*found, strict=True))
    gains = np.where(_WAYS.real < 0, least[:, np.newaxis], most[:, np.newaxis])
    furthest = (_WAYS * (log_response(shapes, omega) + np.log(gains))).real.argmax(axis=0)
    edges = dict.fromkeys((int(row), float(gains[row, way])) for way, row in enumerate(furthest))
    return [as_model(shapes[row], gain, step_s) for row, gain in edges]


def _allowed_near(
    search: StructureSearch, fit: Candidate, omega: Array, budget: float, variance: float
) -> tuple[Array, Array, Array]:
    """Shapes that add at most `budget` to the fit's cost, each with its least and most gain."""
    inputs = search.inputs([fit.upsets])
    moves = _moves(search, fit, inputs, omega, variance) * math.sqrt(budget / variance)
    shapes = fit.shape + np.vstack([np.zeros(5), *(part * moves for part in _PARTS)])
    bounds = bounds_of(fit.structure, search.record.count)
    solved = search.descent.solve(within(shapes, bounds[np.newaxis]), inputs)
    left = budget - (solved.costs - solved.costs[0])
    gains = solved.weights[:, 0]
    leeway = np.sqrt(np.maximum(left, 0.0) * solved.gain_variances())
    is_allowed = (left >= -0.1 * budget) & (gains > 0)
    stronger = fit.gains(search.record)[0] / fit.weights[0]
    least, most = np.maximum(gains - leeway, 0.1 * gains), gains + leeway
    return solved.shapes[is_allowed], stronger * least[is_allowed], stronger * most[is_allowed]


def _moves(
    search: StructureSearch, fit: Candidate, inputs: Spectrum, omega: Array, variance: float
) -> Array:
    """Changes of the shape, of one standard deviation each, toward each edge."""
    solved = search.descent.solve(fit.shape[np.newaxis], inputs)
    low, high = bounds_of(fit.structure, search.record.count)
    # Each number counts in its own size, and the weights in that of the gain.
    sizes = sizes_of(solved.shapes, search.record.count)[0] * (low < high)
    by_shape = search.descent.slopes(solved, inputs)[0] * sizes[:, np.newaxis]
    slopes = np.vstack([by_shape, solved.columns[0] * fit.weights[0]])
    nudged = log_response(fit.shape + _NUDGE * np.diag(sizes), omega)
    changes = (nudged - log_response(fit.shape, omega)) / _NUDGE
    harms = (_WAYS * np.vstack([changes, np.ones(len(omega))])).real
    moves = []
    for reach in _REACHES:
        priors = np.append(np.full(5, reach**-2), np.ones(len(slopes) - 5))
        toward = np.linalg.inv(slopes @ slopes.T / variance + np.diag(priors))[:6, :6] @ harms
        moves.append((toward / np.sqrt((harms * toward).sum(axis=0)))[:5].T * sizes)
    return np.vstack(moves)
