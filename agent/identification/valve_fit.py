"""Fits a valve and a process to steps in manual: `PV = G valve(output) + H noise`.

The one fitter gives G and H for the likeliest valve. Given those, PV is linear in the valve's
position after each step, so thousands of valves are weighed at little cost. The two take turns.

A valve's likelihood integrates out all that could pass for a band: the gain and its curvature,
errors in G's other parameters, drift, and the load. It also lets each position scatter about the
model's, by an amount that the samples decide. So a valve that no model describes gets wide ranges.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.core.valve import CONFIDENCE, BandEstimate, Bands
from agent.identification.levenberg_marquardt import LevenbergMarquardt
from agent.identification.odds import RIVAL_PROBABILITY, TERM_PENALTY, VERDICT_DEVIANCE
from agent.identification.record import FitRecord
from agent.identification.structure_search import Candidate, Start, StructureSearch
from agent.identification.structures import DELAY, as_model, transfer
from agent.identification.valve_population import ValvePopulation, draw_valves
from agent.lti.arrays import Array
from agent.lti.margins import response_period_s
from agent.lti.model import Model, Spectrum
from agent.lti.time_response import step_response

# In % of range. No valve repeats itself more closely than the first, and each of the
# others is half as likely as the one before.
_SCATTERS = 0.02 * 2.0 ** np.arange(8)
# The change of the gain for each % of travel. An equal-percentage valve has about 4 %.
_CURVATURE = 0.04
# Of a valve's own gain, as a factor on the one that was fitted with another valve.
_GAIN_SD = 3.0
# Of a band: no valve keeps it more closely from one stroke to the next.
_REPEATABILITY = 0.03
_LATENESS_OF_HOLD = 0.1
_MAX_TURNS = 3


@dataclass(frozen=True)
class Staircase:
    """Holds the samples of a test in manual. Outputs are in % of range, from the original one."""

    time_s: Array
    pv: Array
    """With the sign that makes it rise with the output."""
    moves_s: Array
    outputs: Array

    def held(self, levels: Array) -> Array:
        """Returns at each sample the level of the last move, along the last axis, or 0 before."""
        padded = np.concatenate([np.zeros_like(levels[..., :1]), levels], axis=-1)
        return padded[..., np.searchsorted(self.moves_s, self.time_s, side="right")]


@dataclass(frozen=True)
class ValveFit:
    """Holds the valves that explain a staircase, with the process and the noise that they imply."""

    valves: ValvePopulation
    gains: Array
    """Of the process with each valve, as factors on the model's."""
    likeliest: ValvePopulation
    model: Model
    period_s: float
    has_responded: bool
    score: float
    """The deviance, with the penalty for the process's structure."""
    scatter: float
    omega: Array
    """In radians per second."""
    noise_density: Array
    """At each of those, the variance of PV's mean over one second, from noise and load."""
    travel: Array
    travel_sd: Array
    """After each move: the valve's position as PV shows it, and the standard error of that."""
    start: Start
    step_s: float

    @property
    def bands(self) -> Bands:
        """Returns the backlash, the stiction and their sum.

        A valve that slips erratically looks like one with backlash and scatter. So jumps as large
        as the scatter implies may have been put down to either band.
        """
        jumps = math.sqrt(12) * (self.scatter - float(_SCATTERS[0]))
        backlash, stiction = self.valves.backlash, self.valves.stiction
        both = _estimate(backlash + stiction, jumps / 2)
        return _estimate(backlash, jumps), _estimate(stiction, jumps), both


def fit_valve(staircase: Staircase, earlier: ValveFit | None = None) -> ValveFit | None:
    """Returns the fit, or None if PV does not rise with the output at all."""
    if not np.ptp(staircase.pv):
        return None
    record = _record(staircase)
    holds = record.spectra(staircase.held(np.eye(len(staircase.outputs))))
    draw = np.random.default_rng(len(staircase.pv))
    fit = earlier if earlier and earlier.has_responded else None
    travel = _travel_to_start_from(fit, staircase, record, holds) if fit else staircase.outputs
    first_in_full = 0 if fit else 1  # Every structure is tried once there is a valve for it.
    late_s, found = _LATENESS_OF_HOLD * float(np.median(np.diff(staircase.moves_s))), None
    for turn in range(_MAX_TURNS):
        search = StructureSearch(record.with_the_input(staircase.held(travel)), stable=True)
        search.fit_linear(_rescaled(fit, record) if fit else None, roughly=turn != first_in_full)
        if not search.ranked:
            break
        process = search.best
        responses = record.signals(transfer(process.parameters, record) * holds)
        likelihood = _ValveLikelihood(search, process.weights[0] * responses, travel, late_s)
        found = fit = likelihood.fit(staircase.outputs, draw, fit)
        fitted, travel = travel, fit.likeliest.travel(staircase.outputs)[0]
        before, after = likelihood.of(np.array([fitted, travel]))[0].tolist()
        has_converged = 2 * (after - before) < TERM_PENALTY / 2
        if not travel.any() or (has_converged and (turn >= first_in_full or not fit.has_responded)):
            break
    return found


def responds_backwards(staircase: Staircase, fit: ValveFit | None) -> bool:
    """Tells whether a PV that falls as the output rises explains the samples better than `fit`.

    A long dead time or an inverse response can mimic the other sign, and be mimicked by it.
    """
    backwards = fit_valve(replace(staircase, pv=-staircase.pv))
    if not (backwards and backwards.has_responded):
        return False
    if backwards.model.delay_s > np.diff(staircase.moves_s).max() / 2:
        return False  # It may take the response to each step for that to the one before.
    return not (fit and fit.has_responded) or backwards.score < fit.score


def _record(staircase: Staircase) -> FitRecord:
    # The grid has to resolve the shortest hold, whatever the process's period.
    shortest_s = float(np.diff(staircase.moves_s).min())
    op, moved_s = staircase.held(staircase.outputs), float(staircase.moves_s[0])
    record = FitRecord(staircase.time_s, op, staircase.pv, moved_s, 3 * shortest_s)
    record.expected_drift = 1.0  # A level that is found off balance drifts as far as it is moved.
    return record


def _travel_to_start_from(
    earlier: ValveFit, staircase: Staircase, record: FitRecord, holds: Spectrum
) -> Array:
    """Returns the travel of that valve of an earlier fit which best foresaw the later steps."""
    weights = np.interp(record.omega / record.step_s, earlier.omega, earlier.noise_density) ** -0.5
    responses = record.signals(transfer(_rescaled(earlier, record)[2], record) * holds)
    signals = record.cosines(np.vstack([responses, record.pv, record.time_s])) * weights
    drift = signals[-1] / np.linalg.norm(signals[-1])
    signals = signals[:-1] - np.outer(signals[:-1] @ drift, drift)
    travels = np.vstack([earlier.valves.travel(staircase.outputs), staircase.outputs])
    products = travels @ (signals[:-1] @ signals.T)
    sizes = np.sqrt(np.abs((products[:, :-1] * travels).sum(axis=1)) + 1e-100)
    return np.asarray(travels[np.argmax(products[:, -1] / sizes)], dtype=np.float64)


class _ValveLikelihood:
    """Weighs the valve's positions after each move, under a search's best process."""

    def __init__(
        self, search: StructureSearch, responses: Array, travel: Array, late_s: float
    ) -> None:
        """Takes PV's response to a unit of travel in each hold, and the travel that was fitted."""
        self._search, self._fitted_travel = search, travel
        record, process = search.record, search.best
        weights = process.disturbance.variances**-0.5
        holds, pv = record.cosines(responses) * weights, record.cosines(record.pv) * weights
        # The gain's sensitivity is left out, since each valve has a gain of its own.
        *dynamics, _, initial_state = search.linearised(process).sensitivities
        trends = np.vstack([process.disturbance.trends(record), initial_state]) * weights
        # A stem near its threshold slips late, by a share of the hold.
        rates = np.gradient(np.cumsum(responses[::-1], axis=0)[::-1], record.step_s, axis=1)
        lateness = record.cosines(rates * (late_s * np.diff(travel, prepend=0.0))[:, np.newaxis])
        shapes = np.vstack([np.array(dynamics), lateness[lateness.any(axis=1)]]) * weights
        shapes = np.vstack([shapes, _CURVATURE / 2 * travel**2 @ holds])
        # These may change the response's shape. If they could cancel it, a stuck valve would fit.
        response = travel @ holds
        beyond_trends = _unexplained(response, trends)
        shapes -= np.outer(shapes @ beyond_trends, response) / (response @ beyond_trends)
        unexplained = _unexplained(holds, np.vstack([trends, shapes]))
        strengths, self._axes = np.linalg.eigh(unexplained @ holds.T)
        self._strengths = np.maximum(strengths, 0.0)
        self._seen = unexplained @ pv @ self._axes
        variances = _SCATTERS[:, np.newaxis] ** 2
        self._shares = 1 / (1 + variances * self._strengths)
        self._of_the_scatter = (variances * self._shares * self._seen**2).sum(axis=1)
        self._of_the_scatter += np.log(self._shares).sum(axis=1) - 2 * np.log(_SCATTERS)

    def of(self, travel: Array) -> tuple[Array, Array, Array]:
        """Returns the log likelihood, the gain and the scatter, for each row of positions."""
        along = travel @ self._axes
        match = np.maximum(along @ (self._shares * self._seen).T + _GAIN_SD**-2, 0.0)
        power = along**2 @ (self._shares * self._strengths).T + _GAIN_SD**-2
        scores = (match**2 / power - np.log(power) + self._of_the_scatter) / 2
        best = np.arange(len(travel)), scores.argmax(axis=1)
        total = scores[best] + np.log(np.exp(scores - scores[best][:, np.newaxis]).sum(axis=1))
        return total, (match / power)[best], _SCATTERS[best[1]]

    def fit(self, outputs: Array, draw: np.random.Generator, earlier: ValveFit | None) -> ValveFit:
        record, process = self._search.record, self._search.best
        valves, scores = draw_valves(
            lambda each: self.of(each.travel(outputs))[0], draw, earlier.valves if earlier else None
        )
        travels, best = valves.travel(outputs), int(scores.argmax())
        _, gains, scatters = self.of(travels)
        model = as_model(process.parameters, float(process.weights[0]), record.step_s)
        return ValveFit(
            valves,
            gains,
            valves.subset(np.array([best])),
            model,
            response_period_s(model.sampled_every(record.sample_s)),
            _evidence_of_response(self._search, process) > VERDICT_DEVIANCE
            and bool(np.mean(~travels.any(axis=1)) < RIVAL_PROBABILITY)
            # An inverse response that has yet to turn could be a gain of the other sign.
            and bool(step_response(model, model.delay_s + record.observed_s / 2)[1][-1] > 0),
            process.score,
            float(scatters[best]),
            record.omega / record.step_s,
            process.disturbance.variances * record.step_s,
            *self._shown(travels[best], float(gains[best]) or 1.0),
            process.start,
            record.step_s,
        )

    def _shown(self, fitted: Array, gain: float) -> tuple[Array, Array]:
        """Returns the positions that PV shows, held to the fitted ones only where it shows none."""
        variances = 1 / (gain**2 * self._strengths + 1 / (float(np.ptp(fitted)) + 1e-9) ** 2)
        errors = gain * self._seen - gain**2 * self._strengths * (fitted @ self._axes)
        axes = self._axes - self._axes.mean(axis=0)  # A shift of them all says nothing.
        return fitted + axes @ (variances * errors), np.sqrt(axes**2 @ variances)


def _unexplained(signals: Array, causes: Array) -> Array:
    """Returns the signals less what the causes explain, each of which is at its prior size."""
    basis = np.linalg.qr(np.vstack([causes.T, np.eye(len(causes))]))[0][: causes.shape[1]]
    return np.asarray(signals - signals @ basis @ basis.T, dtype=np.float64)


def _evidence_of_response(search: StructureSearch, process: Candidate) -> float:
    """Returns the lead over a PV that the output does not move, less the choice of a valve."""
    solver = LevenbergMarquardt(search.record, process.disturbance)
    unmoved = solver.solve(process.parameters[np.newaxis], 0 * search.inputs.spectra([()]))
    without = min(search.score_without_a_process, solver.base_deviance + float(unmoved.costs[0]))
    return without - process.score - TERM_PENALTY


def _rescaled(fit: ValveFit, record: FitRecord) -> Start:
    structure, terms, parameters = fit.start
    parameters = parameters * (fit.step_s / record.step_s) ** np.array([-1, 1, 1, 2, 1])
    parameters[DELAY] = min(parameters[DELAY], 0.9 * record.count)
    return structure, terms, parameters


def _estimate(bands: Array, margin: float) -> BandEstimate:
    tail = (1 - CONFIDENCE) / 2
    median, low, high = np.quantile(bands, [0.5, tail, 1 - tail]).tolist()
    margin += _REPEATABILITY * median
    return BandEstimate(median, max(low - margin, 0.0), high + margin)
