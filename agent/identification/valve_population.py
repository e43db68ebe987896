"""Simulates many candidate valves at once, and draws those that explain a test.

A candidate's stem sticks until the output has gone its stiction further, and then slips. Its
backlash is either friction, which holds the stem back (the models of Choudhury, Kano and He), or
slack in a linkage behind the stem. It slips in one of three ways:

- It jumps as far as the output asks, and sticks again.
- It creeps in jumps of little more than its stiction, while an actuator builds up force.
- It jumps, and then slides freely until the output reverses.

The test does not ask which. It weighs them all, so its ranges hold for any that fits. Outputs,
positions and bands are in % of range.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array

# A band's prior is even below the first, and even on a logarithmic scale from there to the second.
_SMALL_BAND, MAX_BAND = 0.25, 20.0
_BACKLASH, _STICTION, _STEM_OFFSET, _SLACK_OFFSET, _PLACE, _SLIP = range(_TRAITS := 6)
_CREEPS_BELOW, _SLIDES_ABOVE = 0.3, 0.75
# Of a creeping valve, in the ticks that a jump takes.
_ACTUATOR_LAGS, _MAX_JUMPS = (0.1, 30.0), 6
_POPULATION = 1000
_SCOUTS = 3000
# How far a peak reaches along each trait. A climb has so many leaders, and a share of that reach.
_PEAK_WIDTHS = np.array([0.1, 0.04, 1.0, 1.0, 1.0, 0.015])
_CLIMBS = ((100, 0.6), (40, 0.4), (10, 0.2))
_KEPT_PER_STAGE = 0.35
_MOVES_PER_STAGE, _FINAL_MOVES, _MAX_STAGES = 2, 4, 40


@dataclass(frozen=True)
class ValvePopulation:
    """Holds candidate valves. Each is a point of the unit cube, on which the prior is even."""

    traits: Array

    @property
    def backlash(self) -> Array:
        return _band(self.traits[:, _BACKLASH])

    @property
    def stiction(self) -> Array:
        return _band(self.traits[:, _STICTION])

    def subset(self, rows: NDArray[np.intp]) -> Self:
        return type(self)(self.traits[rows])

    def travel(self, outputs: Array, then: Array | None = None) -> Array:
        """Returns each valve's position after each output, counted from where it was at output 0.

        With `then`, whose rows are alternative sequels, it returns the positions in those instead,
        indexed by sequel, valve and step.
        """
        valves = _MovingValves(self)
        travel = [valves.move(output) for output in outputs]
        if then is not None:
            travel = [valves.move(output[:, np.newaxis]) for output in then.T]
        return np.stack(travel, axis=-1)


LogLikelihood = Callable[[ValvePopulation], Array]


class _MovingValves:
    def __init__(self, valves: ValvePopulation) -> None:
        traits, half = valves.traits.T, valves.backlash / 2
        self._stiction = valves.stiction + 1e-9
        self._friction = half * (traits[_PLACE] < 0.5)
        self._slack = half - self._friction
        self._creeps = traits[_SLIP] < _CREEPS_BELOW
        shortest, longest = _ACTUATOR_LAGS
        lag = shortest * (longest / shortest) ** np.minimum(traits[_SLIP] / _CREEPS_BELOW, 1.0)
        self._decay, self._output = np.log(lag / (1 + lag)), np.zeros(())
        # Behind slack, a stem that sticks only as it reverses would not move the process at all.
        self._slides = (traits[_SLIP] > _SLIDES_ABOVE) & (self._slack == 0)
        self._stem = (2 * traits[_STEM_OFFSET] - 1) * (self._stiction + self._friction)
        self._start = self._position = self._stem + (2 * traits[_SLACK_OFFSET] - 1) * self._slack
        self._sliding = np.zeros_like(half)

    def move(self, output: Array) -> Array:
        gap = output - self._stem
        way, pull = np.sign(gap), np.abs(gap) - self._friction
        slips = pull > self._stiction * (way != self._sliding)
        jump = pull * slips
        if (creeping := np.nonzero(slips & self._creeps))[0].size:
            step = np.broadcast_to(np.abs(output - self._output), pull.shape)[creeping]
            jump[creeping] -= self._left_over(pull[creeping], step, creeping[-1])
        self._stem, self._output = self._stem + way * jump, output
        # A slide lasts while the output stands or goes on.
        goes_on = gap * self._sliding > self._friction - 1e-9
        self._sliding = np.where(slips, way, self._sliding * goes_on) * self._slides
        self._position = np.minimum(
            np.maximum(self._position, self._stem - self._slack), self._stem + self._slack
        )
        return np.asarray(self._position - self._start, dtype=np.float64)

    def _left_over(self, pull: Array, step: Array, valves: NDArray[np.intp]) -> Array:
        """Returns how far short creeping stems stop. Each jump takes up the force built so far."""
        stiction, decay, step = self._stiction[valves], self._decay[valves], step + 1e-9
        for _ in range(_MAX_JUMPS):
            if not (slips := pull > stiction).any():
                break
            unbuilt = np.maximum(pull - stiction, 1e-12) / step
            ticks = np.maximum(np.ceil(np.log(unbuilt) / decay), 1.0)
            pull = np.where(slips, step * np.exp(ticks * decay), pull)
        return np.asarray(pull % stiction, dtype=np.float64)


def draw_valves(
    log_likelihood: LogLikelihood, draw: np.random.Generator, earlier: ValvePopulation | None
) -> tuple[ValvePopulation, Array]:
    """Returns valves from the posterior, with their log likelihoods.

    A creeping valve fits only within a narrow peak, which a search of the whole prior can miss. So
    scouts look for one, and any that they find is weighed against the rest by its evidence.
    """
    whole = np.array([np.zeros(_TRAITS), np.ones(_TRAITS)])
    traits, scores, evidence = _annealed(log_likelihood, whole, draw)
    scout, score = _best_scout(log_likelihood, ValvePopulation(traits), earlier, draw)
    if score > scores.max() + 1:
        near = np.clip(scout + np.outer((-1, 1), _PEAK_WIDTHS), 0.0, 1.0)
        peak, peak_scores, peak_evidence = _annealed(log_likelihood, near, draw)
        is_of_the_peak = draw.logistic(size=_POPULATION) < peak_evidence - evidence
        traits[is_of_the_peak] = peak[is_of_the_peak]
        scores[is_of_the_peak] = peak_scores[is_of_the_peak]
    return ValvePopulation(traits), scores


def _annealed(
    log_likelihood: LogLikelihood, box: Array, draw: np.random.Generator
) -> tuple[Array, Array, float]:
    """Returns valves within a box, their scores and its log evidence, by sequential Monte Carlo.

    The likelihood is flat between the outputs that were tried, so no gradient could lead a search.
    Instead it is brought in by stages, each of which resamples the valves and then shakes them.
    """
    corner, sides = box[0], box[1] - box[0]
    places, power = draw.random((_POPULATION, _TRAITS)), 0.0
    scores = log_likelihood(ValvePopulation(corner + sides * places))
    evidence = float(np.log(sides).sum())
    for _ in range(_MAX_STAGES):
        rise = _next_rise(scores, 1 - power)
        weights = np.cumsum(np.exp(rise * (scores - scores.max())))
        evidence += rise * float(scores.max()) + math.log(weights[-1] / _POPULATION)
        rows = np.searchsorted(weights, (np.arange(_POPULATION) + 0.5) * weights[-1] / _POPULATION)
        places, scores, power = places[rows], scores[rows], power + rise
        is_last = math.isclose(power, 1.0)
        for _ in range(_FINAL_MOVES if is_last else _MOVES_PER_STAGE):
            tried = _shaken(places, draw)
            tried_scores = log_likelihood(ValvePopulation(corner + sides * tried))
            is_taken = power * (tried_scores - scores) > -draw.exponential(size=_POPULATION)
            places[is_taken], scores[is_taken] = tried[is_taken], tried_scores[is_taken]
        if is_last:
            break
    return corner + sides * places, scores, evidence


def _best_scout(
    log_likelihood: LogLikelihood,
    found: ValvePopulation,
    earlier: ValvePopulation | None,
    draw: np.random.Generator,
) -> tuple[Array, float]:
    """Climbs from an earlier fit's valves, and from creeping ones with the dead band found."""
    scouts = draw.random((_SCOUTS, _TRAITS))
    dead_band = draw.choice(found.backlash + found.stiction, _SCOUTS) * draw.uniform(
        0.8, 1.3, _SCOUTS
    )
    stiction = dead_band * np.minimum(draw.uniform(0.1, 1.3, _SCOUTS), 1.0)
    scouts[:, _BACKLASH], scouts[:, _STICTION] = _trait(dead_band - stiction), _trait(stiction)
    scouts[:, _SLIP] *= _CREEPS_BELOW
    scouts = np.vstack([scouts, earlier.traits[::4]]) if earlier else scouts
    scores = log_likelihood(ValvePopulation(scouts))
    for leaders, reach in _CLIMBS:
        rows = np.argsort(-scores)[:leaders]
        tried = np.repeat(scouts[rows], _POPULATION // leaders, axis=0)
        tried = _inside(tried + reach * _PEAK_WIDTHS * draw.uniform(-1, 1, tried.shape))
        tried_scores = log_likelihood(ValvePopulation(tried)).reshape(leaders, -1)
        # Each leader keeps its own place, so that one broad hill cannot take them all.
        best = tried.reshape(leaders, -1, _TRAITS)[np.arange(leaders), tried_scores.argmax(axis=1)]
        has_risen = tried_scores.max(axis=1) > scores[rows]
        scouts = np.where(has_risen[:, np.newaxis], best, scouts[rows])
        scores = np.maximum(tried_scores.max(axis=1), scores[rows])
    return scouts[scores.argmax()], float(scores.max())


def _next_rise(scores: Array, left: float) -> float:
    """Returns the largest rise of the likelihood's power that leaves enough valves in play."""
    rises = left * 0.7 ** np.arange(40)
    weights = np.exp(rises[:, np.newaxis] * (scores - scores.max()))
    kept = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1) / len(scores)
    return float(rises[np.argmax(kept >= min(_KEPT_PER_STAGE, kept[-1]))])


def _shaken(traits: Array, draw: np.random.Generator) -> Array:
    """Proposes symmetric moves of some traits: by the gap between two other valves, or blindly."""
    count = len(traits)
    gaps = traits[draw.permutation(count)] - traits[draw.permutation(count)]
    blind = draw.standard_normal(traits.shape) * 10 ** draw.uniform(-2.5, 0, (count, 1))
    moves = np.where(draw.random((count, 1)) < 0.6, gaps * draw.random((count, 1)), blind)
    return _inside(traits + moves * (draw.random(traits.shape) < 0.6))


def _inside(traits: Array) -> Array:
    """Reflects points at the faces of the unit cube."""
    return np.asarray(np.abs((traits + 1) % 2 - 1), dtype=np.float64)


def _trait(band: Array) -> Array:
    return np.minimum(np.arcsinh(band / _SMALL_BAND) / math.asinh(MAX_BAND / _SMALL_BAND), 1.0)


def _band(trait: Array) -> Array:
    return _SMALL_BAND * np.sinh(trait * math.asinh(MAX_BAND / _SMALL_BAND))
