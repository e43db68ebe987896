"""Searches the structures and the upsets, and scores each fit by what it explains and costs."""

import math

import numpy as np

from agent.identification.candidate import PRICE_OF_UPSET, Candidate
from agent.identification.disturbances import (
    MOST_UPSETS,
    DisturbanceKind,
    Upsets,
    candidate_terms,
    inputs_of,
    neighbours,
)
from agent.identification.levenberg_marquardt import LevenbergMarquardt, Solved
from agent.identification.record import FitRecord
from agent.identification.structures import Structure, bounds_of, first_guesses, richer_guesses
from agent.lti.arrays import Array
from agent.lti.model import Spectrum

# In variances of the noise.
_AS_GOOD, _WORTH_A_CLOSER_LOOK = 2.0, PRICE_OF_UPSET / 2
# At most so many kinds of upset are followed up, and none with this many times the best one's cost.
_MOST_LEADS, _FAR_BEHIND = 3, 1.5
# Between neighbouring errors.
_WHITE, _MOST_CORRELATION = 0.2, 0.9
# Rounds of descent.
_FULL, _BRIEF = 14, 3

Start = tuple[Structure, Upsets, Array]
Ranked = list[tuple[float, Candidate]]
"""Sound fits, best first, each with how far its score falls short of the best."""


class StructureSearch:
    def __init__(self, record: FitRecord) -> None:
        self.record, self.descent = record, LevenbergMarquardt(record)
        self._guesses = first_guesses(record)
        self._found: list[Candidate] = []
        self._with_play: list[Candidate] = []

    def run(self, earlier: list[Start]) -> Ranked:
        self._found += self._all_structures([self._plain_fit(())], earlier)
        known: Upsets = ()
        for _ in range(MOST_UPSETS):
            self._add_an_upset(known)
            best = next((fit for _, fit in self._ranked()), None)
            if best is None or len(best.upsets) != len(known) + 1 or self._is_white(best):
                break
            known = best.upsets
        return self._ranked()

    def run_without_upsets(self) -> Ranked:
        return self.rank(self._all_structures([self._plain_fit(())], []))

    def refit(self, fits: list[Candidate]) -> list[Candidate]:
        """Those of another search, on a record with the same grid."""
        stories = dict.fromkeys(len(fit.upsets) for fit in fits)
        alike = ([fit for fit in fits if len(fit.upsets) == count] for count in stories)
        starts = ([(fit.structure, fit.upsets, fit.shape) for fit in each] for each in alike)
        return [fit for each in starts for fit in self._descend(each, _FULL)]

    def inputs(self, stories: list[Upsets]) -> Spectrum:
        distinct = list(dict.fromkeys(stories))
        spectra = self.record.spectra(inputs_of(self.record, distinct))
        return spectra[[distinct.index(story) for story in stories]]

    def variance(self, best: Candidate) -> float:
        """Of the white noise that would blur a fit as much as these errors do."""
        record, correlation = self.record, self._correlation(best)
        plain = best.cost / max(record.count - 6, 1)
        return plain * (1 + correlation) / (1 - correlation) + record.least_variance

    def widest_play(self, best: Candidate) -> float:
        """Of a valve that would explain the samples about as well, whatever its price."""
        most_cost = best.cost + _AS_GOOD * self.variance(best)
        fits = (each for each in self._with_play if each.cost < most_cost and each.is_sound)
        return max(
            (each.sizes(self.record)[DisturbanceKind.BACKLASH] for each in fits), default=0.0
        )

    def _correlation(self, fit: Candidate) -> float:
        errors, count = fit.errors[: self.record.count], self.record.count
        found = errors[1:] @ errors[:-1] / (fit.cost + count * self.record.least_variance)
        return min(max(float(found) - 0.5 / math.sqrt(count), 0.0), _MOST_CORRELATION)

    def _is_white(self, fit: Candidate) -> bool:
        return self._correlation(fit) < _WHITE

    def _ranked(self) -> Ranked:
        return self.rank(self._found)

    def rank(self, fits: list[Candidate]) -> Ranked:
        if not (sound := [each for each in fits if each.is_sound]):
            return []
        variance = self.variance(min(sound, key=lambda each: each.cost))
        scores = [each.cost / variance + each.price for each in sound]
        least = min(scores)
        pairs = zip(scores, sound, strict=True)
        return sorted(((score - least, each) for score, each in pairs), key=lambda pair: pair[0])

    def _add_an_upset(self, known: Upsets) -> None:
        """A few steps from the best shape so far show which kinds are worth a full search."""
        base = _least([each for each in self._found if each.upsets == known])
        stories = [(*known, upset) for upset in candidate_terms(self.record, known)]
        starts = [(base.structure, story, base.shape) for story in stories]
        if not (self._is_white(base) and base.is_sound):
            # A large upset leaves that shape too wrong to start from.
            starts = self._best_guesses(stories, base)
        tried = self._descend(starts, _BRIEF)
        self._with_play += [
            each for each in tried if each.upsets[-1].kind is DisturbanceKind.BACKLASH
        ]
        variance = self.variance(_least(tried))
        worthy = base.cost - _WORTH_A_CLOSER_LOOK * variance
        worthy = min(worthy, _FAR_BEHIND * _least(tried).cost) if base.is_sound else math.inf
        kinds = (
            [each for each in tried if each.upsets[-1].kind is kind] for kind in DisturbanceKind
        )
        leads = [lead for kind in kinds if kind and (lead := _least(kind)).cost < worthy]
        if leads := sorted(leads, key=lambda lead: lead.cost)[:_MOST_LEADS]:
            leads = self._refined(self._refined(leads, 0.8), 0.25)
            plain = self._descend([(Structure.PLAIN, e.upsets, e.shape) for e in leads], _FULL)
            self._found += leads + self._all_structures(plain, [])

    def _refined(self, leads: list[Candidate], reach: float) -> list[Candidate]:
        starts = [
            (lead.structure, (*lead.upsets[:-1], near), lead.shape)
            for lead in leads
            for near in neighbours(self.record, lead.upsets[-1], reach)
        ]
        tried = self._descend(starts, _BRIEF + 1)
        kinds = (lead.upsets[-1].kind for lead in leads)
        return [_least([each for each in tried if each.upsets[-1].kind is kind]) for kind in kinds]

    def _best_guesses(self, stories: list[Upsets], base: Candidate) -> list[Start]:
        """For each story, the base's shape or else the best of a coarse grid."""
        shapes = np.vstack([base.shape, self._guesses[::2] * [1, 1, 3, 1, 1]])
        inputs = np.repeat(self.inputs(stories), len(shapes), axis=0)
        solved = self.descent.solve(np.tile(shapes, (len(stories), 1)), inputs)
        best = _costs_if_rising(solved).reshape(len(stories), -1).argmin(axis=1)
        return [
            (Structure.PLAIN if index else base.structure, story, shapes[index])
            for story, index in zip(stories, best, strict=True)
        ]

    def _plain_fit(self, story: Upsets) -> Candidate:
        solved = self.descent.solve(self._guesses, self.inputs([story]))
        shapes = self._guesses[np.argsort(_costs_if_rising(solved))[:3]]
        return _least(self._descend([(Structure.PLAIN, story, each) for each in shapes], _FULL))

    def _all_structures(self, plain: list[Candidate], more: list[Start]) -> list[Candidate]:
        starts = [
            (structure, each.upsets, shape)
            for each in plain
            for structure, shape in richer_guesses(each.shape)
        ]
        return plain + self._descend(starts + more, _FULL)

    def _descend(self, starts: list[Start], rounds: int) -> list[Candidate]:
        structures, stories, shapes = zip(*starts, strict=True)
        bounds = np.array([bounds_of(each, self.record.count) for each in structures])
        solved = self.descent.descend(np.array(shapes), self.inputs(list(stories)), bounds, rounds)
        rows = zip(structures, stories, solved.shapes, solved.weights, solved.errors, strict=True)
        return [Candidate(*row) for row in rows]


def _least(fits: list[Candidate]) -> Candidate:
    return min(fits, key=lambda each: (not each.is_sound, each.cost))


def _costs_if_rising(solved: Solved) -> Array:
    return np.where(solved.weights[:, 0] > 0, solved.costs, np.inf)
