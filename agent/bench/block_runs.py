"""Runs one test on one simulated block, in engineering units, with a right or a wrong profile."""

import asyncio
import math
import random
from dataclasses import dataclass, replace

from agent.bench.cases import Case, bench_limits, random_plant_with_period, true_model
from agent.core.request import Choices, Method
from agent.core.results import Result
from agent.lti.margins import ultimate_point
from agent.simulation.plant_file import PlantFile, block_on, throwaway_runner
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop
from hil_sim.blocks.base import Span
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import Plc
from hil_sim.virtual_time import run_on_virtual_time

# Not 0 to 100, or a gain in % per % could pass for one per unit.
PV_RANGE = Span(-20.0, 180.0)
# A panel controller holds whole seconds, and on this range no gain under 0.2 % per %.
_PERIODS_S = (20.0, 300.0)
_MIN_KC, _MIN_KU = 0.25, 2.0
MISTAKES = ("time unit", "band or gain", "sign", "normalising")


@dataclass(frozen=True)
class BlockRun:
    """Holds a test's result, and what the simulated PLC saw of it."""

    result: Result
    largest_bump: float
    """In % of the output's range."""
    is_as_found: bool
    eeprom_writes: int


def random_case(seed: int, noise: float) -> Case:
    draw = random.Random(f"blocks {seed}")
    while True:
        period_s = math.exp(draw.uniform(*map(math.log, _PERIODS_S)))
        plant = random_plant_with_period(draw, period_s)
        ultimate = ultimate_point(true_model(Case("", plant, period_s, seed)))
        if plant.controller.kc >= _MIN_KC and ultimate and ultimate[0] >= _MIN_KU:
            break
    sensor = plant.sensor.model_copy(update={"noise": noise})
    plant = plant.model_copy(update={"limits": bench_limits(period_s), "sensor": sensor})
    return Case(f"random {seed}", plant, period_s, seed)


def on_block(case: Case, block: str) -> Case:
    controller = case.plant.controller.model_copy(update={"block": block})
    return replace(case, plant=case.plant.model_copy(update={"controller": controller}))


def run_on_block(job: tuple[Case, Method, str | None]) -> BlockRun:
    """Runs a case with a method, and with one of MISTAKES in the profile or None."""
    return run_on_virtual_time(_run(*job))


async def _run(case: Case, method: Method, mistake: str | None) -> BlockRun:
    plant, loop = case.plant, _in_units(case.plant)
    if mistake:
        loop = loop.model_copy(update={"profile": mistaken(loop.profile, mistake, loop.action)})
    plc = Plc(
        plant, asyncio.get_running_loop().time, seed=case.seed, record=True, pv_range=PV_RANGE
    )
    found = _state(plc)
    with throwaway_runner(block_on(faulty_link(plc), plant, loop)) as runner:
        result = await runner.tune(Choices(method).request())
    await asyncio.sleep(2 * plc.scan_s)
    is_as_found = all(map(math.isclose, found, _state(plc)))
    bump = max((each.size for each in plc.bumps), default=0.0)
    return BlockRun(result, bump, is_as_found, plc.eeprom_writes)


def _state(plc: Plc) -> tuple[float, ...]:
    return (*plc.settings(), plc.block.sp, plc.block.mode)


def _in_units(plant: PlantFile) -> Loop:
    limits = plant.limits
    scaled = {
        "pv": tuple(map(PV_RANGE.in_units, limits.pv)),
        "max_step": limits.max_step * PV_RANGE.per_percent,
    }
    keys = {"pv_range": tuple(PV_RANGE), "limits": limits.model_copy(update=scaled)}
    return plant.loop().model_copy(update=keys)


def mistaken(spec: ProfileSpec, mistake: str, action: str) -> ProfileSpec:
    """Returns the profile with a mistake, such as minutes for seconds or a band for a gain."""
    gain = spec.gain
    if mistake == "time unit":
        integral, derivative = (
            term.model_copy(update={"unit": _other_unit(term.unit)})
            for term in (spec.integral, spec.derivative)
        )
        return spec.model_copy(update={"integral": integral, "derivative": derivative})
    is_negative = gain.sign == f"negative-for-{action}"
    changes: dict[str, dict[str, object]] = {
        "band or gain": {"kind": "gain" if gain.kind == "band" else "band"},
        "sign": {"sign": "positive" if is_negative else f"negative-for-{action}"},
        "normalising": {"normalised": not gain.normalised},
    }
    return spec.model_copy(update={"gain": gain.model_copy(update=changes[mistake])})


def _other_unit(unit: str) -> str:
    start, slash, time = unit.rpartition("/")
    return start + slash + ("min" if time == "s" else "s")
