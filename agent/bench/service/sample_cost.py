"""Times a whole sample, supervision included, beside the library's own read of the same tags."""

import asyncio
import functools
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, closing
from typing import Any

from asyncua import Client, ua
from pymodbus.client import AsyncModbusTcpClient

from agent.controller.block import Block
from agent.controller.tags import AUTO_TAGS
from agent.runtime.connections import link_of
from agent.runtime.live_rig import LiveRig
from agent.runtime.scheduler import Scheduler
from agent.runtime.status import Status
from agent.runtime.writes.writer import Writer
from agent.site.loader import SiteFile
from agent.site.wiring import Connection, ModbusTcpConnection, OpcUaConnection
from agent.store.database import Database
from agent.store.journal import Change, Journal
from agent.supervision.supervisor import Scope

Read = Callable[[], Awaitable[Any]]

# The supervisor's longest window is 129 samples, and a sample costs most once that is full.
_ROUNDS_TO_WARM_UP, _ROUNDS = 130, 60


async def sample_cost(site: SiteFile) -> dict[str, float]:
    """Times both kinds of read in alternate rounds over all loops. Each read finds a new scan."""
    with closing(Database(site.state_dir)) as database:
        async with link_of(site, "plc1") as link:
            blocks = [link.block(name, loop) for name, loop in site.site.loops.items()]
            ours = [await _supervised(block, Journal(database)) for block in blocks]
            async with _bare(site.site.connections["plc1"], blocks) as bare:
                period_s = blocks[0].loop.sample_time_s
                for _ in range(_ROUNDS_TO_WARM_UP):
                    await _round(ours, period_s)
                times = [
                    [await _round(reads, period_s) for reads in (bare, ours)]
                    for _ in range(_ROUNDS)
                ]
    (bare_s, bare_cpu_s), (our_s, our_cpu_s) = (
        map(statistics.median, zip(*rounds, strict=True)) for rounds in zip(*times, strict=True)
    )
    return {
        "bare_read_ms": 1000 * bare_s,
        "sample_ms": 1000 * our_s,
        "sample_over_bare_read": our_s / bare_s,
        "sample_over_bare_read_own_cpu": our_cpu_s / bare_cpu_s,
    }


async def _round(reads: Sequence[Read], period_s: float) -> tuple[float, float]:
    """Returns the mean wall time and CPU time of a read."""
    began_s, began_cpu_s = time.perf_counter(), time.process_time()
    for read in reads:
        await read()
    took_s, took_cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
    await asyncio.sleep(period_s - took_s)
    return took_s / len(reads), took_cpu_s / len(reads)


async def _supervised(block: Block, journal: Journal) -> Read:
    first = await block.read()
    originals = {tag: first[tag] for tag in (*AUTO_TAGS, "mode") if tag in first.values}
    writer = Writer(block, journal, Change("", block.name, block.location, "test", originals))
    rig = LiveRig(
        writer, Status(block.name), first, Scope(block.loop.limits.max_duration_s), Scheduler()
    )
    clock = asyncio.get_running_loop().time
    return lambda: rig.sample(due_s=clock())


@asynccontextmanager
async def _bare(keys: Connection, blocks: list[Block]) -> AsyncIterator[list[Read]]:
    addresses: list[list[Any]] = [list(block.addresses.values()) for block in blocks]
    if isinstance(keys, OpcUaConnection):
        async with Client(keys.endpoint) as client:
            nodes = ([ua.NodeId.from_string(node) for node in each] for each in addresses)
            read = client.uaclient.read_attributes
            yield [functools.partial(read, each, ua.AttributeIds.Value) for each in nodes]
        return
    assert isinstance(keys, ModbusTcpConnection)
    with closing(AsyncModbusTcpClient(keys.host, port=keys.port)) as modbus:
        await modbus.connect()
        spans = ((min(each).address, max(each).end) for each in addresses)
        yield [
            functools.partial(modbus.read_holding_registers, first, count=end - first)
            for first, end in spans
        ]
