"""Draws recordings with their truths, from a seed: single loops, and units of coupled loops.

No truth depends on the assessment. Each case has a random stream of its own, so a case is the
same whatever the number of cases.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from agent.bench.health import conditions, healthy
from agent.bench.health.conditions import CONDITIONS, Specimen
from agent.bench.health.healthy import between, healthy_loop, one_of
from agent.bench.health.historian import recorded
from agent.bench.health.scanning import ScannedLoop, scan_through
from agent.bench.health.scenario import Logging
from agent.lti.arrays import filtered
from agent.monitoring.findings import FindingKind
from agent.monitoring.recording import LoopRecording
from agent.site.schema import LoopType

LOOPS_PER_UNIT = 15
"""A benchmark of so many single loops also has one unit."""

_MAX_ATTEMPTS = 40
"""On one type of loop. After these, the fault is taken not to show on that type."""
_IN_A_UNIT: tuple[LoopType, ...] = (
    *("flow", "flow", "pressure", "level", "level", "surge-level", "temperature"),
)
# Each fault comes at even intervals, so that any number of cases has its share of each.
_ROTA = [
    fault
    for _, _, fault in sorted(
        ((turn + 0.5) / condition.per_hundred, index, fault)
        for index, (fault, condition) in enumerate(CONDITIONS.items())
        for turn in range(condition.per_hundred)
    )
]


@dataclass(frozen=True)
class LoopCase:
    """Holds a recording, and the truth about it."""

    recording: LoopRecording
    fault: FindingKind | None
    """None for a healthy loop."""
    type: LoopType
    variant: str
    figures: Mapping[str, float]
    """The simulation's own figures, such as the settings, the valve's band or the period."""


@dataclass(frozen=True)
class UnitCase:
    """Holds the recordings of a unit, in which one loop makes several others oscillate."""

    recordings: tuple[LoopRecording, ...]
    source: str
    fault: FindingKind
    coupled: frozenset[str]
    """The source, and the loops that its oscillation reaches."""
    period_s: float
    variant: str


def draw_cases(seed: int, loops: int) -> tuple[list[LoopCase], list[UnitCase]]:
    """Returns all the cases of a benchmark."""
    return (
        [draw_loop(seed, index) for index in range(loops)],
        [draw_unit(seed, index) for index in range(loops // LOOPS_PER_UNIT)],
    )


def draw_loop(seed: int, index: int) -> LoopCase:
    draw, fault = np.random.default_rng([seed, 0, index]), _ROTA[index % len(_ROTA)]
    specimen = _in_condition(draw, fault, CONDITIONS[fault].types)
    loop = specimen.loop.scenario
    figures = {
        "kc": loop.settings.kc,
        "ti_s": loop.settings.ti_s,
        "td_s": loop.settings.td_s,
        "ms": loop.ms,
        "gain": loop.process.gain,
        "lag_s": loop.process.lag_s or math.inf,
        "dead_time_s": loop.dead_time_s,
        "noise": loop.sensor.noise,
        "quantum": loop.sensor.quantum,
    }
    recording = recorded(draw, specimen.loop, 100 + index)
    return LoopCase(recording, fault, loop.type, specimen.variant, figures | specimen.figures)


def draw_unit(seed: int, index: int) -> UnitCase:
    draw = np.random.default_rng([seed, 1, index])
    fault = one_of(
        draw, (*[FindingKind.STICTION] * 2, FindingKind.AGGRESSIVE, FindingKind.TOO_MUCH_RESET)
    )
    in_a_cascade, count = draw.random() < 0.4, int(draw.integers(3, 9))
    coupled: list[ScannedLoop] = []
    while len(coupled) < count:
        logging = Logging(2.5, one_of(draw, (2, 2, 4)), int(draw.integers(1500, 2200)))
        coupled = _source(draw, fault, logging, in_a_cascade=in_a_cascade)
        period_s = conditions.strongest_period_s(coupled[0]) if coupled else math.inf
        if coupled and conditions.cycles_at(coupled[0], period_s):
            coupled = _spread(draw, coupled, period_s, count)
        else:
            coupled = []
    loops = coupled + _unrelated(draw, logging, period_s)
    numbers = (101 + draw.permutation(len(loops))).tolist()
    recordings = [recorded(draw, *pair) for pair in zip(loops, numbers, strict=True)]
    return UnitCase(
        tuple(recordings[each] for each in np.argsort(numbers)),
        recordings[0].name,
        fault,
        frozenset(each.name for each in recordings[: len(coupled)]),
        period_s,
        f"{coupled[0].scenario.type}{' in a cascade' * in_a_cascade}",
    )


def _in_condition(
    draw: Generator,
    fault: FindingKind | None,
    types: tuple[LoopType, ...],
    logging: Logging | None = None,
) -> Specimen:
    while True:
        loop_type = one_of(draw, types)
        for _ in range(_MAX_ATTEMPTS):
            loop = healthy.with_operators(draw, healthy_loop(draw, loop_type, logging))
            if draw.random() < (0.1 if fault else 0.25):
                loop = healthy.with_coarse_sensor(draw, loop)
            if specimen := CONDITIONS[fault].attempt(draw, loop):
                return specimen


def _source(
    draw: Generator, fault: FindingKind, logging: Logging, *, in_a_cascade: bool
) -> list[ScannedLoop]:
    """Returns the faulty loop, then the other loop of its cascade; or nothing, if it is steady."""
    types = tuple(each for each in _IN_A_UNIT if each in CONDITIONS[fault].types)
    if not in_a_cascade:
        specimen = CONDITIONS[fault].attempt(draw, healthy_loop(draw, one_of(draw, types), logging))
        return specimen.loops if specimen else []
    slave = healthy_loop(draw, "flow", logging)
    master_type = one_of(draw, tuple(each for each in types if each != "flow"))
    master = healthy_loop(draw, master_type, logging, slave)
    if fault is not FindingKind.STICTION:
        specimen = CONDITIONS[fault].attempt(draw, master)
        return specimen.loops if specimen else []
    slave, _ = conditions.with_a_sticking_valve(draw, slave)
    loops = scan_through(replace(master, slave=slave))[::-1]
    return loops if conditions.sticks_and_slips(loops[0]) else []


def _spread(
    draw: Generator, coupled: list[ScannedLoop], period_s: float, count: int
) -> list[ScannedLoop]:
    """Adds healthy loops whose load is an oscillating loop's PV or flow, if it shows in them."""
    logging = coupled[0].scenario.logging
    for _ in range(_MAX_ATTEMPTS):
        if len(coupled) == count:
            break
        upstream = one_of(draw, tuple(coupled))
        is_a_level = upstream.scenario.process.lag_s is None
        by_its_flow = is_a_level and not upstream.scenario.slave
        signal = upstream.position if by_its_flow else upstream.true_pv
        loop = healthy_loop(draw, one_of(draw, _IN_A_UNIT), logging)
        kept = math.exp(-logging.scan_s / (period_s * between(draw, 0.01, 0.2)))
        delayed = np.append(
            np.zeros(int(draw.uniform(0, 0.1) * period_s / logging.scan_s)), 1 - kept
        )
        load = filtered(delayed, np.array([1.0, -kept]), signal - signal.mean())
        load *= one_of(draw, (1, -1)) * between(draw, 0.4, 2.0)
        if load.std() * loop.pv_per_load(period_s) < loop.sensor.noise:
            continue
        run = scan_through(replace(loop, load=loop.load / 2 + load))[0]
        if conditions.cycles_at(run, period_s) and not run.share_saturated:
            coupled = [*coupled, run]
    return coupled


def _unrelated(draw: Generator, logging: Logging, period_s: float) -> list[ScannedLoop]:
    """Returns healthy loops, and at times one that sticks and one with a near period."""
    faults: list[FindingKind | None] = [None] * int(draw.integers(1, 4))
    faults += [FindingKind.STICTION] * (draw.random() < 0.3)
    loops = [_in_condition(draw, fault, _IN_A_UNIT, logging).loop for fault in faults]
    if draw.random() < 0.6:
        near_s = period_s * draw.uniform(1.05, 1.25) ** one_of(draw, (1, -1))
        loop = healthy_loop(draw, one_of(draw, _IN_A_UNIT), logging)
        shape = one_of(draw, ("sine", "irregular"))
        loops += scan_through(conditions.with_a_periodic_load(draw, loop, near_s, shape))
    return loops
