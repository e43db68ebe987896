"""Selects the simplest model that a recording allows, from the fits of the structure search.

A live test that suspects a load, a drift or the valve makes another move to find out. A recording
cannot, and a real process's wander would pass for any of them. So each must take 40 % off the
squared error. A fit that does less joins the uncertainty set, which the settings must suit too.

A slight second time constant becomes dead time, and one much longer than the segment becomes an
integrator, if that fits as well. So "integrating" holds only for the time that the segment covers.
"""

import math
from dataclasses import replace

import numpy as np

from agent.identification.identified_model import IdentifiedModel, identified_model_of
from agent.identification.record import FitRecord
from agent.identification.structure_search import Candidate, StructureSearch
from agent.identification.structures import A1, DELAY, POLE, ZERO, Structure, as_model, bounds_of
from agent.lti.arrays import Array
from agent.lti.model import Model

# A disturbance or a drift is kept if it cuts the squared error to this share.
_DECISIVE_COST_RATIO = 0.6
# In variances of the noise: two standard deviations.
_MAX_EXCESS_COST = 4.0
_ITERATIONS, _MAX_REFITS = 20, 8
# In lengths of the record: a time constant that may be an integrator, and one that is taken for
# one.
_MAYBE_INTEGRATING, _SURELY_INTEGRATING = 1.5, 5.0
_MAX_MINOR_LAG_RATIO = 0.12
# Of the record: an inverse response that lasts longer is the response itself.
_MAX_INVERSE = 0.3


def quick_fit(record: FitRecord) -> Candidate | None:
    """Fits without disturbances, which is enough for the time scale and the sign."""
    fits = (fit for _, fit in StructureSearch(record).run_without_disturbances())
    return next((fit for fit in fits if -fit.parameters[ZERO] < _MAX_INVERSE * record.count), None)


def parsimonious_model(record: FitRecord, extra_delay_s: float) -> IdentifiedModel | None:
    """Identifies the process with only those terms that are decisive."""
    search = StructureSearch(record)
    if not (candidates := [fit for _, fit in search.run([])]):
        return None
    ranked = search.rank(_without_weak_disturbances(candidates, record))
    steady = StructureSearch(record.without_drift())
    without_drift = steady.rank(steady.refit([fit for _, fit in ranked[:_MAX_REFITS]]))
    set_aside = [candidates[0]] if candidates[0].disturbances != ranked[0][1].disturbances else []
    if without_drift and not _is_decisive(ranked[0][1], without_drift[0][1], record):
        set_aside.append(ranked[0][1])
        search, ranked = steady, without_drift
    best = _simplest(search, ranked[0][1])
    ranked = ranked if best is ranked[0][1] else [(0.0, best), *ranked]
    identified = identified_model_of(search, ranked, extra_delay_s)
    uncertainty_set = (
        as_model(fit.parameters, gain, record.step_s).delayed(extra_delay_s)
        for fit in set_aside
        for gain in fit.gains(record)
    )
    return replace(
        identified,
        model=_simplified(identified),
        uncertainty_set=(*identified.uncertainty_set, *uncertainty_set),
    )


def fopdt_model(identified: IdentifiedModel, extra_delay_s: float) -> IdentifiedModel | None:
    """Refits as FOPDT or as an integrator with dead time: all that poor samples can support."""
    search, fit = StructureSearch(identified.record), identified.fit
    pole, delay, lag = fit.parameters[:3].tolist()
    starts = [[max(pole, 0.0), delay + lag], [0.0, 1.0], [0.05, 1.0], [1.0, 1.0], [1.9, 0.0]]
    fits = [
        _constrained_fit(search, fit, np.array([*start, 0.0, 0.0, 0.0]), [A1]) for start in starts
    ]
    if not (ranked := search.rank(fits)):
        return None
    best = _simplest(search, ranked[0][1])
    plain = identified_model_of(search, [(0.0, best), ranked[0]], extra_delay_s)
    return replace(plain, model=_simplified(plain))


def _floored_cost(fit: Candidate, record: FitRecord) -> float:
    """Returns the cost with a floor added, so that two near-perfect fits compare as equal."""
    return fit.cost + record.count * record.variance_floor


def _is_decisive(with_it: Candidate, without: Candidate, record: FitRecord) -> bool:
    return _floored_cost(with_it, record) < _DECISIVE_COST_RATIO * _floored_cost(without, record)


def _without_weak_disturbances(fits: list[Candidate], record: FitRecord) -> list[Candidate]:
    best = min(
        fits,
        key=lambda fit: _floored_cost(fit, record) / _DECISIVE_COST_RATIO ** len(fit.disturbances),
    )
    return [fit for fit in fits if len(fit.disturbances) <= len(best.disturbances)]


def _simplest(search: StructureSearch, fit: Candidate) -> Candidate:
    """Drops a slight second time constant or a near-infinite first one, if that fits as well."""
    if fit.structure is not Structure.PLAIN:
        return fit
    max_cost, held = fit.cost + _MAX_EXCESS_COST * search.variance(fit), []
    pole, delay, lag = fit.parameters[:3].tolist()
    if pole * lag < _MAX_MINOR_LAG_RATIO and lag < delay + 1:
        tried = _constrained_fit(search, fit, np.array([pole, delay + lag, 0.0, 0.0, 0.0]), [A1])
        if tried.is_valid and tried.cost < max_cost:
            fit, held = tried, [A1]
    if pole * search.record.count * _MAYBE_INTEGRATING < 1:
        tried = _constrained_fit(search, fit, fit.parameters, [*held, POLE])
        if tried.is_valid and tried.cost < max_cost:
            fit = tried
    return fit


def _constrained_fit(
    search: StructureSearch, like: Candidate, start: Array, at_minimum: list[int]
) -> Candidate:
    """Fits the plain structure with some parameters held at their lower bounds."""
    bounds = bounds_of(Structure.PLAIN, search.record.count)
    bounds[1, at_minimum] = bounds[0, at_minimum]
    inputs = search.inputs([like.disturbances])
    solution = search.solver.minimise(start[np.newaxis], inputs, bounds[np.newaxis], _ITERATIONS)
    row = solution.parameters[0], solution.weights[0], solution.residuals[0]
    return Candidate(Structure.PLAIN, like.disturbances, *row)


def _simplified(identified: IdentifiedModel) -> Model:
    """Turns a minimal time constant into dead time, and a vast one into an integrator."""
    fit, record, parameters = identified.fit, identified.record, identified.fit.parameters.copy()
    min_lag = bounds_of(Structure.PLAIN, record.count)[0, A1]
    if fit.structure is Structure.PLAIN and math.isclose(parameters[A1], min_lag):
        parameters[DELAY], parameters[A1] = parameters[DELAY] + min_lag, 0.0
    if 0 < parameters[POLE] * record.count * _SURELY_INTEGRATING < 1:
        parameters[POLE] = 0.0
    extra_s = identified.model.delay_s - fit.parameters[DELAY] * record.step_s
    return as_model(parameters, fit.gains(record)[0], record.step_s).delayed(extra_s)
