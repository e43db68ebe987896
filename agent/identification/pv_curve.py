"""Fits a gain that curves with PV, as that of a pH loop does (a Wiener model).

PV is straightened by a smooth rising function, and the search is run again on that. The log of the
function's slope is a parabola in PV. The correction is worked out from the model's PV, and not from
the measured one, so that it cannot win by squeezing the errors where they are large.
"""

import copy
import math

import numpy as np

from agent.identification.levenberg_marquardt import LevenbergMarquardt
from agent.identification.odds import TERM_PENALTY
from agent.identification.record import MIN_POINTS_PER_CYCLE, FitRecord
from agent.identification.structure_search import Candidate, StructureSearch
from agent.lti.arrays import Array

_ROUNDS = 4


def with_a_pv_curve(search: StructureSearch) -> StructureSearch:
    """Returns a search on straightened PV if that beats this finished one, and else this one."""
    record, bent, shape = search.record, search, np.zeros(2)
    if not search.ranked:
        return search
    best = search.ranked[0]
    fit = next((each for each in search.ranked if not each.terms), best)
    for _ in range(_ROUNDS):
        model_pv = record.pv - LevenbergMarquardt(record, fit.disturbance).errors(fit.residuals)[0]
        change, decrease = _gauss_newton_step(bent, fit, model_pv, shape)
        if decrease < (TERM_PENALTY / 2 if bent is search else 1.0):
            break
        shape += change / max(float(np.abs(change).max()), 1.0)
        bent = StructureSearch(_straightened(record, model_pv, shape), like=search)
        bent.fit_linear(fit.start, roughly=True)
        if not bent.ranked:
            return search
        fit = bent.ranked[0]
    if bent is search or fit.score > best.score + TERM_PENALTY:
        return search
    bent.fit_linear(fit.start)
    bent.add_terms()
    return bent if bent.ranked[0].score + TERM_PENALTY < best.score else search


def _gauss_newton_step(
    search: StructureSearch, fit: Candidate, pv: Array, shape: Array
) -> tuple[Array, float]:
    """Returns the change of the parabola's two coefficients, and what it takes off the deviance."""
    record, parabolas = search.record, _parabolas(pv)
    # A curve could also sharpen a step that the grid blurs, so only what the grid resolves counts.
    is_resolved = record.omega < 2 * math.pi / MIN_POINTS_PER_CYCLE
    model, weights = search.linearised(fit), is_resolved * fit.disturbance.variances**-0.5
    bends = _integral(parabolas * np.exp(shape @ parabolas), pv)
    others = [model.sensitivities, fit.disturbance.trends(record)]
    columns = np.vstack([-record.cosines(bends), *others]) * weights
    normal = columns @ columns.T + np.eye(len(columns))
    along = columns @ (model.error * weights)
    step = np.linalg.solve(normal, along)
    without = along[2:] @ np.linalg.solve(normal[2:, 2:], along[2:])
    return np.asarray(step[:2], dtype=np.float64), float(along @ step - without)


def _parabolas(pv: Array) -> Array:
    position = 2 * (pv - pv.min()) / max(float(np.ptp(pv)), 1e-12) - 1
    powers = np.array([position, position**2])
    return np.asarray(powers - powers.mean(axis=1, keepdims=True), dtype=np.float64)


def _integral(slopes: Array, pv: Array) -> Array:
    """Integrates over PV, whose values come in any order."""
    order, integral = np.argsort(pv), np.zeros_like(slopes)
    means = (slopes[..., order[1:]] + slopes[..., order[:-1]]) / 2
    integral[..., order[1:]] = np.cumsum(means * np.diff(pv[order]), axis=-1)
    return integral


def _straightened(record: FitRecord, pv: Array, shape: Array) -> FitRecord:
    slopes, straight = np.exp(shape @ _parabolas(pv)), copy.copy(record)
    straight.pv = record.pv + _integral(slopes - 1, pv)
    # The few points at either end say little of the slope there.
    lowest, highest = np.quantile(1 / slopes, (0.02, 0.98)).tolist()
    straight.gain_factors = highest, lowest
    return straight
