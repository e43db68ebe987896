"""The edges of the set of models that the data allows, where they matter to a controller."""

import math

import numpy as np

from agent.tuning.identify.candidates import Candidate, Search
from agent.tuning.identify.shapes import as_model, bounds_of, log_response, sizes_of, within
from agent.tuning.identify.upsets import Kind
from agent.tuning.model import Model
from agent.tuning.series import Array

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
# Of a number's size. Beyond it, a straight line no longer follows the fits that are equally good.
_REACH = 0.25


def plausible_models(
    search: Search, ranked: list[tuple[float, Candidate]], period_s: float
) -> tuple[Model, ...]:
    """For each way to hurt a loop, the allowed model that goes furthest, of any structure."""
    step_s = search.record.step_s
    omega = 2 * math.pi * step_s / period_s * _SHARES
    rivals = [pair for pair in ranked[:_MOST_RIVALS] if pair[0] < _RIVAL]
    variance = search.variance(ranked[0][1])
    edges = [
        _edges(search, fit, omega, variance, max(_ALLOWED - shortfall, 0.0))
        for shortfall, fit in rivals
    ]
    shapes, gains = (np.array(each) for each in zip(*edges, strict=True))
    logs = np.einsum("ckk->ck", log_response(shapes, omega)) + np.log(gains)
    furthest = (_WAYS * logs).real.argmax(axis=0)
    return tuple(
        as_model(shapes[rival, edge], float(gains[rival, edge]), step_s)
        for edge, rival in enumerate(furthest)
    )


def gains_of(fit: Candidate) -> list[float]:
    """The stronger way first, where the plant has two."""
    kinds = [upset.kind for upset in fit.upsets]
    gain = float(fit.weights[0])
    if Kind.ASYMMETRY not in kinds:
        return [gain]
    below = gain + float(fit.weights[1 + 2 * kinds.index(Kind.ASYMMETRY)])
    return sorted((gain, below), reverse=True)


def _edges(
    search: Search, fit: Candidate, omega: Array, variance: float, allowed: float
) -> tuple[Array, Array]:
    """A shape and a gain for each way, from the fit's covariance."""
    count, inputs = search.record.count, search.inputs([fit.upsets])
    solved = search.descent.solve(fit.shape[np.newaxis], inputs)
    bounds, sizes = bounds_of(fit.structure, count), sizes_of(solved.shapes, count)[0]
    sizes = sizes * (bounds[0] < bounds[1])
    # Each number counts in its own size, and the weights in that of the gain.
    shape_slopes = search.descent.slopes(solved, inputs)[0] * sizes[:, np.newaxis]
    slopes = np.vstack([shape_slopes, solved.columns[0] * fit.weights[0]])
    priors = np.concatenate([np.full(5, _REACH**-2), np.ones(len(slopes) - 5)])
    covariance = np.linalg.inv(slopes @ slopes.T / variance + np.diag(priors))
    nudged = log_response(fit.shape + 1e-4 * np.diag(sizes), omega)
    by_shape = (nudged - log_response(fit.shape, omega)) / 1e-4
    harms = (_WAYS * np.vstack([by_shape, np.ones(len(omega))])).real
    moves = covariance[:6, :6] @ harms
    moves *= np.sqrt(allowed / np.einsum("ke,ke->e", harms, moves))
    shapes = within(fit.shape + moves[:5].T * sizes, bounds[np.newaxis])
    # A straight move strays from a curved valley, so the gain is set to what the move foresaw.
    foreseen = log_response(fit.shape, omega) + (by_shape * moves[:5]).sum(axis=0) + moves[5]
    reached = np.einsum("kk->k", log_response(shapes, omega))
    return shapes, gains_of(fit)[0] * np.exp((foreseen - reached).real)
