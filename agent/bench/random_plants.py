"""Plants drawn from a seed, of other shapes, gains, time scales and scan rates than the 64."""

import math
import random
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agent.bench.overshoot import Case, bench_limits
from agent.lti.margins import peak_sensitivity, ultimate_point
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.simulation.plant_file import PlantFile
from hil_sim.spec import ControllerSpec, PlantSpec, SensorSpec


def random_cases(count: int, noise: float, seed: int) -> Iterator[Case]:
    for index in range(1000 * seed, 1000 * seed + count):
        yield _random_case(random.Random(index), noise, index)


def random_plant_with_period(draw: random.Random, period_s: float) -> PlantFile:
    """On a chosen time scale, where time-outs and outages matter, and with tighter limits."""
    case = _random_case(draw, draw.choice((0.0, 0.05, 0.1)), 0)
    plant, start, stretch = case.plant.plant, case.plant.controller, period_s / case.period_s

    def stretched(terms: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(term * stretch**power for power, term in enumerate(terms[::-1]))[::-1]

    room = draw.uniform(6, 15)
    limits = {"pv": (50 - room, 50 + room), "op": draw.choice(((0, 100), (5, 95), (30, 70)))}
    return PlantFile(
        plant=PlantSpec(
            num=stretched(plant.num), den=stretched(plant.den), delay_s=stretch * plant.delay_s
        ),
        controller=ControllerSpec(
            scan_s=stretch * start.scan_s,
            kc=start.kc,
            ti_s=stretch * start.ti_s,
            td_s=draw.choice((0.0, 0.0, 0.02 * period_s)),
        ),
        sensor=case.plant.sensor,
        limits=bench_limits(period_s).model_copy(update=limits),
    )


def _random_case(draw: random.Random, noise: float, seed: int) -> Case:
    while True:
        shape, unit_model = _random_shape(draw)
        ultimate = ultimate_point(unit_model)
        assert ultimate is not None  # Every shape has a delay.
        unit_ku, period_s = ultimate
        ku = _log_uniform(draw, 0.5, 10)
        model = replace(unit_model, num=tuple(term * unit_ku / ku for term in unit_model.num))
        scan_s = period_s / _log_uniform(draw, 20, 200)
        start = Settings(ku * _log_uniform(draw, 0.02, 0.6), period_s * _log_uniform(draw, 0.3, 5))
        if peak_sensitivity(model.sampled_every(scan_s), start) < 4:
            break
    sign = draw.choice((1, -1))
    plant = PlantFile(
        plant=PlantSpec(
            num=tuple(sign * term for term in model.num), den=model.den, delay_s=model.delay_s
        ),
        controller=ControllerSpec(scan_s=scan_s, kc=start.kc, ti_s=start.ti_s),
        sensor=SensorSpec(noise=noise, quantum=draw.choice((0.0, 0.05, 0.1))),
        limits=bench_limits(period_s),
    )
    return Case(f"random {seed}, {shape}", plant, period_s, seed)


def _random_shape(draw: random.Random) -> tuple[str, Model]:
    lag_s = _log_uniform(draw, 0.1, 3000)
    shape = draw.choice(("lags", "lags", "integrating", "inverse", "lead", "underdamped"))
    num, den = [1.0], np.array([lag_s, 1.0])
    for _ in range(draw.randint(shape in ("inverse", "lead"), 3)):
        den = np.polymul(den, [lag_s * _log_uniform(draw, 0.02, 1), 1.0])
    if shape == "integrating":
        den = np.polymul(den, [1.0, 0.0])
    elif shape == "inverse":
        num = [-lag_s * _log_uniform(draw, 0.05, 1), 1.0]
    elif shape == "lead":
        num = [lag_s * _log_uniform(draw, 0.1, 0.8), 1.0]
    elif shape == "underdamped":
        pair_s = lag_s * _log_uniform(draw, 0.1, 1)
        den = np.polymul(den, [pair_s**2, 2 * draw.uniform(0.3, 0.9) * pair_s, 1.0])
    return shape, Model(tuple(num), tuple(den.tolist()), lag_s * _log_uniform(draw, 0.02, 5))


def _log_uniform(draw: random.Random, low: float, high: float) -> float:
    return math.exp(draw.uniform(math.log(low), math.log(high)))
