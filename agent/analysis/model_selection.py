"""The fit of `auto`, made to choose the simplest story that a recording allows.

A live test that suspects a load, a drift or the valve makes another move to find out. A recording
cannot, and a real plant's wander would pass for any of them. So here each must explain much of what
is left without it. One that does less stays as a rival, which the settings must suit too.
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

# The most that an upset or a drift may leave of the squared error.
_DECISIVE = 0.6
# In variances of the noise: two standard deviations.
_AS_GOOD = 4.0
_ROUNDS, _MOST_REFITS = 20, 8
# In lengths of the record: a lag that may be an integrator, and one that is taken for one.
_ENDLESS, _BEYOND_TELLING = 1.5, 5.0
_SLIGHT_LAG = 0.12
# Of the record: an inverse response that lasts longer is the response itself.
_LONGEST_INVERSE = 0.3


def quick_fit(record: FitRecord) -> Candidate | None:
    """Enough for the time scale, and for the way that PV goes."""
    fits = (fit for _, fit in StructureSearch(record).run_without_disturbances())
    return next(
        (fit for fit in fits if -fit.parameters[ZERO] < _LONGEST_INVERSE * record.count), None
    )


def sober_identity(record: FitRecord, extra_delay_s: float) -> IdentifiedModel | None:
    search = StructureSearch(record)
    if not (eager := [fit for _, fit in search.run([])]):
        return None
    ranked = search.rank(_without_weak_upsets(eager, record))
    steady = StructureSearch(record.without_drift())
    without_drift = steady.rank(steady.refit([fit for _, fit in ranked[:_MOST_REFITS]]))
    suspicions = [eager[0]] if eager[0].disturbances != ranked[0][1].disturbances else []
    if without_drift and not _is_decisive(ranked[0][1], without_drift[0][1], record):
        suspicions.append(ranked[0][1])
        search, ranked = steady, without_drift
    best = _simplest(search, ranked[0][1])
    ranked = ranked if best is ranked[0][1] else [(0.0, best), *ranked]
    identity = identified_model_of(search, ranked, extra_delay_s)
    uncertainty_set = (
        as_model(fit.parameters, gain, record.step_s).delayed(extra_delay_s)
        for fit in suspicions
        for gain in fit.gains(record)
    )
    return replace(
        identity, model=_tidied(identity), plausible=(*identity.plausible, *uncertainty_set)
    )


def plain_identity(identity: IdentifiedModel, extra_delay_s: float) -> IdentifiedModel | None:
    """One lag or an integrator, and a delay: all that coarse or noisy samples can tell of."""
    search, fit = StructureSearch(identity.record), identity.fit
    pole, delay, lag = fit.parameters[:3].tolist()
    starts = [[max(pole, 0.0), delay + lag], [0.0, 1.0], [0.05, 1.0], [1.0, 1.0], [1.9, 0.0]]
    fits = [_held(search, fit, np.array([*start, 0.0, 0.0, 0.0]), [A1]) for start in starts]
    if not (ranked := search.rank(fits)):
        return None
    best = _simplest(search, ranked[0][1])
    plain = identified_model_of(search, [(0.0, best), ranked[0]], extra_delay_s)
    return replace(plain, model=_tidied(plain))


def _felt(fit: Candidate, record: FitRecord) -> float:
    return fit.cost + record.count * record.variance_floor


def _is_decisive(with_it: Candidate, without: Candidate, record: FitRecord) -> bool:
    return _felt(with_it, record) < _DECISIVE * _felt(without, record)


def _without_weak_upsets(fits: list[Candidate], record: FitRecord) -> list[Candidate]:
    best = min(fits, key=lambda fit: _felt(fit, record) / _DECISIVE ** len(fit.disturbances))
    return [fit for fit in fits if len(fit.disturbances) <= len(best.disturbances)]


def _simplest(search: StructureSearch, fit: Candidate) -> Candidate:
    """Without a slight second lag or an endless first one, if that fits as well."""
    if fit.structure is not Structure.PLAIN:
        return fit
    most_cost, held = fit.cost + _AS_GOOD * search.variance(fit), []
    pole, delay, lag = fit.parameters[:3].tolist()
    if pole * lag < _SLIGHT_LAG and lag < delay + 1:
        tried = _held(search, fit, np.array([pole, delay + lag, 0.0, 0.0, 0.0]), [A1])
        if tried.is_valid and tried.cost < most_cost:
            fit, held = tried, [A1]
    if pole * search.record.count * _ENDLESS < 1:
        tried = _held(search, fit, fit.parameters, [*held, POLE])
        if tried.is_valid and tried.cost < most_cost:
            fit = tried
    return fit


def _held(search: StructureSearch, like: Candidate, start: Array, at_least: list[int]) -> Candidate:
    """The best plain shape with some of its numbers held at their least."""
    bounds = bounds_of(Structure.PLAIN, search.record.count)
    bounds[1, at_least] = bounds[0, at_least]
    inputs = search.inputs([like.disturbances])
    solution = search.solver.minimise(start[np.newaxis], inputs, bounds[np.newaxis], _ROUNDS)
    row = solution.parameter_sets[0], solution.weights[0], solution.residuals[0]
    return Candidate(Structure.PLAIN, like.disturbances, *row)


def _tidied(identity: IdentifiedModel) -> Model:
    """The least lag that a fit can have is a piece of the delay, and an endless one integrates."""
    fit, record, parameters = identity.fit, identity.record, identity.fit.parameters.copy()
    least = bounds_of(Structure.PLAIN, record.count)[0, A1]
    if fit.structure is Structure.PLAIN and math.isclose(parameters[A1], least):
        parameters[DELAY], parameters[A1] = parameters[DELAY] + least, 0.0
    if 0 < parameters[POLE] * record.count * _BEYOND_TELLING < 1:
        parameters[POLE] = 0.0
    extra_s = identity.model.delay_s - fit.parameters[DELAY] * record.step_s
    return as_model(parameters, fit.gains(record)[0], record.step_s).delayed(extra_s)
