"""Validates a model on samples that it was not fitted to, and measures its uncertainty."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from agent.identification.disturbance_model import DisturbanceFitter
from agent.identification.hypotheses import Hypothesis, ProcessInputs, TermKind
from agent.identification.identified_model import IdentifiedModel, start_from
from agent.identification.levenberg_marquardt import LevenbergMarquardt
from agent.identification.record import FitRecord
from agent.identification.structure_search import StructureSearch
from agent.lti.arrays import Array
from agent.tuning.robust import Constraints, UncertainModel, cost_of_uncertainty


class DeadTime(Enum):
    """States what the samples tell of the dead time."""

    FITTED = auto()
    """The fit's own uncertainty set covers it."""
    BOUNDED = auto()
    """A recording shows only the gain, and a worst-case model covers the dead time."""
    UNKNOWN = auto()
    """A recording does not show it, and no worst case can stand in."""


@dataclass(frozen=True)
class ModelValidation:
    """Holds a model with the evidence on which it is accepted or refused.

    A live test that lacks evidence makes another move. A recording cannot, so it states the lack.
    """

    identified: IdentifiedModel
    uncertainty_cost: float
    """The share of IAE that it costs to keep the Ms bound over the whole uncertainty set."""
    validation_error: float | None
    """Of the model from before the last move, on the samples since.

    It is infinite until a live test has made a second move, and None for a recording without one.
    """
    has_new_term: bool = False
    """One that first showed in the last move can pose as its response, or hide an error."""
    dead_time: DeadTime = DeadTime.FITTED


def validate_model(
    later: IdentifiedModel, earlier: IdentifiedModel | None, constraints: Constraints
) -> ModelValidation:
    """Validates a live test's latest model against the one from before its last move."""
    cost = uncertainty_cost_of(later, constraints)
    if earlier is None:
        return ModelValidation(later, cost, math.inf, has_new_term=True)
    error = validation_error(earlier, later)
    return ModelValidation(later, cost, error, _has_new_term(earlier, later))


def uncertainty_cost_of(identified: IdentifiedModel, constraints: Constraints) -> float:
    """Returns the share of IAE that robustness over the model's uncertainty set costs.

    A gain that is known to vary is no uncertainty, so its lowest value does not count.
    """
    return cost_of_uncertainty(
        UncertainModel(identified.design_model, identified.edges), constraints
    )


def validation_error(
    earlier: IdentifiedModel, later: IdentifiedModel, min_range: float = 0.0
) -> float:
    """Returns the earlier model's error on the samples that lie outside its own record.

    It is the RMS error beyond that of the later fit, as a share of how far the output moved PV in
    those samples. That counts as at least `min_range` of PV's whole range. The earlier model is
    given the disturbances that the later one found, since no model could predict those. Where they
    are stronger than at the model's period, both signals are scaled down to match.
    """
    record, own_s = later.record, earlier.record.time_s
    solver = LevenbergMarquardt(record, later.fit.disturbance)
    residuals = _residuals_of(earlier, record, later.fit.terms, solver)
    is_new = (record.time_s > own_s[-1]) | (record.time_s[-1] < own_s[0])
    if is_new.sum() < 2:
        return math.inf
    beyond = _above_the_load(solver.errors(residuals)[0] - later.errors, later)
    moved = float(np.ptp(_above_the_load(record.pv - later.errors, later)[is_new]))
    scale = max(moved, min_range * record.pv_range, 1e-12)
    # Over a long record the difference is spread as widely as the moves are.
    count = max(int(is_new.sum()), record.count // 2)
    return math.sqrt(float(beyond @ beyond) / count) / scale


def excess_deviance(other: IdentifiedModel, own: IdentifiedModel) -> float:
    """Returns how much worse the other model scores on a record than that record's own does.

    It gets a disturbance model of its own, with or without the record's terms: those were chosen to
    suit the record's model.
    """
    record, scores = own.record, []
    structure, _, parameters = start_from(other, record)
    search, gain = StructureSearch(record), _gain_on(other, record)
    for terms in dict.fromkeys([own.fit.terms, ()]):
        (fit,) = search.minimise([(structure, terms, parameters)], own.fit.disturbance, 0)
        fit = replace(fit, weights=np.append(gain, fit.weights[1:]))
        solver = LevenbergMarquardt(record, DisturbanceFitter(record).fit(search.linearised(fit)))
        residuals = _residuals_of(other, record, terms, solver)
        penalty = sum(term.penalty for term in terms) - sum(each.penalty for each in own.fit.terms)
        scores.append(solver.base_deviance + float(residuals @ residuals) + penalty)
    return min(scores) - own.fit.deviance


def _gain_on(other: IdentifiedModel, record: FitRecord) -> float:
    return float(other.fit.weights[0]) * record.step_s / other.record.step_s


def _residuals_of(
    other: IdentifiedModel, record: FitRecord, terms: Hypothesis, solver: LevenbergMarquardt
) -> Array:
    """Returns what the other model leaves in a record, where only the terms' sizes are fitted."""
    inputs, gain = ProcessInputs(record).spectra([terms]), _gain_on(other, record)
    solution = solver.solve(start_from(other, record)[2][np.newaxis], inputs)
    response, *of_terms = solution.columns[0]
    residuals: Array = solution.residuals[0] + (solution.weights[0, 0] - gain) * response
    if of_terms:
        basis = np.array(of_terms).T
        residuals -= basis @ np.linalg.lstsq(basis, residuals)[0]
    return residuals


def _above_the_load(signal: Array, identified: IdentifiedModel) -> Array:
    """Filters out slow movement as far as a load hides it. A level would add up any error there."""
    record, variances = identified.record, identified.fit.disturbance.variances
    omega = 2 * math.pi * record.step_s / identified.period_s
    weights = np.sqrt(np.minimum(np.interp(omega / 2, record.omega, variances) / variances, 1.0))
    return record.from_cosines(weights * record.cosines(signal))


def _has_new_term(earlier: IdentifiedModel, later: IdentifiedModel) -> bool:
    """Tells whether the later fit needs a load step or a valve fault that the earlier had not."""
    loads_s = [term.at for term in later.fit.terms if term.kind is TermKind.LOAD]
    seen_until_s = earlier.record.time_s[-1] - later.period_s / 2
    is_a_new_valve = later.is_valve_suspected and not earlier.is_valve_suspected
    return is_a_new_valve or any(at_s > seen_until_s for at_s in loads_s)
