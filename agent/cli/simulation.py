"""Joins the real runner to a simulated PLC. The runner gets the tags, and nothing of the plant."""

import asyncio
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from pydantic import Field

from agent.controller.block import Block
from agent.runtime.runner import Runner
from agent.site.cross_checks import limit_problems, table_at
from agent.site.schema import AgentSection, Limits, Loop, Tags
from agent.site.toml_file import Table
from agent.site.validation import Problem, load_toml
from agent.store.database import Database
from drivers.memory import MemoryDriver
from hil_sim.plc import TAGS, Plc
from hil_sim.spec import LoopSpec

LOOP_NAME = "TIC101"
_PERCENT = (0.0, 100.0)


class PlantFile(LoopSpec):
    limits: Limits = Field(description="a [limits] table with pv, op, max_step and max_duration_s")

    @classmethod
    def read(cls, path: Path) -> "PlantFile":
        return load_toml(path, cls, _plant_problems)

    def loop(self, tags: Mapping[str, object] | None = None) -> Loop:
        """What an engineer would put in the site file for this loop."""
        return Loop(
            connection="plc",
            profile="generic-ideal",
            action=self.action,
            sample_time_s=self.controller.scan_s,
            pv_range=_PERCENT,
            op_range=_PERCENT,
            limits=self.limits,
            tags=Tags.model_validate(tags or {tag: tag for tag in TAGS}),
        )


def _plant_problems(plant: Table) -> Iterator[Problem]:
    scan_s = table_at(plant, "controller").get("scan_s")
    return limit_problems(table_at(plant, "limits"), _PERCENT, _PERCENT, scan_s)


@contextmanager
def throwaway_runner(block: Block) -> Iterator[Runner]:
    with (
        tempfile.TemporaryDirectory(prefix="bumpless-") as state_dir,
        closing(Database(Path(state_dir), durable=False)) as database,
    ):
        yield Runner(block, database, AgentSection().restore_timeout_s)


@contextmanager
def simulated(plant: PlantFile, seed: int, *, record: bool = False) -> Iterator[tuple[Plc, Runner]]:
    plc = Plc(plant, asyncio.get_running_loop().time, seed=seed, record=record)
    with throwaway_runner(Block(LOOP_NAME, plant.loop(), MemoryDriver(plc), "memory")) as runner:
        yield plc, runner
