"""Selects the simplest model that a recording allows, from the fits of the structure search.

A drift is left out, a second time constant becomes dead time, and a long one becomes an integrator,
if that fits as well. So "integrating" holds only for the time that the segment covers.
"""

import math
from dataclasses import replace

import numpy as np

from agent.identification.hypotheses import TermKind
from agent.identification.identified_model import IdentifiedModel, identified_model_of, start_from
from agent.identification.levenberg_marquardt import LevenbergMarquardt
from agent.identification.odds import EDGE_DEVIANCE
from agent.identification.pv_curve import with_a_pv_curve
from agent.identification.record import FitRecord
from agent.identification.structure_search import Candidate, Start, StructureSearch
from agent.identification.structures import A1, DELAY, POLE, ZERO, Structure, as_model, bounds_of
from agent.lti.arrays import Array
from agent.lti.model import Model
from agent.lti.time_response import step_response

_MAX_RIVALS, _RESPONSE_POINTS = 6, 1024


def quick_fit(record: FitRecord, *, in_full: bool) -> Candidate | None:
    """Fits a linear model. The plain structure is enough for the time scale.

    The sign takes every structure, `in_full`: the plain one would follow an inverse response's
    first swing.
    """
    search = StructureSearch(record)
    search.fit_linear(roughly=not in_full)
    return next(iter(_borne_out(search)), None)


def parsimonious_model(
    record: FitRecord, extra_delay_s: float, hint: IdentifiedModel | None = None
) -> IdentifiedModel | None:
    """Identifies the process, and leaves out what the recording does not need.

    Another fit of the same process is a `hint`: one more place for the search to start from.
    """
    search = _searched(record, start_from(hint, record) if hint else None)
    if omega := search.best.disturbance.cycle_omega:
        # A sinusoid can take the place of the response to a relay, and so mislead the search.
        # That happens most where an inverse response gives the cycle half of its phase lag.
        inverse = Structure.ZERO, (), np.array([omega, 0.2 / omega, 1 / omega, 0.0, -1 / omega])
        others = (_searched(record.without(cycle=True), start) for start in (None, inverse))
        search = min(search, *others, key=lambda each: (not each.ranked, each.best.score))
    if not _is_borne_out(search.best, search.record):
        search = _searched(search.record.without(zero=True), None)
    search = with_a_pv_curve(search)
    return _simplest_of(search, _borne_out(search), extra_delay_s)


def _searched(record: FitRecord, start: Start | None) -> StructureSearch:
    # In a steady cycle, half a period of dead time looks like an unstable pole.
    search = StructureSearch(record, stable=bool(record.warm_up))
    search.fit_linear(start)
    if not record.warm_up:  # Its few harmonics cannot tell a term from the process.
        search.add_terms()
    return search


def _borne_out(search: StructureSearch) -> list[Candidate]:
    return [fit for fit in search.ranked if _is_borne_out(fit, search.record)]


def _is_borne_out(fit: Candidate, record: FitRecord) -> bool:
    """Tells whether PV is seen to go the wrong way and turn round, if the fit says that it does.

    An inverse response as long as the record would explain a process of the other sign. One that
    the steps do not show is the controller's reaction to a disturbance, read backwards.
    """
    if fit.parameters[ZERO] >= 0:
        return True
    time_s, response = step_response(
        as_model(fit.parameters, float(fit.weights[0]), record.step_s),
        record.observed_s,
        _RESPONSE_POINTS,
    )
    changes = np.diff(record.op)
    is_a_step = np.abs(changes) > np.abs(changes).max() / 2
    steps, steps_s = changes[is_a_step], record.sample_times_s[1:][is_a_step]
    errors = LevenbergMarquardt(record, fit.disturbance).errors(fit.residuals)[0]
    at_the_dip, before = (
        np.interp(steps_s + offset_s, record.time_s, errors)
        for offset_s in (time_s[response.argmin()], -record.step_s)
    )
    missing = float((at_the_dip - before) @ steps / (steps @ steps))
    is_seen = fit.disturbance.is_white or missing < -response.min() / 2
    return bool(is_seen and response.max() > -response.min())


def fopdt_model(identified: IdentifiedModel, extra_delay_s: float) -> IdentifiedModel | None:
    """Refits as FOPDT or as an integrator with dead time: all that poor samples can support."""
    search, fit = StructureSearch(identified.record), identified.fit
    fit = replace(fit, disturbance=fit.disturbance.flattened())
    # Beside noise as strong as the wander, a load step that only took up some of it is not needed.
    unloaded = tuple(term for term in fit.terms if term.kind is not TermKind.LOAD)
    likes = [replace(fit, terms=terms) for terms in dict.fromkeys([fit.terms, unloaded])]
    pole, delay, lag = fit.parameters[:3].tolist()
    starts = [[max(pole, 0.0), delay + lag], [0.0, 1.0], [0.05, 1.0], [1.0, 1.0], [1.9, 0.0]]
    fits = (
        _constrained_fit(search, like, np.array([*start, 0, 0, 0]), [A1])
        for like in likes
        for start in starts
    )
    ranked = sorted((each for each in fits if each.is_valid), key=lambda each: each.score)
    plain = _simplest_of(search, ranked[:1], extra_delay_s)
    # Only the whole search has weighed each explanation against the others.
    return plain and replace(
        plain,
        evidence_of_response=identified.evidence_of_response,
        evidence_of_valve_fault=identified.evidence_of_valve_fault,
    )


def _simplest_of(
    search: StructureSearch, ranked: list[Candidate], extra_delay_s: float
) -> IdentifiedModel | None:
    if not ranked:
        return None
    best = _simplest(search, _without_drift(search, ranked[0]))
    ranked = _with_and_without_drift(search, ranked[:_MAX_RIVALS]) + ranked[_MAX_RIVALS:]
    ranked = [replace(best, deviance=best.deviance + ranked[0].score - best.score), *ranked]
    identified = identified_model_of(search, ranked, extra_delay_s)
    return replace(identified, model=_simplified(identified))


def _with_and_without_drift(search: StructureSearch, fits: list[Candidate]) -> list[Candidate]:
    """Ranks each fit at its likelier, so that a drift that is not there costs no certainty."""
    steady = (
        search.minimise([fit.start], replace(fit.disturbance, may_drift=False))[0] for fit in fits
    )
    likelier = (
        tried if tried.is_valid and tried.deviance < fit.deviance else fit
        for fit, tried in zip(fits, steady, strict=True)
    )
    return sorted(likelier, key=lambda fit: fit.score)


def _without_drift(search: StructureSearch, fit: Candidate) -> Candidate:
    """Takes the drift out, if that is about as likely. One step cannot tell it from a slow lag."""
    (tried,) = search.minimise([fit.start], replace(fit.disturbance, may_drift=False))
    return tried if tried.is_valid and tried.deviance < fit.deviance + EDGE_DEVIANCE else fit


def _simplest(search: StructureSearch, fit: Candidate) -> Candidate:
    """Drops a time constant that the dead time hides or that outlasts the record, if it can."""
    if fit.structure is not Structure.PLAIN:
        return fit
    max_deviance, held = fit.deviance + EDGE_DEVIANCE, []
    pole, delay, lag = fit.parameters[:3].tolist()
    if lag < delay + 1:
        tried = _constrained_fit(search, fit, np.array([pole, delay + lag, 0.0, 0.0, 0.0]), [A1])
        if tried.is_valid and tried.deviance < max_deviance:
            fit, held = tried, [A1]
    if pole * search.record.count < 1:
        tried = _constrained_fit(search, fit, fit.parameters, [*held, POLE])
        # So slow a process is far more often a level than not.
        if tried.is_valid and tried.deviance < max_deviance + EDGE_DEVIANCE:
            fit = tried
    return fit


def _constrained_fit(
    search: StructureSearch, like: Candidate, start: Array, at_minimum: list[int]
) -> Candidate:
    """Fits the plain structure with some parameters held at their lower bounds."""
    bounds = bounds_of(Structure.PLAIN, search.record.count)
    bounds[1, at_minimum] = bounds[0, at_minimum]
    starts = [(Structure.PLAIN, like.terms, start)]
    return search.minimise(starts, like.disturbance, bounds=bounds[np.newaxis])[0]


def _simplified(identified: IdentifiedModel) -> Model:
    """Turns a minimal time constant into dead time."""
    fit, record, parameters = identified.fit, identified.record, identified.fit.parameters.copy()
    min_lag = bounds_of(Structure.PLAIN, record.count)[0, A1]
    if fit.structure is Structure.PLAIN and math.isclose(parameters[A1], min_lag):
        parameters[DELAY], parameters[A1] = parameters[DELAY] + min_lag, 0.0
    extra_s = identified.model.delay_s - fit.parameters[DELAY] * record.step_s
    return as_model(parameters, fit.gains(record)[0], record.step_s).delayed(extra_s)
