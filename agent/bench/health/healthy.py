"""Draws well-tuned loops as a plant has them, with their noise, loads and operators."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from agent.bench.health.scenario import DrawnProcess, Logging, LoopScenario, Mask
from agent.lti.arrays import Array, filtered
from agent.lti.settings import Settings
from agent.site.schema import LoopType
from hil_sim.blocks.base import STEADY_STATE
from hil_sim.spec import SensorSpec, ValveSpec

T = TypeVar("T")
Range = tuple[float, float]

MAX_HEALTHY_MS = 1.8
_ROWS = (1500, 8640)
_MAX_SCANS = 10_000
_MAX_OP_NOISE = 0.15
"""The standard deviation that noise may give the output. An engineer would filter more."""


@dataclass(frozen=True)
class _Family:
    gain: Range
    lag_s: Range | None
    second_lag_s: Range
    delay_s: Range
    noise: Range
    scan_and_row_s: tuple[tuple[float, float], ...]


_FAMILIES: dict[LoopType, _Family] = {
    "flow": _Family(
        (0.6, 2.0),
        (1.5, 8),
        (0.3, 1.5),
        (0.5, 3),
        (0.08, 0.6),
        ((1, 1), (0.5, 1), (1, 2), (1, 5), (1, 10)),
    ),
    "pressure": _Family(
        (0.5, 3.0), (10, 120), (1, 6), (1, 8), (0.02, 0.25), ((1, 1), (1, 2), (1, 5), (2, 10))
    ),
    "temperature": _Family(
        (0.4, 2.5), (120, 1200), (15, 110), (15, 120), (0.01, 0.08), ((5, 10), (10, 30), (15, 60))
    ),
    "composition": _Family(
        (0.4, 2.0), (500, 2400), (50, 400), (60, 400), (0.03, 0.25), ((30, 60), (60, 60))
    ),
    "level": _Family(
        (1 / 900, 1 / 100), None, (2, 12), (1, 10), (0.03, 0.35), ((2, 2), (2.5, 5), (5, 10))
    ),
    "surge-level": _Family(
        (1 / 1500, 1 / 200), None, (2, 12), (1, 10), (0.03, 0.35), ((5, 10), (10, 30), (15, 60))
    ),
}
SELF_REGULATING: tuple[LoopType, ...] = (
    *("flow", "flow", "flow", "pressure", "pressure", "temperature", "temperature", "composition"),
)
LEVELS: tuple[LoopType, ...] = ("level", "level", "surge-level")
ANY_TYPE = (*SELF_REGULATING, *LEVELS, "surge-level")
"""Each type is there as often as it is to be drawn."""


def between(draw: Generator, low: float, high: float) -> float:
    """Draws evenly on a logarithmic scale."""
    return math.exp(draw.uniform(math.log(low), math.log(high)))


def one_of(draw: Generator, choices: tuple[T, ...]) -> T:
    return choices[draw.integers(len(choices))]


def healthy_loop(
    draw: Generator,
    loop_type: LoopType,
    logging: Logging | None = None,
    slave: LoopScenario | None = None,
) -> LoopScenario:
    """Draws a loop that is in auto throughout, with a valve that follows its output."""
    family = _FAMILIES[loop_type]
    logging = logging or _logging(draw, family)
    sign = 1 if loop_type == "flow" else one_of(draw, (1, -1))
    process = DrawnProcess(
        sign * between(draw, *family.gain),
        between(draw, *family.lag_s) if family.lag_s else None,
        between(draw, *family.second_lag_s),
        between(draw, *family.delay_s),
    )
    loop = LoopScenario(
        loop_type,
        logging,
        process,
        Settings(1.0, 1.0),
        _sensor(draw, loop_type, logging),
        ValveSpec(lag_s=between(draw, 0.5, 3.0), rangeability=one_of(draw, (None, None, 30.0))),
        noise_seed=int(draw.integers(2**31)),
        steady_op=draw.uniform(30, 70),
        load=np.zeros(logging.scans),
        sp=np.full(logging.scans, STEADY_STATE),
        manual_move=np.full(logging.scans, np.nan),
        slave=slave,
    )
    loop = _with_quiet_output(_tuned(draw, loop))
    return replace(loop, load=_load(draw, loop))


def with_operators(draw: Generator, loop: LoopScenario) -> LoopScenario:
    """Adds, to some loops, a few setpoint changes or a short spell in manual."""
    if draw.random() < (0.1 if loop.type == "surge-level" else 0.4):
        loop = with_setpoint_changes(draw, loop, int(draw.integers(1, 7)))
    if draw.random() < 0.15:
        in_manual = spells(draw, loop.logging, draw.uniform(0.005, 0.03), 1)
        loop = replace(loop, manual_move=np.where(in_manual, 0.0, np.nan))
    return loop


def with_setpoint_changes(draw: Generator, loop: LoopScenario, count: int) -> LoopScenario:
    """Adds steps that move the output by at most a fifth of its range, at once or in the end."""
    static_gain = abs(loop.process.gain) if loop.process.lag_s else math.inf
    size = min(draw.uniform(2, 6), 15 / loop.settings.kc, 10 * static_gain)
    return replace(loop, sp=loop.sp + steps(draw, loop.logging, count, size))


def with_coarse_sensor(draw: Generator, loop: LoopScenario) -> LoopScenario:
    """Gives PV a resolution of up to several times its noise."""
    quantum = min(one_of(draw, (0.1, 0.2, 0.25, 0.5)), 0.5 / loop.settings.kc)
    return replace(loop, sensor=loop.sensor.model_copy(update={"quantum": quantum}))


def steps(draw: Generator, logging: Logging, count: int, size: float) -> Array:
    """Returns a signal with steps of about this size at random times, which stays near 0."""
    starts_s = (np.arange(count) + draw.uniform(0.05, 0.8, count)) * logging.duration_s / count
    levels = [0.0]
    for _ in range(count):
        direction = (
            -math.copysign(1, levels[-1]) if abs(levels[-1]) > size / 2 else one_of(draw, (1, -1))
        )
        levels.append(levels[-1] + direction * size * draw.uniform(0.6, 1.2))
    return np.array(levels)[np.searchsorted(starts_s, logging.time_s)]


def spells(draw: Generator, logging: Logging, share: float, count: int) -> Mask:
    """Marks spells that together take this share of the recording."""
    lengths = draw.dirichlet(np.full(count, 3.0)) * share
    pauses = draw.dirichlet(np.ones(count + 1))[:-1] * (1 - share)
    edges_s = np.cumsum(np.column_stack([pauses, lengths])) * logging.duration_s
    return np.asarray(np.searchsorted(edges_s, logging.time_s, side="right") % 2 == 1)


def low_pass_noise(draw: Generator, logging: Logging, sd: float, lag_s: float) -> Array:
    kept = math.exp(-logging.scan_s / lag_s)
    white = draw.normal(0.0, sd * math.sqrt(1 - kept**2), logging.scans)
    return filtered(np.ones(1), np.array([1.0, -kept]), white)


def lambda_tuning(loop: LoopScenario, lambda_s: float) -> Settings:
    """Returns Skogestad's PI settings for a closed-loop time constant."""
    process, total_s = loop.process, lambda_s + loop.dead_time_s
    if process.lag_s is None:
        return Settings(1 / (abs(process.gain) * total_s), 4 * total_s)
    lag_s = process.lag_s + process.second_lag_s / 2
    return Settings(lag_s / (abs(process.gain) * total_s), min(lag_s, 4 * total_s))


def slowest_sound_lambda_s(loop: LoopScenario) -> float:
    return max(2.5 * loop.dead_time_s, 0.7 * (loop.process.lag_s or 0.0))


def _logging(draw: Generator, family: _Family) -> Logging:
    scan_s, row_s = one_of(draw, family.scan_and_row_s)
    scans_per_row = round(row_s / scan_s)
    rows = between(draw, _ROWS[0], min(_ROWS[1], max(_MAX_SCANS / scans_per_row, _ROWS[0])))
    return Logging(float(scan_s), scans_per_row, round(rows))


def _sensor(draw: Generator, loop_type: LoopType, logging: Logging) -> SensorSpec:
    scan_s = logging.scan_s
    is_analyser = loop_type == "composition" and draw.random() < 0.6
    sample_s = scan_s * int(draw.integers(2, 7)) * is_analyser
    return SensorSpec(
        noise=between(draw, *_FAMILIES[loop_type].noise),
        noise_lag_s=one_of(draw, (0.0, 0.0, scan_s * draw.uniform(0.5, 3))),
        filter_s=one_of(draw, (0.0, scan_s * draw.uniform(0.5, 3))),
        sample_s=sample_s,
        delay_s=sample_s,
    )


def _tuned(draw: Generator, loop: LoopScenario) -> LoopScenario:
    gain, dead_time_s = abs(loop.process.gain), loop.dead_time_s
    if loop.process.lag_s is None:
        kc = between(draw, 0.5, 1.5) if loop.type == "surge-level" else between(draw, 1.5, 6)
        kc = min(kc, lambda_tuning(loop, 1.5 * dead_time_s).kc)
        # A level's damping ratio is half the root of this factor: from 0.8 to 1.4.
        settings = Settings(kc, between(draw, 2.5, 8) / (kc * gain))
    else:
        settings = lambda_tuning(loop, between(draw, dead_time_s, slowest_sound_lambda_s(loop)))
        has_derivative = loop.type == "temperature" and draw.random() < 0.5
        td_s = has_derivative * loop.process.second_lag_s * draw.uniform(0.3, 0.8)
        settings = Settings(settings.kc, settings.ti_s * between(draw, 0.8, 1.25), td_s)
    loop = replace(loop, settings=settings)
    while loop.ms > MAX_HEALTHY_MS:
        settings = Settings(0.9 * settings.kc, 1.1 * settings.ti_s, settings.td_s)
        loop = replace(loop, settings=settings)
    return loop


def op_per_noise(loop: LoopScenario) -> float:
    """Returns about how far the output jumps for a change of PV within one scan."""
    settings, scan_s = loop.settings, loop.logging.scan_s
    through_filter = math.sqrt(scan_s / (scan_s + 2 * loop.sensor.filter_s))
    return settings.kc * (1 + settings.td_s / (scan_s + settings.td_s / 10)) * through_filter


def _with_quiet_output(loop: LoopScenario) -> LoopScenario:
    noise = min(loop.sensor.noise, _MAX_OP_NOISE / op_per_noise(loop))
    return replace(loop, sensor=loop.sensor.model_copy(update={"noise": noise}))


def _load(draw: Generator, loop: LoopScenario) -> Array:
    logging, response_s = loop.logging, loop.response_s
    size = between(draw, 1.0, 5.0) if loop.type == "surge-level" else between(draw, 0.2, 3.0)
    load = low_pass_noise(draw, logging, size, response_s * between(draw, 3, 100))
    load += low_pass_noise(draw, logging, between(draw, 0.03, 0.4), loop.dead_time_s)
    if draw.random() < 0.5:
        load += steps(draw, logging, int(draw.integers(1, 7)), between(draw, 1, 6))
    return load
