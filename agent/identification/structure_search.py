"""Searches the model structures and disturbance hypotheses, and ranks the fits.

The score is an information criterion: the cost in variances of the noise, plus a penalty for each
extra term. Up to two disturbances are added, one at a time (forward selection), until the residuals
are white. A load that wanders can pass for a little backlash.
"""

import math
from dataclasses import dataclass

import numpy as np

from agent.identification.disturbances import (
    MAX_DISTURBANCES,
    DisturbanceKind,
    Hypothesis,
    candidate_terms,
    inputs_of,
    neighbours,
    size_of,
)
from agent.identification.levenberg_marquardt import LevenbergMarquardt, Solution
from agent.identification.record import FitRecord
from agent.identification.structures import (
    Structure,
    bounds_of,
    initial_guesses,
    is_unstabilisable,
    richer_guesses,
)
from agent.lti.arrays import Array
from agent.lti.model import Spectrum

# In variances of the noise: how far each term must lower the cost. A disturbance is picked from
# many, and an unstable pole can mimic a load, so chance alone gives those more.
_PENALTIES = {Structure.PAIR: 3.0, Structure.ZERO: 4.0, Structure.UNSTABLE: 12.0}
DISTURBANCE_PENALTY = 14.0
# In prior sizes of a disturbance's inputs.
_MAX_WEIGHT, _MAX_BAND_WEIGHT = 8.0, 4.0

# In variances of the noise.
_EQUAL_FIT, _MIN_LEAD_DECREASE = 2.0, DISTURBANCE_PENALTY / 2
# The kinds of disturbance that get a full search: their number, and their cost over the best one's.
_MAX_LEADS, _MAX_LEAD_COST_RATIO = 3, 1.5
# Of the residuals, at a lag of one point.
_MAX_WHITE_CORRELATION, _MAX_CORRELATION = 0.2, 0.9
_FULL_ITERATIONS, _BRIEF_ITERATIONS = 14, 3


@dataclass(frozen=True)
class Candidate:
    """Holds one fit of a record: a structure, a hypothesis, their parameters and the residuals."""

    structure: Structure
    disturbances: Hypothesis
    parameters: Array
    weights: Array
    """The gain, and then two for each disturbance."""
    residuals: Array

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def complexity_penalty(self) -> float:
        parts = sum(penalty for part, penalty in _PENALTIES.items() if part in self.structure)
        return parts + DISTURBANCE_PENALTY * len(self.disturbances)

    @property
    def has_valve_fault(self) -> bool:
        return any(disturbance.is_valve_fault for disturbance in self.disturbances)

    @property
    def is_valid(self) -> bool:
        """Tells whether the gain is positive, no disturbance dwarfs it, and control is possible."""
        gain, sizes = self.weights[0], np.abs(self.weights)
        bands = [
            1 + 2 * index for index, each in enumerate(self.disturbances) if each.is_valve_fault
        ]
        has_a_band = (sizes[bands] < _MAX_BAND_WEIGHT * gain).all()
        has_gain = sizes.max() < _MAX_WEIGHT * gain
        return bool(has_gain and has_a_band) and not is_unstabilisable(self.parameters)

    def sizes(self, record: FitRecord) -> dict[DisturbanceKind, float]:
        weights = zip(
            self.disturbances, (self.weights[1::2] / self.weights[0]).tolist(), strict=False
        )
        return {
            disturbance.kind: size_of(record, disturbance, weight)
            for disturbance, weight in weights
        }

    def gains(self, record: FitRecord) -> list[float]:
        """Returns the gain, or both gains of an asymmetric process with the higher first."""
        gain, asymmetry = (
            float(self.weights[0]),
            self.sizes(record).get(DisturbanceKind.ASYMMETRY, 1.0),
        )
        return sorted({gain, gain / asymmetry}, reverse=True)


Start = tuple[Structure, Hypothesis, Array]
Ranked = list[tuple[float, Candidate]]
"""Valid fits, best first, each with the excess of its score over the best one's."""


class StructureSearch:
    """Fits and ranks the candidates for one record."""

    def __init__(self, record: FitRecord) -> None:
        self.record, self.solver = record, LevenbergMarquardt(record)
        self._guesses = initial_guesses(record)
        self._found: list[Candidate] = []
        self._with_backlash: list[Candidate] = []

    def run(self, earlier: list[Start]) -> Ranked:
        """Runs the whole search, with any `earlier` fits as further starting points."""
        self._found += self._all_structures([self._plain_fit(())], earlier)
        known: Hypothesis = ()
        for _ in range(MAX_DISTURBANCES):
            self._add_a_disturbance(known)
            best = next((fit for _, fit in self._ranked()), None)
            if best is None or len(best.disturbances) != len(known) + 1 or self._is_white(best):
                break
            known = best.disturbances
        return self._ranked()

    def run_without_disturbances(self) -> Ranked:
        return self.rank(self._all_structures([self._plain_fit(())], []))

    def refit(self, fits: list[Candidate]) -> list[Candidate]:
        """Refits the candidates of another search, whose record has the same grid."""
        hypotheses = dict.fromkeys(len(fit.disturbances) for fit in fits)
        alike = ([fit for fit in fits if len(fit.disturbances) == count] for count in hypotheses)
        starts = (
            [(fit.structure, fit.disturbances, fit.parameters) for fit in each] for each in alike
        )
        return [fit for each in starts for fit in self._minimise(each, _FULL_ITERATIONS)]

    def inputs(self, hypotheses: list[Hypothesis]) -> Spectrum:
        distinct = list(dict.fromkeys(hypotheses))
        spectra = self.record.spectra(inputs_of(self.record, distinct))
        return spectra[[distinct.index(hypothesis) for hypothesis in hypotheses]]

    def variance(self, best: Candidate) -> float:
        """Returns the variance of the white noise that would blur a fit as its residuals do."""
        record, correlation = self.record, self._correlation(best)
        plain = best.cost / max(record.count - 6, 1)
        return plain * (1 + correlation) / (1 - correlation) + record.variance_floor

    def max_undetected_backlash(self, best: Candidate) -> float:
        """Returns the widest backlash that fits about as well as `best`, its penalty aside."""
        max_cost = best.cost + _EQUAL_FIT * self.variance(best)
        fits = (each for each in self._with_backlash if each.cost < max_cost and each.is_valid)
        return max(
            (each.sizes(self.record)[DisturbanceKind.BACKLASH] for each in fits), default=0.0
        )

    def _correlation(self, fit: Candidate) -> float:
        residuals, count = fit.residuals[: self.record.count], self.record.count
        found = residuals[1:] @ residuals[:-1] / (fit.cost + count * self.record.variance_floor)
        return min(max(float(found) - 0.5 / math.sqrt(count), 0.0), _MAX_CORRELATION)

    def _is_white(self, fit: Candidate) -> bool:
        return self._correlation(fit) < _MAX_WHITE_CORRELATION

    def _ranked(self) -> Ranked:
        return self.rank(self._found)

    def rank(self, fits: list[Candidate]) -> Ranked:
        if not (valid := [each for each in fits if each.is_valid]):
            return []
        variance = self.variance(min(valid, key=lambda each: each.cost))
        scores = [each.cost / variance + each.complexity_penalty for each in valid]
        lowest = min(scores)
        pairs = zip(scores, valid, strict=True)
        return sorted(((score - lowest, each) for score, each in pairs), key=lambda pair: pair[0])

    def _add_a_disturbance(self, known: Hypothesis) -> None:
        """Screens each candidate term with a few iterations, and searches the best in full."""
        base = _best_of([each for each in self._found if each.disturbances == known])
        hypotheses = [(*known, disturbance) for disturbance in candidate_terms(self.record, known)]
        starts = [(base.structure, hypothesis, base.parameters) for hypothesis in hypotheses]
        if not (self._is_white(base) and base.is_valid):
            # A large disturbance leaves the base's parameters too wrong to start from.
            starts = self._best_guesses(hypotheses, base)
        tried = self._minimise(starts, _BRIEF_ITERATIONS)
        self._with_backlash += [
            each for each in tried if each.disturbances[-1].kind is DisturbanceKind.BACKLASH
        ]
        variance = self.variance(_best_of(tried))
        max_cost = base.cost - _MIN_LEAD_DECREASE * variance
        max_cost = (
            min(max_cost, _MAX_LEAD_COST_RATIO * _best_of(tried).cost)
            if base.is_valid
            else math.inf
        )
        kinds = (
            [each for each in tried if each.disturbances[-1].kind is kind]
            for kind in DisturbanceKind
        )
        leads = [lead for kind in kinds if kind and (lead := _best_of(kind)).cost < max_cost]
        if leads := sorted(leads, key=lambda lead: lead.cost)[:_MAX_LEADS]:
            leads = self._refined(self._refined(leads, 0.8), 0.25)
            plain = self._minimise(
                [(Structure.PLAIN, each.disturbances, each.parameters) for each in leads],
                _FULL_ITERATIONS,
            )
            self._found += leads + self._all_structures(plain, [])

    def _refined(self, leads: list[Candidate], reach: float) -> list[Candidate]:
        starts = [
            (lead.structure, (*lead.disturbances[:-1], near), lead.parameters)
            for lead in leads
            for near in neighbours(self.record, lead.disturbances[-1], reach)
        ]
        tried = self._minimise(starts, _BRIEF_ITERATIONS + 1)
        kinds = (lead.disturbances[-1].kind for lead in leads)
        return [
            _best_of([each for each in tried if each.disturbances[-1].kind is kind])
            for kind in kinds
        ]

    def _best_guesses(self, hypotheses: list[Hypothesis], base: Candidate) -> list[Start]:
        """Starts each hypothesis from the base's parameters, or from a better point of a grid."""
        parameters = np.vstack([base.parameters, self._guesses[::2] * [1, 1, 3, 1, 1]])
        inputs = np.repeat(self.inputs(hypotheses), len(parameters), axis=0)
        solution = self.solver.solve(np.tile(parameters, (len(hypotheses), 1)), inputs)
        best = _costs_if_gain_is_positive(solution).reshape(len(hypotheses), -1).argmin(axis=1)
        return [
            (Structure.PLAIN if index else base.structure, hypothesis, parameters[index])
            for hypothesis, index in zip(hypotheses, best, strict=True)
        ]

    def _plain_fit(self, hypothesis: Hypothesis) -> Candidate:
        solution = self.solver.solve(self._guesses, self.inputs([hypothesis]))
        parameters = self._guesses[np.argsort(_costs_if_gain_is_positive(solution))[:3]]
        return _best_of(
            self._minimise(
                [(Structure.PLAIN, hypothesis, each) for each in parameters], _FULL_ITERATIONS
            )
        )

    def _all_structures(self, plain: list[Candidate], more: list[Start]) -> list[Candidate]:
        starts = [
            (structure, each.disturbances, parameters)
            for each in plain
            for structure, parameters in richer_guesses(each.parameters)
        ]
        return plain + self._minimise(starts + more, _FULL_ITERATIONS)

    def _minimise(self, starts: list[Start], iterations: int) -> list[Candidate]:
        structures, hypotheses, parameters = zip(*starts, strict=True)
        bounds = np.array([bounds_of(each, self.record.count) for each in structures])
        solution = self.solver.minimise(
            np.array(parameters), self.inputs(list(hypotheses)), bounds, iterations
        )
        rows = zip(
            structures,
            hypotheses,
            solution.parameters,
            solution.weights,
            solution.residuals,
            strict=True,
        )
        return [Candidate(*row) for row in rows]


def _best_of(fits: list[Candidate]) -> Candidate:
    return min(fits, key=lambda each: (not each.is_valid, each.cost))


def _costs_if_gain_is_positive(solution: Solution) -> Array:
    return np.where(solution.weights[:, 0] > 0, solution.costs, np.inf)
