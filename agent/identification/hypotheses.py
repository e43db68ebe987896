"""Lists what may stand between the output and the process, besides a wandering load.

A term is a load step, an initial transient, a start-up, a valve's backlash, stiction or rate limit,
or a gain that is asymmetric, split, curved or changed. Each may turn the output into the input that
the process really received, and adds two inputs of unknown weight. These also absorb a small error
in the term's own parameter, which then counts as model uncertainty.
"""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from agent.core.features import ValveFaultKind
from agent.identification.odds import TERM_PENALTY, deviance_of
from agent.identification.record import FitRecord
from agent.identification.valve_models import with_backlash, with_rate_limit, with_stiction
from agent.lti.arrays import Array
from agent.lti.model import Spectrum

MAX_TERMS = 2
MAX_INPUTS = 1 + 2 * MAX_TERMS
# Prior sizes: of a load, as a share of the output's whole movement, and of the relative error in a
# valve's band or rate.
_PRIOR_LOAD, _PRIOR_ERROR = 0.7, 0.2
_LOAD_TIMES = 12
# Of the output's movement: how far from its middle a split may lie.
_SPLIT_REACH = 0.4
# Where the valve may sit in its band at the first sample, as a share of the distance to the edge.
_START_OFFSET = 0.9


class TermKind(StrEnum):
    """Names the kinds of term that a fit may include."""

    LOAD = "load"
    INITIAL_TRANSIENT = "initial transient"
    START_UP = "start-up"
    """Before the record, the output stood far from where the record shows it."""
    BACKLASH = "backlash"
    STICTION = "stiction"
    RATE_LIMIT = "rate limit"
    ASYMMETRY = "asymmetry"
    SPLIT_RANGE = "split range"
    """The gain jumps at an output other than that of the steady state."""
    CURVE = "curve"
    GAIN_CHANGE = "gain change"


VALVE_FAULTS = {
    TermKind.BACKLASH: ValveFaultKind.BACKLASH,
    TermKind.STICTION: ValveFaultKind.STICTION,
}
VALVES = {*VALVE_FAULTS, TermKind.RATE_LIMIT}
_CHANGES = {TermKind.LOAD, TermKind.GAIN_CHANGE}
KNEES = {TermKind.ASYMMETRY, TermKind.SPLIT_RANGE}
_GAINS = {*KNEES, TermKind.CURVE, TermKind.GAIN_CHANGE}


@dataclass(frozen=True)
class FitTerm:
    """Describes one term by the parameters that do not enter linearly."""

    kind: TermKind
    at: float = 0.0
    """A change's time in seconds, a band or a split in output units, or a rate in those."""
    start_offset: float = 0.0
    """Where the valve starts in its band, from -1 to 1."""

    @property
    def is_valve_fault(self) -> bool:
        return self.kind in VALVE_FAULTS

    @property
    def penalty(self) -> float:
        """Returns the prior odds against the term, which a change shares among its places."""
        is_placed = self.kind in (*_CHANGES, TermKind.START_UP, TermKind.SPLIT_RANGE)
        return TERM_PENALTY + deviance_of(1 / _LOAD_TIMES) * is_placed

    def size(self, record: FitRecord, weights: Array) -> float:
        """Returns a load's size, a band, a rate or a ratio of gains, from its inputs' weights.

        The ratio is of the gain above the steady state to that below, or else highest to lowest.
        """
        if self.kind in _GAINS:
            slopes = self.slopes(record, weights)
            return slopes[-1] / slopes[0] if self.kind is TermKind.ASYMMETRY else _ratio(slopes)
        if self.kind in VALVES:
            return self.at * (1 + _PRIOR_ERROR * float(weights[0]))
        return _PRIOR_LOAD * float(np.ptp(record.op) * weights[0])

    def slopes(self, record: FitRecord, weights: Array) -> list[float]:
        """Returns factors on the gain, for a curve from the test's lowest output to its highest."""
        slopes = np.ones(1)
        if self.kind in (*KNEES, TermKind.GAIN_CHANGE):
            slopes = np.array([1 + weights[0], 1.0])
        elif self.kind is TermKind.CURVE:
            # A few noisy samples at either end say nothing of the slope there.
            low, high = np.quantile(record.op, (0.02, 0.98)).tolist()
            x = np.linspace(low, high, 9) / np.abs(record.op).max()
            slopes = 1 + weights[0] * x + weights[1] * x**2 / 2
        return [max(slope, 1e-3) for slope in slopes.tolist()]


Hypothesis = tuple[FitTerm, ...]


def candidate_terms(record: FitRecord, known: Hypothesis, likely_s: Array) -> list[FitTerm]:
    """Returns a coarse grid of each kind of term that may be added to those already known.

    A load step is also tried at the `likely_s`, since on a fast process a near miss gains nothing.
    """
    times_s = np.linspace(record.time_s[0], record.time_s[-1], _LOAD_TIMES + 2)[1:-1]
    moved, kinds = float(np.ptp(record.op)), {term.kind for term in known}
    stroke_steps = np.geomspace(3, record.count / 4, 4)
    grids = {TermKind.LOAD: np.append(times_s, likely_s)}
    if TermKind.INITIAL_TRANSIENT not in kinds:
        grids[TermKind.INITIAL_TRANSIENT] = np.zeros(1)
    if record.may_start_up and TermKind.START_UP not in kinds:
        grids[TermKind.START_UP] = np.zeros(1)
    if not kinds & VALVES:
        grids[TermKind.BACKLASH] = moved * np.geomspace(0.04, 0.75, 6)
        grids[TermKind.STICTION] = moved * np.geomspace(0.04, 0.9, 14)
        grids[TermKind.RATE_LIMIT] = moved / (record.step_s * stroke_steps)
    if not kinds & _GAINS:
        grids[TermKind.CURVE], grids[TermKind.GAIN_CHANGE] = np.zeros(1), times_s[1::2]
        if min(record.op.max(), -record.op.min()) > 0.15 * moved:
            grids[TermKind.ASYMMETRY] = np.zeros(1)
    return [FitTerm(kind, at) for kind, grid in grids.items() for at in grid.tolist()]


def neighbours(record: FitRecord, term: FitTerm, reach: float) -> list[FitTerm]:
    """Returns a finer grid around a term. At a reach of 1, it spans the gaps of the coarse one."""
    offsets = (reach * np.linspace(-1, 1, 7)).tolist()
    if term.kind in _CHANGES:
        gap_s = float(np.ptp(record.time_s)) / _LOAD_TIMES
        return [replace(term, at=term.at + gap_s * offset) for offset in offsets]
    if term.kind in (TermKind.CURVE, TermKind.SPLIT_RANGE):
        # A split range first shows as a curve. Each side must have had a good part of the moves.
        low, high = np.quantile(record.op, (0.02, 0.98)).tolist()
        middle = (low + high) / 2 if term.kind is TermKind.CURVE else term.at
        knees = (middle + _SPLIT_REACH * (high - low) * offset for offset in offsets)
        inside = (at for at in knees if abs(2 * at - low - high) < 2 * _SPLIT_REACH * (high - low))
        return [*dict.fromkeys([term, *(FitTerm(TermKind.SPLIT_RANGE, at) for at in inside)])]
    if term.kind not in VALVES:
        return [term]
    ratio = {TermKind.BACKLASH: 1.5, TermKind.STICTION: 1.3, TermKind.RATE_LIMIT: 2.0}[term.kind]
    starts = {0.0, -_START_OFFSET, _START_OFFSET} - {term.start_offset}
    return [replace(term, at=term.at * ratio**offset) for offset in offsets] + [
        replace(term, start_offset=start) for start in sorted(starts) if term.is_valve_fault
    ]


class ProcessInputs:
    """Works out, once for each hypothesis, the inputs that the process receives under it."""

    def __init__(self, record: FitRecord) -> None:
        self._record = record
        self._spectra: dict[Hypothesis, Spectrum] = {}
        self._positions: dict[FitTerm, Array] = {}

    def spectra(self, hypotheses: list[Hypothesis]) -> Spectrum:
        """Returns for each the spectrum of the valve's position, and two for each term."""
        width = 1 + 2 * max(map(len, hypotheses))
        spectra = np.zeros((len(hypotheses), width, len(self._record.s)), dtype=np.complex128)
        for rows, hypothesis in zip(spectra, hypotheses, strict=True):
            if hypothesis not in self._spectra:
                self._spectra[hypothesis] = self._record.spectra(self.signals(hypothesis))
            rows[: 1 + 2 * len(hypothesis)] = self._spectra[hypothesis]
        return spectra

    def signals(self, hypothesis: Hypothesis) -> Array:
        """Returns the same inputs for one hypothesis, at the record's samples."""
        valves = (self._position(term) for term in hypothesis if term.kind in VALVES)
        valve = next(valves, self._record.op)
        return np.array([valve, *(row for term in hypothesis for row in self._extra(term, valve))])

    def _position(self, term: FitTerm) -> Array:
        if term not in self._positions:
            record = self._record
            if term.kind is TermKind.RATE_LIMIT:
                moves = with_rate_limit(record.op, record.sample_times_s, term.at)
            else:
                valve = with_backlash if term.kind is TermKind.BACKLASH else with_stiction
                moves = valve(record.op, term.at, term.start_offset)
            # A valve that never moves leaves rounding errors, which a huge gain could fit to PV.
            moves = (moves - moves[: record.baseline_samples].mean()) * bool(np.ptp(moves))
            self._positions[term] = moves
        return self._positions[term]

    def _extra(self, term: FitTerm, valve: Array) -> tuple[Array, Array]:
        record = self._record
        load, index = _PRIOR_LOAD * float(np.ptp(record.op)), np.arange(len(valve), dtype=float)
        match term.kind:
            case TermKind.ASYMMETRY:
                return np.minimum(valve, 0.0), 0 * valve
            case TermKind.SPLIT_RANGE:
                below, is_below = np.minimum(valve, term.at), (valve < term.at) * 1.0
                return below - below[0], _PRIOR_ERROR / 2 * load * (is_below - is_below[0])
            case TermKind.CURVE:
                x = valve / np.abs(record.op).max()
                return valve * x / 2, valve * x**2 / 6
            case TermKind.RATE_LIMIT:
                faster = self._position(replace(term, at=term.at * (1 + _PRIOR_ERROR / 2)))
                return 2 * (faster - valve), 0 * valve
            case TermKind.BACKLASH | TermKind.STICTION:
                lost_motion = (valve - record.op) * (term.kind is TermKind.BACKLASH)
                offset = term.at * (index >= record.baseline_samples)
                return _PRIOR_ERROR * lost_motion, _PRIOR_ERROR * offset
            case TermKind.START_UP:
                return np.full_like(valve, load), 0 * valve
            case TermKind.INITIAL_TRANSIENT:
                early = np.maximum(1 - index / max(record.baseline_samples, 8), 0.0)
                return load * early, 2 * load * early**4
        after = np.clip((record.sample_times_s - term.at) / record.step_s, -1.0, 1.0)
        if term.kind is TermKind.GAIN_CHANGE:
            return valve * (1 + after) / 2, valve * (1 - np.abs(after))
        return load * (1 + after) / 2, 2 * load * (1 - np.abs(after))


def _ratio(slopes: list[float]) -> float:
    return max(slopes) / min(slopes)
