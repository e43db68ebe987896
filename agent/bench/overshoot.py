"""Scores the overshoot method: does a noisy on-line run give what the rule would without noise?"""

import asyncio
import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agent.core.features import Features
from agent.core.request import Choices, Method
from agent.core.results import Result
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.signals.peaks import estimated_final, overshoot_of
from agent.simulation.plant_file import PlantFile, simulated
from agent.site.schema import Limits
from agent.tuning.rules.overshoot import pi_settings
from hil_sim.plant.benchmark import STARTS, benchmark_plants
from hil_sim.plant.process import Plant
from hil_sim.record import Scan
from hil_sim.spec import LoadSpec, SensorSpec, ValveSpec
from hil_sim.virtual_time import run_on_virtual_time

_DURATION_IN_PERIODS = 60


@dataclass(frozen=True)
class Case:
    name: str
    plant: PlantFile
    period_s: float
    seed: int
    best_iae: float | None = None


@dataclass(frozen=True)
class OvershootScore:
    """Errors are the worst of Kc, Ti and Kc/Ti, as a share of the noise-free rule's."""

    case: Case
    result: Result
    steps: int
    largest_bump: float
    largest_switch: float
    largest_excursion: float
    ms: float = math.nan
    error: float = math.nan
    error_to_settled: float = math.nan

    @property
    def periods(self) -> float:
        return self.result.elapsed_s / self.case.period_s


def bench_limits(period_s: float) -> Limits:
    duration_s = _DURATION_IN_PERIODS * period_s
    return Limits(pv=(35, 65), op=(0, 100), max_step=5, max_duration_s=duration_s)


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
    """The same case on a plant that is not ideal."""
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
    """As the controller sees it, and rising with its input."""
    spec = case.plant.plant
    num = tuple(term if spec.rises_with_input else -term for term in spec.num)
    return Model(num, spec.den, spec.delay_s).sampled_every(case.plant.controller.scan_s)


def score(case: Case) -> OvershootScore:
    result, scans = run_on_virtual_time(_run(case))
    pairs = list(itertools.pairwise(scans))
    steps = sum(before.sp != after.sp for before, after in pairs)
    bump = max((_bump(*pair) for pair in pairs), default=0.0)
    sign = case.plant.loop().action_sign
    switch = max((_switch(*pair, sign) for pair in pairs), default=0.0)
    excursion = max(abs(scan.true_pv - 50) for scan in scans)
    if result.settings is None or not isinstance(result.features, Features):
        return OvershootScore(case, result, steps, bump, switch, excursion)
    truth = true_model(case)
    estimated, settled = _noise_free_features(case, truth, result.features.kc0)
    return OvershootScore(
        case,
        result,
        steps,
        bump,
        switch,
        excursion,
        peak_sensitivity(truth, result.settings),
        _error(result.settings, pi_settings(estimated)),
        _error(result.settings, pi_settings(settled)),
    )


async def _run(case: Case) -> tuple[Result, list[Scan]]:
    with simulated(case.plant, case.seed, record=True) as (plc, runner):
        result = await runner.tune(Choices(Method.OVERSHOOT).request())
        await asyncio.sleep(plc.scan_s)
        plc.catch_up()
        return result, plc.scans


def _bump(before: Scan, after: Scan) -> float:
    """How far a new gain put the output from where the old one would have, setpoint steps aside."""
    if before.sp != after.sp:
        return 0.0
    return abs((after.gain - before.gain) * (after.sp - after.pv))


def _switch(before: Scan, after: Scan, action_sign: float) -> float:
    """The output's move as the integral goes off or on, less the P term's usual answer to PV."""
    if before.integral == after.integral or before.sp != after.sp:
        return 0.0
    return abs(after.op - before.op - action_sign * before.gain * (before.pv - after.pv))


def _noise_free_features(case: Case, truth: Model, kc0: float) -> tuple[Features, Features]:
    """With the paper's estimate of the final value, and with the true one.

    Read straight off an exact response, so that the agent's peak finder is not its own judge.
    """
    scan_s = case.plant.controller.scan_s
    plant = Plant(case.plant.plant, scan_s)
    gain = kc0 if case.plant.plant.rises_with_input else -kc0
    response = [0.0]
    for _ in range(round(4 * case.period_s / scan_s)):
        response.append(plant.step(gain * (1 - response[-1])))
    peak = max(response)
    top = int(np.flatnonzero(np.array(response) >= peak * (1 - 1e-4))[-1])
    bottom = top
    while bottom + 1 < len(response) and response[bottom + 1] <= response[bottom] + 1e-9:
        bottom += 1
    settled = kc0 * truth.num[-1] / (truth.den[-1] + kc0 * truth.num[-1])

    def features(final: float) -> Features:
        return Features(kc0, overshoot_of(peak, final), top * scan_s, final)

    return features(estimated_final(peak, response[bottom])), features(settled)


def _error(found: Settings, wanted: Settings) -> float:
    kc_ratio, ti_ratio = found.kc / wanted.kc, found.ti_s / wanted.ti_s
    return max(abs(ratio - 1) for ratio in (kc_ratio, ti_ratio, kc_ratio / ti_ratio))
