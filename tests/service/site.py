"""Runs the real service on simulated PLCs, on virtual time. Each has a wire to tamper with."""

import asyncio
from contextlib import asynccontextmanager

from agent.runtime.connections import Link
from agent.runtime.lifecycle import TRANSITIONS
from agent.runtime.scheduler import SharedScheduler
from agent.security.users import Role
from agent.service.commands import Arguments, Command, RefusalError
from agent.service.managed_loop import SharedResources
from agent.service.service import Service
from agent.site.schema import Site
from agent.site.wiring import Device
from agent.store.audit import Actor, Audit
from agent.store.database import Database
from drivers.memory import MemoryDriver
from hil_sim.plc import Plc
from hil_sim.virtual_time import run_on_virtual_time
from tests.harness import WRITTEN, Wire, heater

FOUND = {"sp": 50, "gain": 0.3, "integral": 60, "derivative": 0}
ANN = Actor("ann", "a test")


class ServiceStand:
    """Holds a PLC and a connection for each loop, by its name. They outlive a service."""

    monitor_worker = None

    def __init__(self, state_dir, loops, **tables):
        plant, clock = heater(), asyncio.get_running_loop().time
        self.wires = {name: Wire(Plc(plant, clock, seed=n)) for n, name in enumerate(loops)}
        keys = plant.loop().model_dump()
        self.site = Site.model_validate(
            {
                "connections": {name: {"protocol": "modbus-tcp", "host": name} for name in loops},
                "loops": {name: keys | {"connection": name} | own for name, own in loops.items()},
                **tables,
            }
        )
        self.state_dir = state_dir
        self.database = Database(state_dir, durable=False)
        self.links = {
            name: Link(Device(MemoryDriver(wire), name)) for name, wire in self.wires.items()
        }
        self.changes = []

    @asynccontextmanager
    async def serving(self):
        shared = SharedResources(self.database, self.site.agent, scheduler=SharedScheduler(None))
        shared.monitor_worker = self.monitor_worker
        shared.on_change.append(
            lambda managed_loop, before: self.changes.append((before, managed_loop.state))
        )
        self.service = Service(self.site, self.links, shared)
        async with self.service.running():
            yield self.service
        assert all(state in TRANSITIONS[before].values() for before, state in self.changes)

    def ask(self, command, loop="A", role="engineer", actor=ANN, **arguments):
        """Returns the refusal's code, or None."""
        try:
            self.service.dispatcher.ask(
                loop, actor, Role(role), Command(command), Arguments(**arguments)
            )
        except RefusalError as refusal:
            self.refusal = str(refusal)
            return refusal.code
        return None

    def view(self, loop="A"):
        return self.service.managed_loops[loop].view

    async def until(self, state, loop="A", within_s=1000):
        async with asyncio.timeout(within_s):
            while self.view(loop).state != state:  # noqa: ASYNC110
                await asyncio.sleep(0.05)

    async def propose(self, loop="A"):
        assert self.ask("start", loop) is None
        await self.until("Proposed", loop)
        return self.service.managed_loops[loop].last_run.proposal

    async def in_mid_step(self, loop="A"):
        assert self.ask("start", loop) is None
        await self.until("Testing", loop)
        await asyncio.sleep(5)
        assert self.tags(loop)["sp"] != 50

    def tags(self, loop="A"):
        return dict(zip(WRITTEN, self.wires[loop].plc.read(WRITTEN), strict=True))

    def audit(self):
        return list(Audit(self.database).entries())

    def age_the_runs(self, days):
        with self.database.transaction() as connection:
            form = "strftime('%Y-%m-%dT%H:%M:%f+00:00', started_at, ?)"
            connection.execute(f"UPDATE runs SET started_at = {form}", (f"-{days} days",))


def on_a_stand(state_dir, scenario, loops=None, **tables):
    async def main():
        return await scenario(ServiceStand(state_dir, loops or {"A": {}}, **tables))

    return run_on_virtual_time(main())


def served(state_dir, scenario, loops=None, **tables):
    async def while_serving(stand):
        async with stand.serving():
            return await scenario(stand)

    return on_a_stand(state_dir, while_serving, loops, **tables)
