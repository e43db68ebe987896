"""`bumpless demo`: the real runner and a real driver, against a simulated PLC on loopback."""

import asyncio
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agent.cli import output
from agent.cli.chart import Chart, ChartLine, span_of
from agent.cli.documents import Documents
from agent.cli.process import on_stop_signal
from agent.cli.progress import live_trend, show_trend
from agent.controller.block import Block
from agent.core.reasons import Stop
from agent.core.results import Outcome, Result
from agent.core.samples import Stretch, Trace
from agent.report.stored import of_a_simulation
from agent.runtime.runner import Runner
from agent.simulation.loopback import over_the_wire
from agent.simulation.plant_file import PlantFile, throwaway_store
from agent.site.schema import AgentSection, Limits
from agent.store.audit import Actor
from agent.store.database import Database
from hil_sim.plc import Plc
from hil_sim.spec import ControllerSpec, PlantSpec, SensorSpec

# A heater under timid settings, sped up so that the whole demo takes half a minute.
_PLANT = PlantFile(
    plant=PlantSpec(num=(2.0,), den=(0.12, 1.3, 1.0), delay_s=0.2),
    controller=ControllerSpec(scan_s=0.025, kc=0.3, ti_s=1.2),
    sensor=SensorSpec(noise=0.05, quantum=0.01),
    limits=Limits(pv=(35, 65), op=(0, 100), max_step=5, max_duration_s=35),
)
_REPORT = "bumpless-demo.html"
_LOAD = 6.0
_WATCH_LOAD_S = 8.0


@dataclass
class _DemoRecord:
    result: Result
    test: Trace
    before: Stretch
    after: Stretch | None = None


@output.with_clear_errors
def run_demo(protocol: str, wanted: Documents, *, as_json: bool) -> int:
    documents = Documents(wanted.report or usual_report(), wanted.csv)
    documents.check()
    with throwaway_store() as database:
        record = asyncio.run(_demo(protocol, database))
        show_trend(record.test, as_json)
        if record.after is not None and not as_json:
            _compare(record.before, record.after)
        status = output.report(record.result, as_json)
        documents.write(
            lambda: of_a_simulation(database, record.result, _facts(record)), aloud=not as_json
        )
    return status


def usual_report() -> Path:
    """A folder that cannot be written, as in a container, is no reason to refuse the demo."""
    try:
        Documents(Path(_REPORT)).check()
    except Stop:
        return Path(tempfile.mkdtemp(prefix="bumpless-")) / _REPORT
    return Path(_REPORT)


def _facts(record: _DemoRecord) -> list[tuple[str, str]]:
    if record.after is None:
        return []
    (old_peak, old_iae), (new_peak, new_iae) = _upset(record.before), _upset(record.after)
    told = (
        f"a load step of {_LOAD:g} % moved PV by {old_peak:.1f} with an IAE of {old_iae:.1f} under "
        f"the old settings, and by {new_peak:.1f} with {new_iae:.1f} under the new."
    )
    return [("Measured", told)]


def _upset(stretch: Stretch) -> tuple[float, float]:
    """The largest error, and the integrated one."""
    error = np.abs(stretch.pv - stretch.sp)
    return float(error.max()), float(np.trapezoid(error, stretch.time_s))


async def _demo(protocol: str, database: Database) -> _DemoRecord:
    plc = Plc(_PLANT, asyncio.get_running_loop().time)
    async with over_the_wire(plc, _PLANT, protocol) as block:
        runner = Runner(block, database, AgentSection(), actor=Actor.at_the_command_line())
        runner.status.announce(f"A simulated PLC is running at {block.device}")
        with on_stop_signal(runner.abort), live_trend(runner.status):
            return await _before_and_after(plc, block, runner)


async def _before_and_after(plc: Plc, block: Block, runner: Runner) -> _DemoRecord:
    before = await _load_step(plc, block, runner, "old")
    record = _DemoRecord(await runner.tune(), runner.status.trace, before)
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
    lines = [ChartLine("PV", style, each.time_s, each.pv) for each, style in steps.values()]
    for (title, (stretch, _)), line in zip(steps.items(), lines, strict=True):
        peak, iae = _upset(stretch)
        output.say(
            f"{title}: a load step of {_LOAD:g} % moves PV by {peak:.1f}, "
            f"with an integrated error (IAE) of {iae:.1f}."
        )
        output.console().print(Chart([line], rows=5, scale=span_of(lines)), "")
