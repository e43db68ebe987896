"""Models what else may have moved the process, or kept the output from moving it.

A disturbance is a load step, an initial transient, backlash, stiction or an asymmetric gain. Each
may turn the output into the input that the process really received, and adds two inputs of unknown
weight. These also absorb a small error in the disturbance's own parameter, which then counts as
model uncertainty.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from agent.core.features import ValveFaultKind
from agent.identification.record import FitRecord
from agent.lti.arrays import Array

MAX_DISTURBANCES = 2
MAX_INPUTS = 1 + 2 * MAX_DISTURBANCES
# Prior sizes, as shares of the output's whole movement, the band, the band and the gain.
_PRIOR_LOAD, _PRIOR_BAND_ERROR, _PRIOR_OFFSET_ERROR, _PRIOR_ASYMMETRY = 0.7, 0.2, 0.2, 1.0
_COARSE_LOAD_TIMES, _FINE_POINTS = 12, 7
# As shares of the output's whole movement.
_BACKLASH_GRID = np.array([0.04, 0.09, 0.17, 0.3, 0.5, 0.75])
_STICTION_GRID = np.geomspace(0.04, 0.9, 14)
# Where the valve may sit in its band at the first sample, as a share of the distance to the edge.
_START_OFFSETS = (0.0, -0.9, 0.9)


class DisturbanceKind(StrEnum):
    """Names the kinds of disturbance term that a fit may include."""

    LOAD = "load"
    INITIAL_TRANSIENT = "initial transient"
    BACKLASH = "backlash"
    STICTION = "stiction"
    ASYMMETRY = "asymmetry"


VALVE_FAULTS = {
    DisturbanceKind.BACKLASH: ValveFaultKind.BACKLASH,
    DisturbanceKind.STICTION: ValveFaultKind.STICTION,
}


@dataclass(frozen=True)
class Disturbance:
    """Describes one disturbance term by the parameters that do not enter linearly."""

    kind: DisturbanceKind
    at: float = 0.0
    """A load's time in seconds, or a valve's band in output units."""
    start_offset: float = 0.0
    """Where the valve starts in its band, from -1 to 1."""

    @property
    def is_valve_fault(self) -> bool:
        return self.kind in VALVE_FAULTS


Hypothesis = tuple[Disturbance, ...]
"""The disturbances that one fit assumes."""


def candidate_terms(record: FitRecord, known: Hypothesis) -> list[Disturbance]:
    """Returns a coarse grid of each kind of term that may be added to those already known."""
    times_s = np.linspace(record.time_s[0], record.time_s[-1], _COARSE_LOAD_TIMES + 2)[1:-1]
    found = [Disturbance(DisturbanceKind.LOAD, at_s) for at_s in times_s.tolist()]
    kinds, moved = {disturbance.kind for disturbance in known}, float(np.ptp(record.op))
    if DisturbanceKind.INITIAL_TRANSIENT not in kinds:
        found.append(Disturbance(DisturbanceKind.INITIAL_TRANSIENT))
    if not kinds & {*VALVE_FAULTS, DisturbanceKind.ASYMMETRY}:
        found += [
            Disturbance(DisturbanceKind.BACKLASH, moved * share)
            for share in _BACKLASH_GRID.tolist()
        ]
        found += [
            Disturbance(DisturbanceKind.STICTION, moved * share)
            for share in _STICTION_GRID.tolist()
        ]
        if min(record.op.max(), -record.op.min()) > 0.15 * moved:
            found.append(Disturbance(DisturbanceKind.ASYMMETRY))
    return found


def neighbours(record: FitRecord, disturbance: Disturbance, reach: float) -> list[Disturbance]:
    """Returns a finer grid around a term. At a reach of 1, it spans the gaps of the coarse one."""
    offsets = (reach * np.linspace(-1, 1, _FINE_POINTS)).tolist()
    if disturbance.kind is DisturbanceKind.LOAD:
        gap_s = float(np.ptp(record.time_s)) / _COARSE_LOAD_TIMES
        return [
            Disturbance(disturbance.kind, disturbance.at + gap_s * offset) for offset in offsets
        ]
    if not disturbance.is_valve_fault:
        return [disturbance]
    ratio = 1.5 if disturbance.kind is DisturbanceKind.BACKLASH else 1.3
    near = [
        Disturbance(disturbance.kind, disturbance.at * ratio**offset, disturbance.start_offset)
        for offset in offsets
    ]
    return near + [
        Disturbance(disturbance.kind, disturbance.at, start_offset)
        for start_offset in _START_OFFSETS
        if start_offset != disturbance.start_offset
    ]


def inputs_of(record: FitRecord, hypotheses: list[Hypothesis]) -> Array:
    """Returns for each hypothesis the valve's position, and two inputs for each disturbance."""
    valves = _valves(
        record, {disturbance for hypothesis in hypotheses for disturbance in hypothesis}
    )
    inputs = np.zeros((len(hypotheses), 1 + 2 * max(map(len, hypotheses)), len(record.op)))
    for rows, hypothesis in zip(inputs, hypotheses, strict=True):
        rows[0] = next(
            (valves[disturbance] for disturbance in hypothesis if disturbance in valves), record.op
        )
        for index, disturbance in enumerate(hypothesis):
            rows[1 + 2 * index], rows[2 + 2 * index] = _extra_inputs(record, disturbance, rows[0])
    return inputs


def size_of(record: FitRecord, disturbance: Disturbance, weight: float) -> float:
    """Returns a load's size, a band or a gain ratio, from the weight of the term's first input.

    The ratio is of the gain above the steady state to that below.
    """
    if disturbance.kind is DisturbanceKind.ASYMMETRY:
        return 1 / max(1 + _PRIOR_ASYMMETRY * weight, 1e-3)
    if disturbance.is_valve_fault:
        return disturbance.at * (1 + _PRIOR_BAND_ERROR * weight)
    return _PRIOR_LOAD * float(np.ptp(record.op)) * weight


def _extra_inputs(record: FitRecord, disturbance: Disturbance, valve: Array) -> tuple[Array, Array]:
    time_s, load = record.sample_times_s, _PRIOR_LOAD * float(np.ptp(record.op))
    if disturbance.kind is DisturbanceKind.ASYMMETRY:
        return _PRIOR_ASYMMETRY * np.minimum(valve, 0.0), 0 * valve
    if disturbance.is_valve_fault:
        lost_motion = (valve - record.op) * (disturbance.kind is DisturbanceKind.BACKLASH)
        has_moved = (np.arange(len(valve)) >= record.baseline_samples).astype(np.float64)
        return _PRIOR_BAND_ERROR * lost_motion, _PRIOR_OFFSET_ERROR * disturbance.at * has_moved
    if disturbance.kind is DisturbanceKind.INITIAL_TRANSIENT:
        early = np.maximum(
            1 - np.arange(len(valve), dtype=np.float64) / max(record.baseline_samples, 8), 0.0
        )
        return load * early, 2 * load * early**4
    after = np.clip((time_s - disturbance.at) / record.step_s, -1.0, 1.0)
    return load * (1 + after) / 2, 2 * load * (1 - np.abs(after))


def _valves(record: FitRecord, disturbances: set[Disturbance]) -> dict[Disturbance, Array]:
    positions: dict[Disturbance, Array] = {}
    for kind, fault_kind in VALVE_FAULTS.items():
        if faults := [disturbance for disturbance in disturbances if disturbance.kind is kind]:
            bands, start_offsets = np.array([(each.at, each.start_offset) for each in faults]).T
            moves = valve_positions(fault_kind, record.op, bands, start_offsets)
            moves -= moves[:, : record.baseline_samples].mean(axis=1, keepdims=True)
            # A valve that never moves leaves rounding errors, which a huge gain could fit to PV.
            moves[np.ptp(moves, axis=1) == 0] = 0.0
            positions |= dict(zip(faults, moves, strict=True))
    return positions


def valve_positions(kind: ValveFaultKind, op: Array, bands: Array, start_offsets: Array) -> Array:
    """Simulates a faulty valve, and returns one row of its travel for each band and start offset.

    With stiction, the valve jumps to the demand once that is a band away. With backlash, it trails
    the demand by half the band.
    """
    half = bands / 2
    start = position = start_offsets * (bands if kind is ValveFaultKind.STICTION else half)
    positions = np.empty((len(op), len(bands)))
    for index, demand in enumerate(op):
        if kind is ValveFaultKind.STICTION:
            position = np.where(np.abs(demand - position) > bands, demand, position)
        else:
            position = np.minimum(np.maximum(position, demand - half), demand + half)
        positions[index] = position
    return np.asarray((positions - start).T, dtype=np.float64)


def with_asymmetry(op: Array, asymmetry: Array | float) -> Array:
    """Scales down the weaker side of `op`. The gain above zero is `asymmetry` times that below."""
    return np.asarray(op * np.minimum(asymmetry ** np.sign(op), 1.0), dtype=np.float64)
