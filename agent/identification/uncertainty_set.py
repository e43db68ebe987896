"""Finds the edges of the uncertainty set: models that fit the data and are hardest to control.

Two models can explain a step equally well, and differ widely where the loop would oscillate. So
each structure that fits about as well as the best is pushed by two standard deviations towards more
gain and more phase lag, at four frequencies. A load that wanders widens those edges.

The parameter covariance of each fit points the way to an edge. Each model found so is then
simulated against the samples, and is kept only if it fits nearly as well as the best.
"""

import math

import numpy as np

from agent.identification.levenberg_marquardt import LevenbergMarquardt
from agent.identification.odds import EDGE_DEVIANCE, RIVAL_DEVIANCE
from agent.identification.structure_search import Candidate, StructureSearch
from agent.identification.structures import (
    DIFFERENCE_STEP,
    as_model,
    bounds_of,
    clipped,
    log_response,
    parameter_scales,
)
from agent.lti.arrays import Array
from agent.lti.model import Model, Spectrum

_MAX_CANDIDATES = 6
# Shares of the frequency at -150 degrees, each with the directions in which a model error costs
# robustness there: 1 is more gain, and 1j more phase lag.
_EDGES = (
    (0.25, (1j, -1 + 1j)),
    (0.55, (1, 1 + 1j, 1j)),
    (1.0, (1, 1 + 1j)),
    (2.0, (1,)),
)
_FREQUENCY_RATIOS = np.array([share for share, directions in _EDGES for _ in directions])
_DIRECTIONS = np.array([direction for _, directions in _EDGES for direction in directions])
# Equally good fits lie in a curved valley, which a straight step soon leaves. So each step is tried
# with a short and a long reach, in scales of the parameters, and also in part.
_REACHES, _FRACTIONS = (0.03, 0.3), (1.0, 0.7, 0.35)


def uncertainty_set_of(
    search: StructureSearch, ranked: list[Candidate], period_s: float, widened_by: float = 0.0
) -> list[Model]:
    """Returns the furthest allowed model, of any structure, in each harmful direction.

    `widened_by` is deviance that a model may add beyond the usual.
    """
    edge = EDGE_DEVIANCE + widened_by
    step_s = search.record.step_s
    omega = 2 * math.pi * step_s / period_s * _FREQUENCY_RATIOS
    found = [
        _allowed_near(search, fit, omega, min(max(edge - excess, 0.0), edge))
        for fit in ranked[:_MAX_CANDIDATES]
        if (excess := fit.score - ranked[0].score) < RIVAL_DEVIANCE + widened_by
    ]
    parameters, min_gains, max_gains = (np.concatenate(each) for each in zip(*found, strict=True))
    gains = np.where(_DIRECTIONS.real < 0, min_gains[:, np.newaxis], max_gains[:, np.newaxis])
    furthest = (_DIRECTIONS * (log_response(parameters, omega) + np.log(gains))).real.argmax(axis=0)
    edges = dict.fromkeys(
        (int(row), float(gains[row, direction])) for direction, row in enumerate(furthest)
    )
    return [as_model(parameters[row], gain, step_s) for row, gain in edges]


def _allowed_near(
    search: StructureSearch, fit: Candidate, omega: Array, budget: float
) -> tuple[Array, Array, Array]:
    """Returns parameter sets that add at most `budget` to the cost, each with its range of gain."""
    record, inputs = search.record, search.inputs.spectra([fit.terms])
    solver = LevenbergMarquardt(record, fit.disturbance)
    steps = _steps_to_edges(solver, fit, inputs, omega, record.count) * math.sqrt(budget)
    parameters = fit.parameters + np.vstack(
        [np.zeros(5), *(fraction * steps for fraction in _FRACTIONS)]
    )
    bounds = bounds_of(fit.structure, record.count)
    solution = solver.solve(clipped(parameters, bounds[np.newaxis]), inputs)
    left = budget - (solution.costs - solution.costs[0])
    gains = solution.weights[:, 0]
    leeway = np.sqrt(np.maximum(left, 0.0) * solution.gain_variances())
    is_allowed = (left >= -0.1 * budget) & (gains > 0)
    stronger = fit.gains(record)[0] / fit.weights[0]
    min_gains, max_gains = np.maximum(gains - leeway, 0.1 * gains), gains + leeway
    return (
        solution.parameters[is_allowed],
        stronger * min_gains[is_allowed],
        stronger * max_gains[is_allowed],
    )


def _steps_to_edges(
    solver: LevenbergMarquardt, fit: Candidate, inputs: Spectrum, omega: Array, count: int
) -> Array:
    """Returns a parameter step of one standard deviation towards each edge."""
    solution = solver.solve(fit.parameters[np.newaxis], inputs)
    low, high = bounds_of(fit.structure, count)
    # Each parameter counts in its own scale, and the weights in that of the gain.
    scales = parameter_scales(solution.parameters, count)[0] * (low < high)
    by_parameter = solver.jacobian(solution, inputs)[0] * scales[:, np.newaxis]
    jacobian = np.vstack([by_parameter, solution.columns[0] * fit.weights[0]])
    perturbed = log_response(fit.parameters + DIFFERENCE_STEP * np.diag(scales), omega)
    changes = (perturbed - log_response(fit.parameters, omega)) / DIFFERENCE_STEP
    sensitivities = (_DIRECTIONS * np.vstack([changes, np.ones(len(omega))])).real
    steps = []
    for reach in _REACHES:
        priors = np.append(np.full(5, reach**-2), np.ones(len(jacobian) - 5))
        toward = np.linalg.inv(jacobian @ jacobian.T + np.diag(priors))[:6, :6] @ sensitivities
        steps.append((toward / np.sqrt((sensitivities * toward).sum(axis=0)))[:5].T * scales)
    return np.vstack(steps)
