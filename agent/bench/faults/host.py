"""Simulates the agent's computer, whose process can be killed and whose disk can fill up."""

import asyncio
import sqlite3
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from agent.bench.faults.site_edits import SiteKeys
from agent.core.results import Result
from agent.runtime.runner import Runner
from agent.simulation.plant_file import block_on
from agent.site.schema import AgentSection
from agent.store.database import Database, StoreError
from drivers.opcua.status import check_write_status, status_code
from hil_sim.faults.link import SimulatedLink, UnsureAnswerError

Command = Callable[[Runner], Awaitable[Result | None]]


class Host:
    """Runs each command in a simulated process of its own, and injects the computer's faults."""

    def __init__(self, link: SimulatedLink, keys: SiteKeys, folder: Path) -> None:
        self.link, self.keys, self.folder = link, keys, folder
        self.disk_is_full = False
        self.crash_points: set[int] = set()
        """1 is just before the first write, 2 just after it, and so on; heartbeats aside."""
        self.points_passed = 0
        self._process: _AgentProcess | None = None

    async def run(self, command: Command) -> tuple[bool, Result | None]:
        """Runs a command. Returns whether the process lived to the end, and its result."""
        self._process = process = _AgentProcess(self)
        bystanders = asyncio.all_tasks()
        with closing(_Disk(process)) as database:
            block = block_on(process, self.link.plc.spec, self.keys.loop)
            block.name = self.keys.name
            process.runner = Runner(block, database, AgentSection(), self.folder)
            job = asyncio.ensure_future(command(process.runner))
            await asyncio.wait((job, process.killed), return_when=asyncio.FIRST_COMPLETED)
            self._process = None
            if not process.killed.done():
                return True, job.result()
            # Cut off from the link and the disk, its tasks can do nothing as they unwind.
            while remains := asyncio.all_tasks() - bystanders:
                for task in remains:
                    task.cancel()
                    task.add_done_callback(lambda task: task.cancelled() or task.exception())
                await asyncio.sleep(0)
            return False, None

    def crash(self) -> None:
        if self._process and not self._process.killed.done():
            self._process.killed.set_result(None)

    def interrupt(self) -> None:
        if self._process and self._process.runner:
            self._process.runner.abort()

    def fill_the_disk(self) -> None:
        self.disk_is_full = True

    def pass_a_point(self) -> None:
        self.points_passed += 1
        if self.points_passed in self.crash_points:
            self.crash()


class _AgentProcess:
    """Connects one process to the link, and falls silent the moment that it is killed."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self.killed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.runner: Runner | None = None

    async def read(self, tags: Sequence[str]) -> list[float]:
        self._only_if_alive()
        return await self.host.link.read(tags)

    async def write(self, tag: str, value: float) -> None:
        self._only_if_alive()
        if tag == "heartbeat":
            await self.host.link.write(tag, value)
            return
        self.host.pass_a_point()
        self._only_if_alive()
        # The write has left by the time that this runs, even if no answer ever comes.
        asyncio.get_running_loop().call_soon(self.host.pass_a_point)
        try:
            await self.host.link.write(tag, value)
        except UnsureAnswerError as unsure:  # The OPC UA driver's own code judges it.
            await asyncio.sleep(0)
            check_write_status(status_code(unsure.answer), "the server")
        await asyncio.sleep(0)

    def _only_if_alive(self) -> None:
        if self.killed.done():
            raise asyncio.CancelledError


class _Disk(Database):
    """Fails every transaction once the disk is full or the process is killed."""

    def __init__(self, process: _AgentProcess) -> None:
        self._process: _AgentProcess | None = None
        super().__init__(process.host.folder / process.host.keys.state_dir, durable=False)
        self._process = process

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        if self._process and (self._process.killed.done() or self._process.host.disk_is_full):
            raise StoreError("the disk is full")
        with super().transaction() as connection:
            yield connection
