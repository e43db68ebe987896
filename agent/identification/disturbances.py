"""What else may have moved the plant, or kept the output from moving it.

Each upset turns the output into the plant's real input, and adds inputs of unknown weight. These
also take up a small error in its own number, which is then counted as doubt about the plant.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from agent.core.features import ValveFaultKind
from agent.identification.record import FitRecord
from agent.identification.valve import valve_positions
from agent.lti.arrays import Array

MOST_UPSETS = 2
MOST_INPUTS = 1 + 2 * MOST_UPSETS
# The sizes to expect: of the output's whole movement, of a valve's band, and of the gain.
_USUAL_LOAD, _USUAL_BAND_ERROR, _USUAL_REST_ERROR, _USUAL_ASYMMETRY = 0.7, 0.2, 0.2, 1.0
_COARSE_LOADS, _FINE = 12, 7
# As shares of the output's whole movement.
_PLAY = np.array([0.04, 0.09, 0.17, 0.3, 0.5, 0.75])
_STICKING = np.geomspace(0.04, 0.9, 14)
# Where the valve may rest in its band as the record starts.
_RESTS = (0.0, -0.9, 0.9)


class DisturbanceKind(StrEnum):
    LOAD = "load"
    UNREST = "unrest"
    BACKLASH = "backlash"
    STICTION = "stiction"
    ASYMMETRY = "asymmetry"


OF_THE_VALVE = {
    DisturbanceKind.BACKLASH: ValveFaultKind.BACKLASH,
    DisturbanceKind.STICTION: ValveFaultKind.STICTION,
}


@dataclass(frozen=True)
class Disturbance:
    kind: DisturbanceKind
    at: float = 0.0
    """A load's time in seconds, or a valve's band in output units."""
    rest: float = 0.0

    @property
    def is_of_the_valve(self) -> bool:
        return self.kind in OF_THE_VALVE


Upsets = tuple[Disturbance, ...]


def candidate_terms(record: FitRecord, known: Upsets) -> list[Disturbance]:
    """A coarse grid of each kind that may come on top of those that are known."""
    times_s = np.linspace(record.time_s[0], record.time_s[-1], _COARSE_LOADS + 2)[1:-1]
    found = [Disturbance(DisturbanceKind.LOAD, at_s) for at_s in times_s.tolist()]
    kinds, moved = {upset.kind for upset in known}, float(np.ptp(record.op))
    if DisturbanceKind.UNREST not in kinds:
        found.append(Disturbance(DisturbanceKind.UNREST))
    if not kinds & {*OF_THE_VALVE, DisturbanceKind.ASYMMETRY}:
        found += [Disturbance(DisturbanceKind.BACKLASH, moved * share) for share in _PLAY.tolist()]
        found += [
            Disturbance(DisturbanceKind.STICTION, moved * share) for share in _STICKING.tolist()
        ]
        if min(record.op.max(), -record.op.min()) > 0.15 * moved:
            found.append(Disturbance(DisturbanceKind.ASYMMETRY))
    return found


def neighbours(record: FitRecord, upset: Disturbance, reach: float) -> list[Disturbance]:
    """A finer grid around it, which at a reach of 1 spans the gaps of the coarse one."""
    offsets = (reach * np.linspace(-1, 1, _FINE)).tolist()
    if upset.kind is DisturbanceKind.LOAD:
        gap_s = float(np.ptp(record.time_s)) / _COARSE_LOADS
        return [Disturbance(upset.kind, upset.at + gap_s * offset) for offset in offsets]
    if not upset.is_of_the_valve:
        return [upset]
    ratio = 1.5 if upset.kind is DisturbanceKind.BACKLASH else 1.3
    near = [Disturbance(upset.kind, upset.at * ratio**offset, upset.rest) for offset in offsets]
    return near + [Disturbance(upset.kind, upset.at, rest) for rest in _RESTS if rest != upset.rest]


def inputs_of(record: FitRecord, stories: list[Upsets]) -> Array:
    """For each set of upsets: what reaches the plant of the output, and two inputs for each."""
    valves = _valves(record, {upset for story in stories for upset in story})
    inputs = np.zeros((len(stories), 1 + 2 * max(map(len, stories)), len(record.op)))
    for rows, story in zip(inputs, stories, strict=True):
        rows[0] = next((valves[upset] for upset in story if upset in valves), record.op)
        for index, upset in enumerate(story):
            rows[1 + 2 * index], rows[2 + 2 * index] = _extra_inputs(record, upset, rows[0])
    return inputs


def size_of(record: FitRecord, upset: Disturbance, weight: float) -> float:
    """A load, a band, or the gain above rest over that below, from its first input's weight."""
    if upset.kind is DisturbanceKind.ASYMMETRY:
        return 1 / max(1 + _USUAL_ASYMMETRY * weight, 1e-3)
    if upset.is_of_the_valve:
        return upset.at * (1 + _USUAL_BAND_ERROR * weight)
    return _USUAL_LOAD * float(np.ptp(record.op)) * weight


def _extra_inputs(record: FitRecord, upset: Disturbance, valve: Array) -> tuple[Array, Array]:
    time_s, load = record.sample_times_s, _USUAL_LOAD * float(np.ptp(record.op))
    if upset.kind is DisturbanceKind.ASYMMETRY:
        return _USUAL_ASYMMETRY * np.minimum(valve, 0.0), 0 * valve
    if upset.is_of_the_valve:
        play = (valve - record.op) * (upset.kind is DisturbanceKind.BACKLASH)
        has_moved = (np.arange(len(valve)) >= record.untouched).astype(np.float64)
        return _USUAL_BAND_ERROR * play, _USUAL_REST_ERROR * upset.at * has_moved
    if upset.kind is DisturbanceKind.UNREST:
        early = np.maximum(
            1 - np.arange(len(valve), dtype=np.float64) / max(record.untouched, 8), 0.0
        )
        return load * early, 2 * load * early**4
    after = np.clip((time_s - upset.at) / record.step_s, -1.0, 1.0)
    return load * (1 + after) / 2, 2 * load * (1 - np.abs(after))


def _valves(record: FitRecord, upsets: set[Disturbance]) -> dict[Disturbance, Array]:
    positions: dict[Disturbance, Array] = {}
    for kind, trouble in OF_THE_VALVE.items():
        if faults := [upset for upset in upsets if upset.kind is kind]:
            bands, rests = np.array([(each.at, each.rest) for each in faults]).T
            moves = valve_positions(trouble, record.op, bands, rests)
            moves -= moves[:, : record.untouched].mean(axis=1, keepdims=True)
            # A valve that never moves leaves rounding errors, which a huge gain could fit to PV.
            moves[np.ptp(moves, axis=1) == 0] = 0.0
            positions |= dict(zip(faults, moves, strict=True))
    return positions
