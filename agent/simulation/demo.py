"""Runs the demo: the real runner and a real driver, on a simulated PLC on loopback."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from agent.controller.block import Block
from agent.core.reasons import Outcome
from agent.core.samples import Stretch
from agent.runtime.runner import Runner
from agent.runtime.status import Attendant, unattended
from agent.simulation.loopback import over_the_wire
from agent.simulation.plant_file import PlantFile, throwaway_store
from agent.simulation.simulate import SimulatedRun
from agent.site.schema import AgentSection, Limits
from agent.store.audit import Actor
from agent.store.database import Database
from hil_sim.plc import Plc
from hil_sim.spec import ControllerSpec, PlantSpec, SensorSpec

# A heater under sluggish settings, sped up so that the whole demo takes half a minute.
_PLANT = PlantFile(
    plant=PlantSpec(num=(2.0,), den=(0.12, 1.3, 1.0), delay_s=0.2),
    controller=ControllerSpec(scan_s=0.025, kc=0.3, ti_s=1.2),
    sensor=SensorSpec(noise=0.05, quantum=0.01),
    limits=Limits(pv=(35, 65), op=(0, 100), max_step=5, max_duration_s=35),
)
LOAD_STEP = 6.0
"""In percent of the output."""
_WATCH_LOAD_S = 8.0


@dataclass(frozen=True)
class MeasuredLoadStep:
    """Holds the loop's response to a load step."""

    samples: Stretch

    @property
    def peak_error(self) -> float:
        return float(np.abs(self.samples.pv - self.samples.sp).max())

    @property
    def iae(self) -> float:
        return float(np.trapezoid(np.abs(self.samples.pv - self.samples.sp), self.samples.time_s))


@dataclass(frozen=True)
class Demo:
    """Holds the demo's run, and a load step under the old and the new settings."""

    run: SimulatedRun
    before: MeasuredLoadStep
    after: MeasuredLoadStep | None
    """None unless the settings were applied, and the step was watched to its end."""


@contextmanager
def demo(protocol: str, actor: Actor, attendant: Attendant = unattended) -> Iterator[Demo]:
    """Tunes and applies by "opcua" or "modbus", in real time. The store is deleted afterwards."""

    async def job(database: Database) -> Demo:
        plc = Plc(_PLANT, asyncio.get_running_loop().time)
        async with over_the_wire(plc, _PLANT, protocol) as block:
            runner = Runner(block, database, AgentSection(), actor=actor)
            runner.status.announce(f"A simulated PLC is running at {block.device}")
            with attendant(runner.status, runner.abort):
                return await _before_and_after(plc, block, runner, database)

    with throwaway_store() as database:
        yield asyncio.run(job(database))


async def _before_and_after(plc: Plc, block: Block, runner: Runner, database: Database) -> Demo:
    before, after = await _load_step(plc, block, runner, "old"), None
    result, trace = await runner.tune(), runner.status.trace
    if result.run and result.outcome is Outcome.PROPOSED:
        result = await runner.apply(result.run)
    if result.outcome is Outcome.APPLIED:
        step = await _load_step(plc, block, runner, "new")
        after = None if runner.is_aborted else step
    facts = [("Measured", _comparison(before, after))] if after else []
    return Demo(SimulatedRun(result, trace, block.loop, database, facts), before, after)


async def _load_step(plc: Plc, block: Block, runner: Runner, which: str) -> MeasuredLoadStep:
    runner.status.announce(f"A load step under the {which} settings")
    runner.status.start_trace()
    trace = runner.status.trace
    started_s = (await block.read()).time_s
    plc.add_load(LOAD_STEP)
    while not runner.is_aborted and (not trace.time_s or trace.time_s[-1] < _WATCH_LOAD_S):
        await asyncio.sleep(block.loop.sample_time_s)
        sample = await block.read()
        trace.append(sample.time_s - started_s, sample["pv"], sample["sp"], sample["op"])
    return MeasuredLoadStep(trace.since(0.0))


def _comparison(old: MeasuredLoadStep, new: MeasuredLoadStep) -> str:
    return (
        f"a load step of {LOAD_STEP:g} % moved PV by {old.peak_error:.1f} with an IAE of "
        f"{old.iae:.1f} under the old settings, and by {new.peak_error:.1f} with {new.iae:.1f} "
        "under the new."
    )
