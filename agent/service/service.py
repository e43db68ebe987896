"""Runs all the loops of a site, from start-up until the last of them is restored."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import structlog

from agent.controller.cascade import Cascade
from agent.core.results import Result
from agent.runtime.connections import Link, blocks_of
from agent.runtime.lifecycle import State
from agent.runtime.restore.open_restores import Owners
from agent.service.dispatcher import CommandDispatcher
from agent.service.managed_loop import ManagedLoop, SharedResources
from agent.service.monitor.monitor import Monitor
from agent.service.monitor.plan import MonitoredLoop, MonitorPlan
from agent.service.poller import Poller
from agent.service.retention import drop_old_samples
from agent.site.cascades import CascadeTree
from agent.site.schema import Site
from agent.store.audit import BUMPLESS, Audit
from agent.store.database import StoreError
from agent.store.journal import Journal

_UPKEEP_S, _CHECKPOINT_S, _RETENTION_S = 1.0, 2.0, 3600.0
_LOOPS_WITH_RUNS = "SELECT DISTINCT loop FROM runs"

_log = structlog.get_logger()


class Service:
    """Holds a site's managed loops, and runs their polling, recovery and upkeep."""

    def __init__(self, site: Site, links: Mapping[str, Link], shared: SharedResources) -> None:
        # The service never gives a restore up, so this is only the time until it raises the alarm.
        alarm_after_s = min(site.service.alarm_after_s, site.agent.restore_timeout_s)
        timeouts = shared.timeouts.model_copy(update={"restore_timeout_s": alarm_after_s})
        self.shared = shared = replace(shared, timeouts=timeouts)
        self.pollers = {name: Poller(name, site.service.poll_s) for name in links}
        self.managed_loops: dict[str, ManagedLoop] = {}
        blocks, tree = blocks_of(site.loops, links), CascadeTree(site.loops)
        for name, block in blocks.items():
            poller, cascade = (
                self.pollers[block.loop.connection],
                Cascade.around(name, tree, blocks),
            )
            poller.add(block)
            self.managed_loops[name] = ManagedLoop(block, poller, shared, cascade)
        self._owners = Owners(managed_loop.block for managed_loop in self.managed_loops.values())
        self.dispatcher = CommandDispatcher(
            self.managed_loops, shared.database, site.service.max_tests
        )
        monitored = (MonitoredLoop.of(x.block, x.groups) for x in self.managed_loops.values())
        plan = MonitorPlan(
            shared.database.state_dir, site.monitor, site.service.poll_s, tuple(monitored)
        )
        self.monitor = Monitor(plan, shared.database, shared.monitor_worker)
        if self.monitor.is_enabled:
            for poller in self.pollers.values():
                poller.on_samples.append(self.monitor.record)
        # Nothing that runs each second may visit every loop of a large site.
        self._not_idle = {n: x for n, x in self.managed_loops.items() if x.state is not State.IDLE}
        self.unknown_loops: set[str] = set()
        """Loops with an open restore that the site file does not have."""
        self.samples_per_s = 0.0
        shared.on_change.append(self._note_change)
        shared.on_result.append(self._refresh_the_masters)
        self.last_upkeep_s = asyncio.get_running_loop().time()
        self._keep_samples_days = site.service.keep_samples_days
        self._journal, self._audit = Journal(shared.database), Audit(shared.database)
        self._store_version = shared.database.foreign_version

    @property
    def not_restored(self) -> list[str]:
        loops = list(self._not_idle.values())  # A copy, since the HTTP thread asks too.
        return [*(x.name for x in loops if x.state is State.RESTORE_FAILED), *self.unknown_loops]

    @property
    def busy(self) -> list[ManagedLoop]:
        return [each for each in self._not_idle.values() if each.is_busy]

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Starts the open restores and the periodic tasks, and stops all at the exit."""
        self._audit.record(BUMPLESS, "serve", "started", f"Loops: {len(self.managed_loops)}.")
        self._ensure_restores()
        periodic = [
            *(poller.run() for poller in self.pollers.values()),
            every(_UPKEEP_S, self._upkeep),
            every(_CHECKPOINT_S, lambda: self.shared.database.flush(checkpoint=True)),
            every(_RETENTION_S, self._drop_old_samples),
        ]
        if self.monitor.is_enabled:
            periodic.append(self.monitor.run())
        tasks = [asyncio.ensure_future(work) for work in periodic]
        try:
            yield
        finally:
            await self.stop()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            if self.monitor.is_enabled:
                await self.monitor.save_the_rest()

    async def stop(self) -> None:
        """Aborts every job, and gives each loop that is not restored one more try."""
        if self.dispatcher.is_closed:
            return
        self.dispatcher.close()
        for managed_loop in self.managed_loops.values():
            managed_loop.abort()
        with suppress(StoreError):
            self._ensure_restores(at_once=True)
        await asyncio.gather(*(each.task for each in self.managed_loops.values() if each.task))
        left = f"NOT RESTORED: {', '.join(self.not_restored)}." if self.not_restored else ""
        self._audit.record(BUMPLESS, "serve", "stopped", left)
        with suppress(StoreError):
            await self._journal.flush()

    def _note_change(self, managed_loop: ManagedLoop, before: State) -> None:
        self._not_idle[managed_loop.name] = managed_loop
        if managed_loop.state is State.IDLE:
            del self._not_idle[managed_loop.name]
        self.samples_per_s = sum(1 / each.block.loop.sample_time_s for each in self.busy)

    def _refresh_the_masters(self, result: Result) -> None:
        """Lets a master's proposal say that its slave has been retuned."""
        if slave := self.managed_loops.get(result.loop or ""):
            for master in slave.cascade.masters:
                self.managed_loops[master.name].refresh()

    async def _upkeep(self) -> None:
        self.last_upkeep_s = asyncio.get_running_loop().time()
        if self.dispatcher.is_closed:
            return
        self._ensure_restores()
        before, self._store_version = self._store_version, self.shared.database.foreign_version
        names = [name for name, each in self._not_idle.items() if each.last_run.is_out_of_date]
        if self._store_version != before:
            names = [row["loop"] for row in self.shared.database.rows(_LOOPS_WITH_RUNS)]
        for managed_loop in filter(None, map(self.managed_loops.get, names)):
            managed_loop.refresh()
            await asyncio.sleep(0)

    def _ensure_restores(self, *, at_once: bool = False) -> None:
        entries = self._owners.by_loop(self._journal.open_runs())
        for name in dict.fromkeys((*filter(None, entries), *self._not_idle)):
            self.managed_loops[name].ensure_restored(
                entries[name][0].run if name in entries else None, at_once=at_once
            )
        unknown_loops = {entry.loop for entry in entries.get(None, ())}
        for name in unknown_loops - self.unknown_loops:
            _log.error("A restore is open, but the site file has no such loop. Add it", loop=name)
        self.unknown_loops = unknown_loops

    async def _drop_old_samples(self) -> None:
        await drop_old_samples(self.shared.database, self._keep_samples_days)


async def every(period_s: float, task: Callable[[], Awaitable[None]]) -> None:
    """Runs a task periodically. A failure is logged, and the task runs again next time."""
    while True:
        try:
            await task()
        except Exception as error:
            _log.error("A periodic task failed", exc_info=error)
        await asyncio.sleep(period_s)
