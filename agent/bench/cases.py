"""Builds the simulated loops that the benchmarks tune.

They are the 64 benchmark plants from three starting settings each, or plants drawn from a seed,
with other shapes, gains, time scales and scan rates.
"""

import itertools
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar, get_args

import numpy as np
from pydantic import BaseModel
from scipy.optimize import bisect

from agent.bench.load_level import correlation_time_s, pv_sd_under
from agent.lti.margins import peak_sensitivity, ultimate_point
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.simulation.plant_file import PlantFile
from agent.site.schema import Limits
from agent.tuning.optimiser import Optimum
from agent.tuning.robust import Constraints, UncertainModel, optimum
from hil_sim.plant.benchmark import STARTS, benchmark_plants
from hil_sim.spec import (
    ControllerSpec,
    LoadSpec,
    PlantSpec,
    SensorSpec,
    ValveSpec,
    WanderKind,
    WanderSpec,
)

Section = TypeVar("Section", bound=BaseModel)

_DURATION_IN_PERIODS = 60
BEST_MS = 1.6
# How long a loop runs under a wandering load before its test.
_RUN_IN_TIME_CONSTANTS = 4
_MAX_RUN_IN_SCANS = 30_000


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
    """Returns the case with the named imperfection, as docs/reference/simulator.md lists them."""
    start, sensor, draw = case.plant.controller, case.plant.sensor, random.Random(case.seed)
    load = LoadSpec(at_s=draw.uniform(0, 5) * case.period_s, size=2.0)
    drifting = _changed(sensor, quantum=0.5, drift_per_s=0.3 / case.period_s)
    draw.seed(f"trouble {case.seed}")  # The case's own seed has drawn its plant.
    troubles: dict[str, Callable[[], Case]] = {
        "none": lambda: case,
        "load": lambda: _with(case, load=load),
        "backlash": lambda: _with(case, valve=ValveSpec(backlash=1.0)),
        "stiction": lambda: _with(case, valve=ValveSpec(stiction=1.0)),
        "drift": lambda: _with(case, sensor=drifting),
        "wander-10": lambda: _with_wander(case, 0.1, draw),
        "wander-20": lambda: _with_wander(case, 0.2, draw),
        "noise": lambda: _with_noise(case, 0.2),
        "oscillating": lambda: _with_wander(_badly_tuned(case, draw), 0.3, draw),
        "rate-limit": lambda: _with_rate_limit(case, 0.25),
        "curved": lambda: _with(case, valve=ValveSpec(rangeability=50.0)),
        "skew": lambda: _with(case, controller=_changed(start, op_one_scan_old=True)),
        "filter": lambda: _with_filters(case, draw),
        "analyser": lambda: _with_analyser(case, draw),
    }
    return troubles[trouble]()


def true_model(case: Case) -> Model:
    """Returns the plant as the controller sees it at the operating point, rising with its input.

    It has the lags of the valve and the PV filter, and the mean dead time of each hold.
    """
    spec, sensor = case.plant.plant, case.plant.sensor
    num = tuple(term if spec.rises_with_input else -term for term in spec.num)
    model = Model(num, spec.den, spec.delay_s + sensor.delay_s)
    for lag_s in filter(None, (case.plant.valve.lag_s, sensor.filter_s)):
        model = model.times(Model((1.0,), (lag_s, 1.0), 0.0))
    return model.sampled_every(max(case.plant.controller.scan_s, sensor.sample_s))


def best_pi(case: Case) -> Optimum:
    """Returns the PI with the least load IAE on the true plant."""
    best = optimum(UncertainModel(true_model(case)), Constraints(BEST_MS))
    assert best
    return best


def old_settings(case: Case) -> Settings:
    start = case.plant.controller
    return Settings(start.kc, start.ti_s or math.inf, start.td_s)


def _changed(section: Section, **keys: object) -> Section:
    return section.model_copy(update=keys)


def _with(case: Case, **tables: object) -> Case:
    return replace(case, plant=_changed(case.plant, **tables))


def _tuned(case: Case, settings: Settings) -> Case:
    return _with(
        case, controller=_changed(case.plant.controller, kc=settings.kc, ti_s=settings.ti_s)
    )


def _with_wander(case: Case, level: float, draw: random.Random) -> Case:
    """Adds a load that gives PV a standard deviation of `level` times max_step, as it is tuned."""
    kinds = get_args(WanderKind)
    kind = kinds[case.seed % len(kinds)]
    is_periodic = kind == "sinusoid"
    periods = log_uniform(draw, 1, 12) if is_periodic else log_uniform(draw, 0.5, 5)
    phase_deg = draw.uniform(0, 360) * is_periodic
    unit = WanderSpec(kind=kind, size=1.0, time_s=periods * case.period_s, phase_deg=phase_deg)
    model, old, start = true_model(case), old_settings(case), case.plant.controller
    size = level * case.plant.limits.max_step / pv_sd_under(unit, model, old)
    settling_s = _RUN_IN_TIME_CONSTANTS * max(correlation_time_s(model, old), unit.time_s)
    running_for_s = min(settling_s, _MAX_RUN_IN_SCANS * start.scan_s)
    return _with(
        case,
        wander=(_changed(unit, size=size),),
        controller=_changed(start, running_for_s=running_for_s),
    )


def _badly_tuned(case: Case, draw: random.Random) -> Case:
    """Raises the gain, or in every other case cuts the integral time, until Ms is 4 to 10."""
    model, old, ms = true_model(case), old_settings(case), draw.uniform(4, 10)

    def pushed(decades: float) -> Settings:
        if case.seed % 2:
            return replace(old, ti_s=old.ti_s / 10**decades)
        return replace(old, kc=old.kc * 10**decades)

    if peak_sensitivity(model, old) >= ms:
        return case
    decades = bisect(
        lambda each: 1 / peak_sensitivity(model, pushed(each)) - 1 / ms, 0, 5, xtol=1e-4
    )
    return _tuned(case, pushed(float(decades)))


def _with_noise(case: Case, level: float) -> Case:
    """Adds white noise of `level` times max_step, and lifts the limit on the output's noise."""
    sensor, limits = case.plant.sensor, case.plant.limits
    noisy = _changed(sensor, noise=level * limits.max_step)
    return _with(case, sensor=noisy, limits=_changed(limits, op_noise=100.0))


def _with_rate_limit(case: Case, periods: float) -> Case:
    """Adds a rate limit at which the best PI's answer to max_step takes so many periods."""
    op_step = best_pi(case).settings.kc * case.plant.limits.max_step
    return _with(case, valve=ValveSpec(rate_per_s=op_step / (periods * case.period_s)))


def _with_filters(case: Case, draw: random.Random) -> Case:
    filter_s, noise_s, valve_s = (case.period_s * log_uniform(draw, 0.02, 0.2) for _ in range(3))
    sensor = _changed(case.plant.sensor, filter_s=filter_s, noise_lag_s=noise_s)
    return _slowed(case, sensor=sensor, valve=ValveSpec(lag_s=valve_s))


def _with_analyser(case: Case, draw: random.Random) -> Case:
    scan_s = case.plant.controller.scan_s
    sample_s = scan_s * max(2, round(case.period_s * log_uniform(draw, 0.05, 0.3) / scan_s))
    delay_s = draw.choice((0.0, sample_s))
    return _slowed(case, sensor=_changed(case.plant.sensor, sample_s=sample_s, delay_s=delay_s))


def _slowed(case: Case, **tables: object) -> Case:
    """Adds lags or dead time, and moves the time scale, the limits and the old settings to suit."""
    slowed = _with(case, **tables)
    model = true_model(slowed)
    before, after = ultimate_point(true_model(case)), ultimate_point(model)
    assert before and after  # Sampling gives every plant a dead time.
    stretch, old = after[1] / before[1], old_settings(case)
    start = replace(old, kc=old.kc * after[0] / before[0], ti_s=old.ti_s * stretch)
    period_s = case.period_s * stretch
    slowed = _with(_tuned(slowed, start), limits=bench_limits(period_s))
    return replace(slowed, period_s=period_s, best_iae=None)


def random_cases(count: int, noise: float, seed: int) -> Iterator[Case]:
    for index in range(1000 * seed, 1000 * seed + count):
        yield _random_case(random.Random(index), noise, index)


def random_stream(noise: float, seed: int) -> Iterator[Case]:
    """Yields random plants without end, for a benchmark that takes only some kinds."""
    for index in itertools.count(1_000_000 * (seed + 1)):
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
        ku = log_uniform(draw, 0.5, 10)
        model = replace(unit_model, num=tuple(term * unit_ku / ku for term in unit_model.num))
        scan_s = period_s / log_uniform(draw, 20, 200)
        start = Settings(ku * log_uniform(draw, 0.02, 0.6), period_s * log_uniform(draw, 0.3, 5))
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
    time_constant_s = log_uniform(draw, 0.1, 3000)
    shape = draw.choice(("lags", "lags", "integrating", "inverse", "lead", "underdamped"))
    num, den = [1.0], np.array([time_constant_s, 1.0])
    for _ in range(draw.randint(shape in ("inverse", "lead"), 3)):
        den = np.polymul(den, [time_constant_s * log_uniform(draw, 0.02, 1), 1.0])
    if shape == "integrating":
        den = np.polymul(den, [1.0, 0.0])
    elif shape == "inverse":
        num = [-time_constant_s * log_uniform(draw, 0.05, 1), 1.0]
    elif shape == "lead":
        num = [time_constant_s * log_uniform(draw, 0.1, 0.8), 1.0]
    elif shape == "underdamped":
        pair_s = time_constant_s * log_uniform(draw, 0.1, 1)
        den = np.polymul(den, [pair_s**2, 2 * draw.uniform(0.3, 0.9) * pair_s, 1.0])
    return shape, Model(
        tuple(num), tuple(den.tolist()), time_constant_s * log_uniform(draw, 0.02, 5)
    )


def log_uniform(draw: random.Random, low: float, high: float) -> float:
    return math.exp(draw.uniform(math.log(low), math.log(high)))
