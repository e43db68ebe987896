"""Joins the real runner to a simulated PLC. The runner gets the tags, and nothing of the plant."""

import asyncio
import functools
import random
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import structlog
from pydantic import AfterValidator, Field

from agent.controller.block import Block
from agent.controller.cascade import NO_CASCADE, Cascade
from agent.core.request import Controller, Request, Rule
from agent.runtime.runner import Runner
from agent.simulation.panel_bank import PanelBank
from agent.simulation.plant_limits import simulation_problems, slave_problems
from agent.site.cross_checks import limit_problems, table_at
from agent.site.profile_files import as_profile, profile_named, with_whole_path
from agent.site.schema import AgentSection, Limits, Loop, Tags
from agent.site.toml_file import Table, read_tables
from agent.site.validation import Problem, refuse_any, validated
from agent.store.audit import Actor
from agent.store.database import Database
from drivers.memory import MemoryDriver, TagBank
from hil_sim.blocks import derivative_on_of, registers_of, tags_of
from hil_sim.blocks.generic_ideal import USUAL_FILTER_N
from hil_sim.cascade import CascadedPlc
from hil_sim.faults.draw import draw_faults
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import OPTION_TAGS, WATCHDOG_TAGS, Plc
from hil_sim.spec import FaultSpec, LoopSpec, SlaveSpec

LOOP_NAME, SLAVE_NAME = "TIC101", "TIC102"
_PERCENT = (0.0, 100.0)
# So that the slave's noise is not that of the master under the next seed.
_SLAVE_SEED_OFFSET = 2**32

_log = structlog.get_logger()


def _loads(name: str) -> str:
    as_profile(name)
    return name


class PlantFile(LoopSpec):
    """Describes a simulated loop, and the limits of a test on it."""

    limits: Limits = Field(description="a [limits] table with pv, op, max_step and max_duration_s")
    profile: Annotated[str, AfterValidator(_loads)] | None = Field(
        None, description="another profile for the agent to use; by default the block's own"
    )
    slave: SlaveSpec | None = Field(
        None, description="a [slave] table, which makes this loop the master of a cascade"
    )

    @classmethod
    def read(cls, path: Path) -> "PlantFile":
        tables = with_whole_path(read_tables(path), path)
        plant = validated(path, tables, cls, _plant_problems)
        refuse_any(path, simulation_problems(plant, plant.limits.max_duration_s))
        if plant.slave:
            refuse_any(path, slave_problems(plant, plant.slave, plant.limits.max_duration_s))
        return plant

    def plcs(self, clock: Callable[[], float], seed: int, *, record: bool = False) -> list[Plc]:
        """Returns the simulated loop, and after it any slave."""
        if self.slave is None:
            return [Plc(self, clock, seed=seed, record=record)]
        slave = CascadedPlc(self.slave, clock, seed=seed + _SLAVE_SEED_OFFSET, record=record)
        return [CascadedPlc(self, clock, slave, seed=seed, record=record), slave]

    def slave_loop(self) -> Loop:
        """Returns the site file's keys for the slave, with its whole ranges for limits."""
        assert self.slave
        limits = self.limits.model_copy(update={"pv": _PERCENT, "op": _PERCENT})
        alone = PlantFile(plant=self.slave.plant, controller=self.slave.controller, limits=limits)
        return alone.loop().model_copy(update={"master": LOOP_NAME})

    def with_faults_from(self, seed: int | None, *, by_hand: bool = False) -> "PlantFile":
        """Returns the plant with the further faults that the seed draws, if there is one."""
        if seed is None:
            return self
        drawn = draw_faults(random.Random(seed), self, by_hand=by_hand)
        return self.model_copy(update={"faults": (*self.faults, *drawn)})

    def able_to_hold(self, request: Request) -> "PlantFile":
        """Returns the plant with any tag that the request needs and the file does not name."""
        start, keys = self.controller, {}
        if request.controller is Controller.PPI and start.dead_time_s is None:
            keys["dead_time_s"] = 0.0
        if request.rule is Rule.KRISTIANSSON_LENNARTSON and start.derivative_filter is None:
            keys["derivative_filter"] = USUAL_FILTER_N
        return self.model_copy(update={"controller": start.model_copy(update=keys)})

    def loop(self, tags: Mapping[str, object] | None = None, *, watchdog: bool = False) -> Loop:
        """Returns the keys that an engineer would put in the site file for this loop."""
        start, profile = self.controller, profile_named(self.profile or self.controller.block)
        at = dict(tags or {tag: tag for tag in tags_of(self)})
        if profile.members.get("manual_op") == profile.members.get("op", ""):
            at["manual_op"] = at["op"]
        known = {*Tags.model_fields, *profile.known_tags} - self._unused_tags(watchdog)
        is_a_panel = bool(registers_of(self)) and tags is None
        keys = {
            "connection": "plc",
            "profile": profile,
            "action": self.action,
            "sample_time_s": start.scan_s,
            "pv_range": _PERCENT,
            "op_range": _PERCENT,
            "derivative_on": derivative_on_of(self),
            "leave_cascade": start.mode == "cascade",
            "limits": self.limits,
            "tags": {} if is_a_panel else {tag: at[tag] for tag in at if tag in known},
        }
        has_a_weight = "setpoint_weight" in known.intersection(at)
        return Loop.model_validate(keys if has_a_weight else keys | {"p_on": start.p_on})

    def _unused_tags(self, watchdog: bool) -> set[str]:
        start = self.controller
        if not start.block.startswith("generic"):
            return set()
        options = start.setpoint_weight, start.derivative_filter, start.dead_time_s
        unused = {tag for tag, value in zip(OPTION_TAGS, options, strict=True) if value is None}
        return unused if watchdog else unused.union(WATCHDOG_TAGS)


def block_on(
    bank: TagBank[str], plant: LoopSpec, loop: Loop, device: str = "memory", name: str = LOOP_NAME
) -> Block:
    """Returns the agent's view of a simulated block, with no wire between them."""
    if registers := registers_of(plant):
        return Block(name, loop, MemoryDriver(PanelBank(bank, registers)), device)
    return Block(name, loop, MemoryDriver(bank), device)


def loop_name(number: int) -> str:
    """Returns the name of a simulated PLC's loop, counted from 0."""
    return f"TIC{101 + number}"


def announce_fault(fault: FaultSpec, loop: str = LOOP_NAME) -> None:
    _log.info(f"Simulated fault: {fault}", loop=loop)


def _plant_problems(plant: Table) -> Iterator[Problem]:
    scan_s = table_at(plant, "controller").get("scan_s")
    return limit_problems(table_at(plant, "limits"), _PERCENT, _PERCENT, scan_s)


@contextmanager
def throwaway_store(*, durable: bool = False) -> Iterator[Database]:
    with (
        tempfile.TemporaryDirectory(prefix="bumpless-") as state_dir,
        closing(Database(Path(state_dir), durable=durable)) as database,
    ):
        yield database


@contextmanager
def throwaway_runner(block: Block, *, durable: bool = False) -> Iterator[Runner]:
    with throwaway_store(durable=durable) as database:
        yield Runner(block, database, AgentSection())


def runner_on_loop_time(block: Block, database: Database, cascade: Cascade = NO_CASCADE) -> Runner:
    """Returns a runner whose store dates its records by the event loop's clock, virtual or not."""
    clock = asyncio.get_running_loop().time
    zero = datetime.now(UTC) - timedelta(seconds=clock())
    database.date_records_by(lambda: zero + timedelta(seconds=clock()))
    return Runner(
        block, database, AgentSection(), actor=Actor.at_the_command_line(), cascade=cascade
    )


def simulated_with(
    database: Database, plant: PlantFile, seed: int, *, record: bool = False
) -> tuple[Plc, Runner]:
    """Returns a simulated PLC on the event loop's clock, and a runner on its tags."""
    plc, *slaves = plant.plcs(asyncio.get_running_loop().time, seed, record=record)
    block = block_on(faulty_link(plc, announce_fault), plant, plant.loop())
    cascade = NO_CASCADE
    for slave in slaves:
        link = faulty_link(slave, functools.partial(announce_fault, loop=SLAVE_NAME))
        slave_block = block_on(link, slave.spec, plant.slave_loop(), "slave", SLAVE_NAME)
        cascade = Cascade(LOOP_NAME, slaves=(slave_block,))
    return plc, runner_on_loop_time(block, database, cascade)


@contextmanager
def simulated(plant: PlantFile, seed: int, *, record: bool = False) -> Iterator[tuple[Plc, Runner]]:
    with throwaway_store() as database:
        yield simulated_with(database, plant, seed, record=record)
