"""Runs the real runner against a caller's own simulated PLC, on virtual time."""

import asyncio
import copy
import itertools
import math
import threading
from collections.abc import Awaitable, Callable, Iterator, Mapping, MutableMapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

from agent.controller.block import Block
from agent.core.reasons import Reason, Stop
from agent.core.results import Result
from agent.runtime.runner import Runner
from agent.simulation.plant_file import runner_on_loop_time, throwaway_store
from agent.site.cross_checks import site_problems
from agent.site.profile_files import profile_or_error
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop, Tags
from agent.site.toml_file import FileError, Table
from agent.site.validation import Problem, validated
from agent.store.database import Database
from drivers.memory import MemoryDriver
from hil_sim.virtual_time import run_on_virtual_time

_NAME = "loop"
_WIRING_KEYS = ("connection", "tags", "node_prefix", "device_id", "decimals")


class Simulator(Protocol):
    """Simulates a PID block and its plant, which the agent sees through `tags` alone."""

    @property
    def scan_s(self) -> float:
        """The seconds from one scan to the next."""

    @property
    def tags(self) -> MutableMapping[str, float]:
        """The block's tags, named as in a site file. The agent reads and writes them."""

    def scan(self) -> None:
        """Advances the block and the plant by `scan_s`."""


def rehearse_on(
    plc: Simulator,
    table: Mapping[str, object],
    job: Callable[[Runner], Awaitable[Result]],
    on_result: Callable[[Database, Result], object],
) -> Result:
    """Runs a job on the simulator, as the loop that `table` describes.

    `on_result` may read the run from the store, which is then thrown away. Raises Stop for a
    table that a site file could not hold, and whatever `plc.scan` raises.
    """
    if not 0 < plc.scan_s < math.inf:
        raise ValueError(f"plc.scan_s must be above 0, not {plc.scan_s!r}.")
    plc.scan()  # It may be the first to give some tags a value.
    block = Block(_NAME, _loop_on(plc, table), MemoryDriver(_Tags(plc)), "memory")
    interrupted = threading.Event()

    async def run(database: Database) -> Result:
        runner = runner_on_loop_time(block, database)
        scanning = asyncio.ensure_future(_scan(plc, interrupted))
        scanning.add_done_callback(lambda _: runner.abort())
        result = await job(runner)
        await asyncio.sleep(plc.scan_s)  # The block takes the last write on its next scan.
        if scanning.done():
            scanning.result()
        return result

    def run_with_a_store() -> Result:
        with throwaway_store() as database:
            result = run_on_virtual_time(run(database))
            on_result(database, result)
        return result

    if not _is_in_an_event_loop():
        return run_with_a_store()
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(run_with_a_store).result()
        finally:
            interrupted.set()


def _is_in_an_event_loop() -> bool:
    """Returns whether this thread runs one, as a notebook's does. It cannot run a second."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


async def _scan(plc: Simulator, interrupted: threading.Event) -> None:
    """Scans half a period out of step with the samples, so that no reading ties with a scan."""
    clock = asyncio.get_running_loop().time
    start_s = clock()
    for count in itertools.count():
        await asyncio.sleep(start_s + (count + 0.5) * plc.scan_s - clock())
        plc.scan()
        if interrupted.is_set():
            return


class _Tags:
    def __init__(self, plc: Simulator) -> None:
        self._plc = plc

    async def read(self, tags: Sequence[str]) -> list[float]:
        return [float(self._plc.tags[tag]) for tag in tags]

    async def write(self, tag: str, value: float) -> None:
        self._plc.tags[tag] = value


def _loop_on(plc: Simulator, table: Mapping[str, object]) -> Loop:
    """Returns the loop with each of the simulator's tags that its profile knows."""
    keys: Table = {"sample_time_s": plc.scan_s}
    keys |= copy.deepcopy({key: value for key, value in table.items() if key not in _WIRING_KEYS})
    if isinstance(name := keys.get("profile"), str | Path):
        keys["profile"] = profile_or_error(str(name))
    known, brought = set(Tags.model_fields), {}
    if isinstance(profile := keys.get("profile"), ProfileSpec):
        known, brought = known | profile.known_tags, dict.fromkeys(profile.registers, False)
    keys |= {"connection": "plc", "tags": brought | {tag: tag for tag in plc.tags if tag in known}}
    try:
        return validated(Path(_NAME), keys, Loop, _problems)
    except FileError as error:
        raise Stop(Reason.BAD_USAGE, str(error), "") from error


def _problems(loop: Table) -> Iterator[Problem]:
    for key, text in site_problems({"connections": {"plc": {}}, "loops": {_NAME: loop}}):
        yield key.removeprefix(f"loops.{_NAME}."), text
