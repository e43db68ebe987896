"""`bumpless demo`: the real runner and a real driver, against a simulated PLC on loopback."""

import asyncio
from dataclasses import dataclass

import numpy as np

from agent.cli import output
from agent.cli.chart import Chart, Line, span_of
from agent.cli.loopback import over_the_wire
from agent.cli.progress import live_trend, on_stop_signal, show_trend
from agent.cli.simulation import PlantFile, throwaway_runner
from agent.controller.block import Block
from agent.experiments.rig import Stretch, Trace
from agent.runtime.result import Outcome, Result
from agent.runtime.runner import Runner
from agent.site.schema import Limits
from hil_sim.plc import Plc
from hil_sim.spec import ControllerSpec, PlantSpec, SensorSpec

# A heater under timid settings, sped up so that the whole demo takes half a minute.
_PLANT = PlantFile(
    plant=PlantSpec(num=(2.0,), den=(0.12, 1.3, 1.0), delay_s=0.2),
    controller=ControllerSpec(scan_s=0.025, kc=0.3, ti_s=1.2),
    sensor=SensorSpec(noise=0.05, quantum=0.01),
    limits=Limits(pv=(35, 65), op=(0, 100), max_step=5, max_duration_s=35),
)
_LOAD = 6.0
_WATCH_LOAD_S = 8.0


@dataclass
class _Record:
    result: Result
    test: Trace
    before: Stretch
    after: Stretch | None = None


def run_demo(protocol: str, *, as_json: bool) -> int:
    record = asyncio.run(_demo(protocol))
    show_trend(record.test, as_json)
    if record.after is not None and not as_json:
        _compare(record.before, record.after)
    return output.report(record.result, as_json)


async def _demo(protocol: str) -> _Record:
    plc = Plc(_PLANT, asyncio.get_running_loop().time)
    async with over_the_wire(plc, _PLANT, protocol) as block:
        with throwaway_runner(block) as runner:
            runner.status.announce(f"A simulated PLC is running at {block.device}")
            with on_stop_signal(runner.abort), live_trend(runner.status):
                return await _before_and_after(plc, block, runner)


async def _before_and_after(plc: Plc, block: Block, runner: Runner) -> _Record:
    before = await _load_step(plc, block, runner, "old")
    record = _Record(await runner.tune(), runner.status.trace, before)
    if record.result.run and record.result.outcome is Outcome.PROPOSED:
        record.result = await runner.apply(record.result.run)
    if record.result.outcome is Outcome.APPLIED:
        after = await _load_step(plc, block, runner, "new")
        record.after = None if runner.is_aborted else after
    return record


async def _load_step(plc: Plc, block: Block, runner: Runner, which: str) -> Stretch:
    runner.status.announce(f"A load step under the {which} settings")
    trace = runner.status.trace = Trace()
    started_s = (await block.read()).time_s
    plc.add_load(_LOAD)
    while not runner.is_aborted and (not trace.time_s or trace.time_s[-1] < _WATCH_LOAD_S):
        await asyncio.sleep(block.loop.sample_time_s)
        sample = await block.read()
        trace.append(sample.time_s - started_s, sample["pv"], sample["sp"], sample["op"])
    return trace.since(0.0)


def _compare(before: Stretch, after: Stretch) -> None:
    steps = {"Before": (before, "red"), "After": (after, "green")}
    lines = [Line("PV", style, each.time_s, each.pv) for each, style in steps.values()]
    for (title, (stretch, _)), line in zip(steps.items(), lines, strict=True):
        error = np.abs(stretch.pv - stretch.sp)
        output.say(
            f"{title}: a load step of {_LOAD:g} % moves PV by {error.max():.1f}, "
            f"with an integrated error (IAE) of {np.trapezoid(error, stretch.time_s):.1f}."
        )
        output.console().print(Chart([line], rows=5, scale=span_of(lines)), "")
