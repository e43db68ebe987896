"""Joins the real runner to a simulated PLC. The runner gets the tags, and nothing of the plant."""

import asyncio
import random
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

import structlog
from pydantic import Field

from agent.controller.block import Block
from agent.runtime.runner import Runner
from agent.site.cross_checks import limit_problems, table_at
from agent.site.schema import AgentSection, Limits, Loop, Tags
from agent.site.toml_file import Table
from agent.site.validation import Problem, load_toml
from agent.store.database import Database
from agent.tuning.request import Controller, Request, Rule
from drivers.memory import MemoryDriver
from hil_sim.fault_draw import draw_faults
from hil_sim.faults import faulty_link
from hil_sim.pid_block import USUAL_FILTER_N
from hil_sim.plc import OPTION_TAGS, TAGS, WATCHDOG_TAGS, Plc
from hil_sim.spec import FaultSpec, LoopSpec

LOOP_NAME = "TIC101"
_PERCENT = (0.0, 100.0)

_log = structlog.get_logger()


class PlantFile(LoopSpec):
    limits: Limits = Field(description="a [limits] table with pv, op, max_step and max_duration_s")

    @classmethod
    def read(cls, path: Path) -> "PlantFile":
        return load_toml(path, cls, _plant_problems)

    def with_faults_from(self, seed: int | None, *, by_hand: bool = False) -> "PlantFile":
        if seed is None:
            return self
        drawn = draw_faults(random.Random(seed), self, by_hand=by_hand)
        return self.model_copy(update={"faults": (*self.faults, *drawn)})

    def able_to_hold(self, request: Request) -> "PlantFile":
        """With a block that has the tag which the request needs, if the file does not name it."""
        start, keys = self.controller, {}
        if request.controller is Controller.PPI and start.dead_time_s is None:
            keys["dead_time_s"] = 0.0
        if request.rule is Rule.KRISTIANSSON_LENNARTSON and start.derivative_filter is None:
            keys["derivative_filter"] = USUAL_FILTER_N
        return self.model_copy(update={"controller": start.model_copy(update=keys)})

    def loop(self, tags: Mapping[str, object] | None = None, *, watchdog: bool = False) -> Loop:
        """What an engineer would put in the site file for this loop."""
        addresses = tags or {tag: tag for tag in TAGS}
        start = self.controller
        options = start.setpoint_weight, start.derivative_filter, start.dead_time_s
        unused = [tag for tag, value in zip(OPTION_TAGS, options, strict=True) if value is None]
        unused += () if watchdog else WATCHDOG_TAGS
        named = {tag: at for tag, at in addresses.items() if tag not in unused}
        return Loop(
            connection="plc",
            profile="generic-ideal",
            action=self.action,
            sample_time_s=self.controller.scan_s,
            pv_range=_PERCENT,
            op_range=_PERCENT,
            derivative_on=start.derivative_on,
            limits=self.limits,
            tags=Tags.model_validate(named),
        )


def loop_name(number: int) -> str:
    """Of a simulated PLC's loops, counted from 0."""
    return f"TIC{101 + number}"


def announce_fault(fault: FaultSpec) -> None:
    _log.info(f"Simulated fault: {fault}", loop=LOOP_NAME)


def _plant_problems(plant: Table) -> Iterator[Problem]:
    scan_s = table_at(plant, "controller").get("scan_s")
    return limit_problems(table_at(plant, "limits"), _PERCENT, _PERCENT, scan_s)


@contextmanager
def throwaway_runner(block: Block, *, durable: bool = False) -> Iterator[Runner]:
    with (
        tempfile.TemporaryDirectory(prefix="bumpless-") as state_dir,
        closing(Database(Path(state_dir), durable=durable)) as database,
    ):
        yield Runner(block, database, AgentSection())


@contextmanager
def simulated(plant: PlantFile, seed: int, *, record: bool = False) -> Iterator[tuple[Plc, Runner]]:
    plc = Plc(plant, asyncio.get_running_loop().time, seed=seed, record=record)
    driver = MemoryDriver(faulty_link(plc, announce_fault))
    with throwaway_runner(Block(LOOP_NAME, plant.loop(), driver, "memory")) as runner:
        yield plc, runner
