"""Builds the simulated loops that the benchmarks tune.

They are the 64 benchmark plants from three starting settings each, or plants drawn from a seed,
with other shapes, gains, time scales and scan rates.
"""

import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agent.lti.margins import peak_sensitivity, ultimate_point
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.simulation.plant_file import PlantFile
from agent.site.schema import Limits
from hil_sim.plant.benchmark import STARTS, benchmark_plants
from hil_sim.spec import ControllerSpec, LoadSpec, PlantSpec, SensorSpec, ValveSpec

_DURATION_IN_PERIODS = 60


@dataclass(frozen=True)
class Case:
    """Holds one simulated loop, with its time scale and the seed of its noise."""

    name: str
    plant: PlantFile
    period_s: float
    seed: int
    best_iae: float | None = None


def bench_limits(period_s: float) -> Limits:
    duration_s = _DURATION_IN_PERIODS * period_s
    return Limits(pv=(35, 65), op=(0, 100), max_step=5, max_duration_s=duration_s)


def select_cases(
    noise: float, seed: int, random_count: int, trouble: str, families: tuple[str, ...] = ()
) -> list[Case]:
    """Returns so many random plants, or with a count of 0 the benchmark plants of `families`."""
    cases = (
        random_cases(random_count, noise, seed)
        if random_count
        else benchmark_cases(noise, seed, families)
    )
    return [with_trouble(case, trouble) for case in cases]


def benchmark_cases(noise: float, seed: int, families: tuple[str, ...] = ()) -> Iterator[Case]:
    plants = [each for each in benchmark_plants() if not families or {*families} & {*each.families}]
    for index, (each, start) in enumerate(itertools.product(plants, STARTS)):
        plant = PlantFile(
            plant=each.plant,
            controller=each.starts[start],
            sensor=SensorSpec(noise=noise),
            limits=bench_limits(each.period_s),
        )
        yield Case(
            f"{each.name}, {start}", plant, each.period_s, 1000 * seed + index, each.best_iae
        )


def with_trouble(case: Case, trouble: str) -> Case:
    """Returns the case with a load step, backlash, stiction or a drifting sensor."""
    sensor, period_s = case.plant.sensor, case.period_s
    load_at_s = random.Random(case.seed).uniform(0, 5) * period_s
    drifting = sensor.model_copy(update={"quantum": 0.5, "drift_per_s": 0.3 / period_s})
    changes: dict[str, dict[str, object]] = {
        "none": {},
        "load": {"load": LoadSpec(at_s=load_at_s, size=2.0)},
        "backlash": {"valve": ValveSpec(backlash=1.0)},
        "stiction": {"valve": ValveSpec(stiction=1.0)},
        "drift": {"sensor": drifting},
    }
    return replace(case, plant=case.plant.model_copy(update=changes[trouble]))


def true_model(case: Case) -> Model:
    """Returns the plant as the controller sees it: sampled, and rising with its input."""
    spec = case.plant.plant
    num = tuple(term if spec.rises_with_input else -term for term in spec.num)
    return Model(num, spec.den, spec.delay_s).sampled_every(case.plant.controller.scan_s)


def random_cases(count: int, noise: float, seed: int) -> Iterator[Case]:
    for index in range(1000 * seed, 1000 * seed + count):
        yield _random_case(random.Random(index), noise, index)


def random_plant_with_period(draw: random.Random, period_s: float) -> PlantFile:
    """Draws a plant with tighter limits, on a time scale at which time-outs and outages matter."""
    case = _random_case(draw, draw.choice((0.0, 0.05, 0.1)), 0)
    plant, start, stretch = case.plant.plant, case.plant.controller, period_s / case.period_s

    def stretched(terms: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(term * stretch**power for power, term in enumerate(terms[::-1]))[::-1]

    headroom = draw.uniform(6, 15)
    limits = {
        "pv": (50 - headroom, 50 + headroom),
        "op": draw.choice(((0, 100), (5, 95), (30, 70))),
    }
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
    time_constant_s = _log_uniform(draw, 0.1, 3000)
    shape = draw.choice(("lags", "lags", "integrating", "inverse", "lead", "underdamped"))
    num, den = [1.0], np.array([time_constant_s, 1.0])
    for _ in range(draw.randint(shape in ("inverse", "lead"), 3)):
        den = np.polymul(den, [time_constant_s * _log_uniform(draw, 0.02, 1), 1.0])
    if shape == "integrating":
        den = np.polymul(den, [1.0, 0.0])
    elif shape == "inverse":
        num = [-time_constant_s * _log_uniform(draw, 0.05, 1), 1.0]
    elif shape == "lead":
        num = [time_constant_s * _log_uniform(draw, 0.1, 0.8), 1.0]
    elif shape == "underdamped":
        pair_s = time_constant_s * _log_uniform(draw, 0.1, 1)
        den = np.polymul(den, [pair_s**2, 2 * draw.uniform(0.3, 0.9) * pair_s, 1.0])
    return shape, Model(
        tuple(num), tuple(den.tolist()), time_constant_s * _log_uniform(draw, 0.02, 5)
    )


def _log_uniform(draw: random.Random, low: float, high: float) -> float:
    return math.exp(draw.uniform(math.log(low), math.log(high)))
