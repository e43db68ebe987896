"""Runs the service with monitoring on virtual time, which also dates the store's records."""

import asyncio
from datetime import UTC, datetime, timedelta
from pathlib import Path

from agent.runtime.runner import Runner
from agent.service.recorded import recorded_loops
from agent.site.loader import SiteFile
from agent.store.database import Database
from agent.store.history import RAW, history_to_read
from hil_sim.faults.inject import inject
from hil_sim.spec import FaultSpec
from hil_sim.virtual_time import run_on_virtual_time
from tests.service.site import ServiceStand

# The next whole hour, so that no proposal has expired by the real clock.
START = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) + timedelta(hours=1)
START_S = START.timestamp()


def virtual_now():
    return START + timedelta(seconds=asyncio.get_running_loop().time())


class MonitoredStand(ServiceStand):
    monitor_worker = "inline, as virtual time runs every executor's work"

    def __init__(self, state_dir, loops, **tables):
        super().__init__(state_dir, loops, agent={"state_dir": str(state_dir)}, **tables)
        self.database.date_records_by(virtual_now)

    @property
    def site_file(self):
        return SiteFile(Path("site.toml"), self.site)

    def command_line(self, loop="A"):
        database = Database(self.state_dir, durable=False)
        database.date_records_by(virtual_now)
        return Runner(
            self.links[loop].block(loop, self.site.loops[loop]), database, self.site.agent
        )

    def inject(self, kind, loop="A", **keys):
        inject(self.wires[loop].link, [FaultSpec(kind=kind, **keys)])

    def recording(self, loop="A"):
        (recording,) = recorded_loops(self.site_file, loop)
        return recording

    def rows(self, loop="A", step_s=RAW):
        """Returns the stored samples, timed from the start."""
        with history_to_read(self.state_dir) as history:
            return history.samples(loop, step_s, 0, 1e12) - (START_S, 0, 0, 0, 0)

    def make_it_cycle(self, loop="A"):
        self.wires[loop].plc.write("gain", 4.0)


def monitored(state_dir, scenario, loops=None, **tables):
    """Gives the scenario a stand, on which it starts the service itself."""

    async def main():
        return await scenario(MonitoredStand(state_dir, loops or {"A": {}}, **tables))

    return run_on_virtual_time(main())
