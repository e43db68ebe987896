"""Runs the real runner on the example's jacketed reactor, on virtual time."""

import asyncio
import math
import tomllib
from pathlib import Path

import numpy as np

from agent.controller.cascade import Cascade
from agent.lti.margins import open_loop
from agent.lti.model import Model
from agent.runtime.connections import Link, blocks_of
from agent.runtime.runner import Runner
from agent.simulation.plant_file import PlantFile
from agent.site.cascades import CascadeTree
from agent.site.loader import SiteFile
from agent.site.schema import AgentSection, Loop
from agent.site.wiring import Device
from agent.store.database import Database
from agent.store.journal import Journal
from drivers.memory import MemoryDriver
from hil_sim.faults.inject import inject
from hil_sim.spec import FaultSpec
from hil_sim.virtual_time import run_on_virtual_time
from tests.harness import Wire, choices

CONFIG = Path(__file__).parents[1] / "config"
REACTOR_PLANT, REACTOR_SITE = CONFIG / "reactor-plant.toml", CONFIG / "reactor-site.toml"
MASTER, SLAVE = "TIC101", "TIC102"
TUNED = {"kc": 1.33, "ti_s": 4.0}
GENERIC = {"block": "generic-ideal", "mode": "auto"}
JACKET, VESSEL = Model((1.0,), (4.0, 1.0), 1.0), Model((2.0,), (60.0, 1.0), 6.0)


def through_the_slave(outer, inner, settings):
    """Returns the master's true plant. The dead time inside the slave's loop is a Padé fraction."""
    loop = open_loop(inner, settings)
    powers = np.arange(4, -1, -1)
    lag = np.array([math.comb(4, k) / math.perm(8, k) for k in powers]) * loop.delay_s**powers
    fed_back = np.polymul(loop.num, lag * (-1.0) ** powers)
    closed = np.polyadd(np.polymul(loop.den, lag), fed_back)
    return outer.times(Model(tuple(np.polymul(loop.num, lag)), tuple(closed), loop.delay_s))


def merged(tables, changes):
    return tables | {
        key: merged(tables.get(key, {}), value) if isinstance(value, dict) else value
        for key, value in changes.items()
    }


def reactor(master=None, **slave):
    tables = tomllib.loads(REACTOR_PLANT.read_text())
    return PlantFile.model_validate(merged(tables, (master or {}) | {"slave": slave}))


def tuned_slave(master=None, **slave):
    return reactor(master, **merged({"controller": TUNED}, slave))


class Reactor:
    """Holds the two loops, each on a connection of its own, with the example's limits."""

    def __init__(self, state_dir, plant, seed=0, keys=None):
        example = SiteFile.load(REACTOR_SITE).site.loops
        plcs = plant.plcs(asyncio.get_running_loop().time, seed, record=True)
        self.master, self.slave = plcs
        self.wires = {MASTER: Wire(self.master), SLAVE: Wire(self.slave)}
        self.loops = {}
        for name, loop in ((MASTER, plant.loop()), (SLAVE, plant.slave_loop())):
            own = {"connection": name, "limits": example[name].limits.model_dump()}
            own = merged(loop.model_dump() | own, (keys or {}).get(name, {}))
            self.loops[name] = Loop.model_validate(own)
        self.links = {
            name: Link(Device(MemoryDriver(wire), name)) for name, wire in self.wires.items()
        }
        self.database = Database(state_dir, durable=False)
        self.found = self.master.block.plain()

    def cascade(self, loop):
        blocks = blocks_of(self.loops, self.links)
        return blocks[loop], Cascade.around(loop, CascadeTree(self.loops), blocks)

    def runner(self, loop):
        block, cascade = self.cascade(loop)
        self.last_runner = Runner(block, self.database, AgentSection(), cascade=cascade)
        return self.last_runner

    def tune(self, loop=MASTER, method=None, **typed):
        return self.runner(loop).tune(choices(method, **typed).request())

    async def tune_and_apply(self, loop):
        proposal = await self.tune(loop)
        applied = await self.runner(loop).apply(proposal.run)
        assert applied.outcome == "applied", (proposal.message, applied.message)
        return applied

    async def once_it_moves(self, job, loop=MASTER):
        """Starts a job, and returns its task once it has moved the setpoint or the output."""
        task, wire = asyncio.ensure_future(job), self.wires[loop]
        wire.writes.clear()
        while not any(tag in ("sp", "manual_op", "op") for tag, _ in wire.writes):
            assert not task.done(), task.result().message
            await asyncio.sleep(0.1)
        return task

    def inject(self, kind, loop=SLAVE, **keys):
        inject(self.wires[loop].link, [FaultSpec(kind=kind, **keys)])

    def assert_master_as_found(self):
        self.master.catch_up()
        now = self.master.block.plain()
        assert now | {"manual_op": 0} == self.found | {"manual_op": 0}
        assert not Journal(self.database).open_changes() and not self.wires[SLAVE].writes


def on_the_reactor(state_dir, scenario, plant=None, **options):
    async def main():
        stand = Reactor(state_dir, plant or reactor(), **options)
        try:
            return stand, await scenario(stand)
        finally:
            await asyncio.sleep(1)

    return run_on_virtual_time(main())
