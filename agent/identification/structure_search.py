"""Searches the model structures and the hypotheses, and ranks the fits.

A fit's score is its deviance, plus a penalty for the prior odds against each thing that it adds.
Every hypothesis gets a disturbance model of its own, fitted in turn with the process. So a load
step or a valve fault wins only if it explains PV better than a wandering load does. Terms are added
one at a time (forward selection).
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from agent.identification.disturbance_model import DisturbanceFitter, DisturbanceModel, Linearised
from agent.identification.hypotheses import (
    MAX_TERMS,
    FitTerm,
    Hypothesis,
    ProcessInputs,
    TermKind,
    candidate_terms,
    neighbours,
)
from agent.identification.levenberg_marquardt import LevenbergMarquardt, Solution
from agent.identification.odds import TERM_PENALTY, deviance_of
from agent.identification.record import FitRecord
from agent.identification.structures import (
    A1,
    DELAY,
    Structure,
    bounds_of,
    initial_guesses,
    instability_deviance,
    is_unstabilisable,
    richer_guesses,
)
from agent.lti.arrays import Array

# The prior odds of each part. An unstable pole is rare, and can mimic a load.
_ODDS = {Structure.PAIR: 0.22, Structure.ZERO: 0.14, Structure.UNSTABLE: 0.002}
# In prior sizes of a term's inputs.
_MAX_WEIGHT = 8.0
_MAX_LEADS = 3
_FULL_ITERATIONS, _BRIEF_ITERATIONS = 12, 3

Start = tuple[Structure, Hypothesis, Array]


@dataclass(frozen=True)
class Candidate:
    """Holds one fit of a record: a structure, a hypothesis, a disturbance model and residuals."""

    structure: Structure
    terms: Hypothesis
    parameters: Array
    weights: Array
    """The gain, and then two for each term."""
    residuals: Array
    disturbance: DisturbanceModel
    deviance: float

    @property
    def score(self) -> float:
        parts = sum(deviance_of(odds) for part, odds in _ODDS.items() if part in self.structure)
        return self.deviance + parts + sum(term.penalty for term in self.terms)

    @property
    def start(self) -> Start:
        return self.structure, self.terms, self.parameters

    @property
    def has_valve_fault(self) -> bool:
        return any(term.is_valve_fault for term in self.terms)

    @property
    def is_valid(self) -> bool:
        """Tells whether the gain is positive, no term dwarfs it, and control is possible."""
        gain, sizes = self.weights[0], np.abs(self.weights)
        bands = [1 + 2 * index for index, term in enumerate(self.terms) if term.is_valve_fault]
        has_a_band = (2 * sizes[bands] < _MAX_WEIGHT * gain).all()
        has_gain = sizes.max() < _MAX_WEIGHT * gain
        return bool(has_gain and has_a_band) and not is_unstabilisable(self.parameters)

    def sizes(self, record: FitRecord) -> dict[TermKind, float]:
        pairs = zip(self.terms, self.term_weights, strict=True)
        return {term.kind: term.size(record, weights) for term, weights in pairs}

    def gains(self, record: FitRecord) -> tuple[float, float]:
        """Returns the highest and the lowest gain within the range that the output covered."""
        pairs = zip(self.terms, self.term_weights, strict=True)
        slopes = max((term.slopes(record, each) for term, each in pairs), key=len, default=[1.0])
        gain, (highest, lowest) = float(self.weights[0]), record.gain_factors
        return gain * max(slopes) * highest, gain * min(slopes) * lowest

    @property
    def term_weights(self) -> Array:
        return np.asarray(self.weights[1:].reshape(-1, 2) / self.weights[0], dtype=np.float64)


class StructureSearch:
    """Fits and ranks the candidates for one record.

    With `stable`, no pole may be unstable. A search `like` another has the same output and grid.
    """

    def __init__(
        self, record: FitRecord, *, stable: bool = False, like: "StructureSearch | None" = None
    ) -> None:
        self.record = record
        self.inputs: ProcessInputs = like.inputs if like else ProcessInputs(record)
        self.screened: list[Candidate] = []
        """Brief fits of each single term, all under the linear fit's disturbance model."""
        self._stable: bool = like._stable if like else stable
        self._disturbances = DisturbanceFitter(record)
        self._guesses = initial_guesses(record)
        self._given: Hypothesis = (FitTerm(TermKind.START_UP),) * record.starts_up
        self._found: list[Candidate] = []

    @property
    def ranked(self) -> list[Candidate]:
        """Returns the valid fits so far, best first."""
        return sorted((fit for fit in self._found if fit.is_valid), key=lambda fit: fit.score)

    @functools.cached_property
    def score_without_a_process(self) -> float:
        """Returns the score of the hypothesis that the output has no effect on PV."""
        return LevenbergMarquardt(self.record, self._alone).deviance_without_a_process()

    def fit_linear(self, earlier: Start | None = None, *, roughly: bool = False) -> None:
        """Fits without terms, from a grid and from any `earlier` fit.

        It tries every structure, or `roughly` only the plain one and the earlier fit's.
        """
        white = DisturbanceModel.white(self.record)
        if earlier:
            start = earlier[0], self._given, earlier[2]
            again = self._adapted(self.minimise([start], self._alone, 0), 1)
            fit = self._plain_fit([white, again[0].disturbance], [again[0].start])
        else:
            # Under white noise a large disturbance misleads the search, and under PV's own spectrum
            # the cost has more local minima.
            fits = (self._plain_fit([each], []) for each in (white, self._alone))
            fit = _best_of([self._adapted([each], 1)[0] for each in fits])
        self._found += self._adapted([fit], 1) if roughly else self._all_structures(fit)

    def add_terms(self, earlier: Start | None = None) -> None:
        """Adds terms for as long as one wins and leaves something to explain."""
        known = self._given
        if earlier and earlier[1]:
            again = self.minimise([earlier], _best_of(self._found).disturbance, _BRIEF_ITERATIONS)
            self._found += self._all_structures(self._adapted(again, 1)[0])
        for _ in range(MAX_TERMS - len(known)):
            self._add_a_term(known)
            best = _best_of(self._found)
            if len(best.terms) != len(known) + 1 or best.disturbance.is_white:
                break
            known = best.terms

    def try_hypotheses(self, hypotheses: list[Hypothesis], like: Candidate, bound: float) -> None:
        """Adds fits under each hypothesis, in full if a first try comes below this deviance."""
        starts = self._best_guesses(hypotheses, like)
        for fit in self.minimise(starts, like.disturbance, 2 * _BRIEF_ITERATIONS):
            if fit.deviance < bound:
                self._found += self._all_structures(fit)

    @property
    def best(self) -> Candidate:
        """Returns the best fit so far, which is invalid if all are."""
        return _best_of(self._found)

    def minimise(
        self,
        starts: list[Start],
        disturbance: DisturbanceModel,
        iterations: int = _FULL_ITERATIONS,
        bounds: Array | None = None,
    ) -> list[Candidate]:
        """Fits from each start, within its structure's bounds unless others are given."""
        structures, hypotheses, parameters = zip(*starts, strict=True)
        if bounds is None:
            bounds = np.array([bounds_of(each, self.record.count) for each in structures])
        solver, inputs = LevenbergMarquardt(self.record, disturbance), self.inputs.spectra
        found = solver.minimise(np.array(parameters), inputs(list(hypotheses)), bounds, iterations)
        instability = instability_deviance(found.parameters, len(self.record.omega))
        deviances = (found.costs + solver.base_deviance + instability).tolist()
        return [
            Candidate(
                structure,
                terms,
                found.parameters[row],
                found.weights[row, : 1 + 2 * len(terms)],
                found.residuals[row],
                disturbance,
                deviances[row],
            )
            for row, (structure, terms, _) in enumerate(starts)
        ]

    def linearised(self, fit: Candidate) -> Linearised:
        bounds = bounds_of(fit.structure, self.record.count)
        solver = LevenbergMarquardt(self.record, fit.disturbance)
        return solver.linearised(
            fit.parameters, fit.weights, self.inputs.spectra([fit.terms])[0], bounds
        )

    @functools.cached_property
    def _alone(self) -> DisturbanceModel:
        return self._disturbances.alone()

    def _adapted(self, fits: list[Candidate], rounds: int = _BRIEF_ITERATIONS) -> list[Candidate]:
        """Fits the disturbance model to the closest of the fits, and those to it, in turn."""
        for _ in range(rounds):
            closest = min(fits, key=lambda fit: (not fit.is_valid, fit.deviance))
            disturbance = self._disturbances.fit(self.linearised(closest))
            is_settled = disturbance.is_like(closest.disturbance)
            iterations = 0 if is_settled else _BRIEF_ITERATIONS
            fits = self.minimise([fit.start for fit in fits], disturbance, iterations)
            if is_settled:
                break
        return fits

    def _plain_fit(self, disturbances: list[DisturbanceModel], more: list[Start]) -> Candidate:
        """Starts from the best guesses under each disturbance model, and fits under the last."""
        solvers = (LevenbergMarquardt(self.record, each) for each in disturbances)
        solutions = (
            solver.solve(self._guesses, self.inputs.spectra([self._given])) for solver in solvers
        )
        best = [self._best_of_distinct_delays(each) for each in solutions]
        starts: list[Start] = [
            (Structure.PLAIN, self._given, self._guesses[row]) for row in np.unique(best)
        ]
        return _best_of(self.minimise(starts + more, disturbances[-1], 2 * _BRIEF_ITERATIONS))

    def _best_of_distinct_delays(self, solution: Solution) -> list[int]:
        """Picks guesses that differ in dead time, along which the cost has its local minima."""
        rows: dict[float, int] = {}
        for row in np.argsort(_costs_if_gain_is_positive(solution)).tolist():
            rows.setdefault(float(solution.parameters[row, DELAY]), row)
        return list(rows.values())[: _MAX_LEADS + 1]

    def _all_structures(self, fit: Candidate) -> list[Candidate]:
        """Fits every structure under one fit's hypothesis."""
        plain = fit
        if fit.structure is not Structure.PLAIN:
            start = Structure.PLAIN, fit.terms, fit.parameters
            (plain,) = self.minimise([start], fit.disturbance, _BRIEF_ITERATIONS)
        starts = [plain.start] + [fit.start] * (fit is not plain)
        starts += [
            (structure, fit.terms, parameters)
            for structure, parameters in richer_guesses(plain.parameters)
            if not (self._stable and Structure.UNSTABLE in structure)
            if self.record.may_have_a_zero or Structure.ZERO not in structure
        ]
        fits = self.minimise(starts, fit.disturbance)
        closest = min(fits, key=lambda each: (not each.is_valid, each.residuals @ each.residuals))
        if Structure.UNSTABLE not in closest.structure:
            return self._adapted(fits)
        # It pays for its pole, and so has to be weighed under a disturbance model of its own.
        stable = [each for each in fits if Structure.UNSTABLE not in each.structure]
        return self._adapted([closest]) + self._adapted(stable)

    def _add_a_term(self, known: Hypothesis) -> None:
        """Screens each candidate term with a few iterations, and searches the best in full."""
        base = _best_of([fit for fit in self._found if fit.terms == known])
        record = self.record
        errors = LevenbergMarquardt(record, base.disturbance).errors(base.residuals)[0]
        jump_s = record.time_s[np.argmax(np.abs(errors[2:] - errors[:-2]))]
        likely_s = jump_s - record.step_s * np.array([0.0, base.parameters[DELAY]])
        hypotheses = [(*known, term) for term in candidate_terms(record, known, likely_s)]
        starts = [(base.structure, hypothesis, base.parameters) for hypothesis in hypotheses]
        if not (base.is_valid and self._is_well_determined(base)):
            # A large term leaves the base's parameters too wrong to start from.
            starts = self._best_guesses(hypotheses, base)
        tried = self.minimise(starts, base.disturbance, _BRIEF_ITERATIONS - 1)
        self.screened = self.screened or tried
        to_beat = base.deviance - TERM_PENALTY / 2 if base.is_valid else math.inf
        leads = [lead for lead in _best_of_each_kind(tried) if lead.deviance < to_beat]
        if not (leads := sorted(leads, key=lambda lead: lead.deviance)[:_MAX_LEADS]):
            return
        for lead in self._refined(leads, 0.8):
            lead = self._refined(self._adapted([lead], 2), 0.25)[0]
            # Another structure seldom makes up for more than a term's penalty.
            if lead.score < _best_of(self._found).score + TERM_PENALTY or not base.is_valid:
                self._found += self._all_structures(lead)
            else:
                self._found.append(lead)

    def _is_well_determined(self, fit: Candidate) -> bool:
        """Tells whether the fit leaves white noise, or explains far more than it leaves."""
        explained = self.score_without_a_process - fit.score
        return fit.disturbance.is_white or explained > len(fit.residuals) / 2

    def _refined(self, leads: list[Candidate], reach: float) -> list[Candidate]:
        starts = [
            (lead.structure, (*lead.terms[:-1], near), lead.parameters)
            for lead in leads
            for near in neighbours(self.record, lead.terms[-1], reach)
        ]
        tried = self.minimise(starts, leads[0].disturbance, _BRIEF_ITERATIONS)
        return sorted(_best_of_each_kind(tried), key=lambda lead: lead.deviance)

    def _best_guesses(self, hypotheses: list[Hypothesis], base: Candidate) -> list[Start]:
        """Starts each hypothesis from the base's parameters, or from a better point of a grid."""
        solver = LevenbergMarquardt(self.record, base.disturbance)
        guesses = self._guesses[::2] * [1, 1, 3, 1, 1]
        # A term seldom hides a longer dead time than the base's own delay and lag.
        guesses = guesses[guesses[:, DELAY] < 2 * (1 + base.parameters[[DELAY, A1]].sum())]
        parameters = np.vstack([base.parameters, guesses])
        # One hypothesis at a time, since all at once would take 60 MB.
        solutions = (solver.solve(parameters, self.inputs.spectra([each])) for each in hypotheses)
        best = [int(_costs_if_gain_is_positive(each).argmin()) for each in solutions]
        return [
            (Structure.PLAIN if index else base.structure, hypothesis, parameters[index])
            for hypothesis, index in zip(hypotheses, best, strict=True)
        ]


def _best_of(fits: list[Candidate]) -> Candidate:
    return min(fits, key=lambda fit: (not fit.is_valid, fit.score))


def _best_of_each_kind(fits: list[Candidate]) -> list[Candidate]:
    kinds = ([fit for fit in fits if fit.terms[-1].kind is kind] for kind in TermKind)
    return [_best_of(kind) for kind in kinds if kind]


def _costs_if_gain_is_positive(solution: Solution) -> Array:
    return np.where(solution.weights[:, 0] > 0, solution.costs, np.inf)
