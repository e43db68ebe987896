"""Tests that polling is quick on a fast link, spares a slow one, and gives way to tests."""

import asyncio
import contextlib

import numpy as np
import pytest

from agent.controller.block import Block
from agent.runtime.connections import Link
from agent.service.poller import Poller
from agent.site.wiring import Device
from drivers.base import LinkError, Reading
from drivers.memory import MemoryDriver
from hil_sim.virtual_time import run_on_virtual_time
from tests.harness import heater
from tests.service.monitored import monitored


class Line:
    """Carries one request at a time, which takes longer with each tag."""

    def __init__(self, latency_s, per_tag_s, max_tags=1000):
        self.latency_s, self.per_tag_s, self.max_tags = latency_s, per_tag_s, max_tags
        self.lock, self.busy_s, self.sizes = asyncio.Lock(), 0.0, []

    async def carry(self, tags, more_s=0.0):
        async with self.lock:
            took_s = self.latency_s + tags * self.per_tag_s + more_s
            self.sizes.append(tags)
            await asyncio.sleep(took_s)
            self.busy_s += took_s


class Station:
    def __init__(self, line, is_dead=False):
        self.line, self.is_dead = line, is_dead

    async def read(self, addresses):
        is_silent = self.is_dead or len(addresses) > self.line.max_tags
        await self.line.carry(len(addresses), 2.0 * is_silent)
        if is_silent:
            raise LinkError("no answer")
        return [Reading(1.0)] * len(addresses)

    def whole_range(self, address):
        return None


def polled(latency_s, per_tag_s, loops, dead=0, for_s=60, max_tags=1000):
    """Returns the line, the poller, and each loop's samples per second."""

    async def main():
        line, poller, keys = (
            Line(latency_s, per_tag_s, max_tags),
            Poller("plc", 1.0),
            heater().loop(),
        )
        for number in range(loops):
            device = f"dead {number}" if number < dead else "live"
            poller.add(Block(str(number), keys, Station(line, number < dead), device))
        counts = dict.fromkeys(poller.blocks, 0)
        poller.on_samples.append(lambda read, _: counts.update({x: counts[x] + 1 for x in read}))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(poller.run(), for_s)
        return line, poller, np.array(list(counts.values())) / for_s

    return run_on_virtual_time(main())


@pytest.mark.parametrize("latency_s", [0.001, 0.05])
def test_many_loops_share_a_request_on_a_fast_or_a_distant_plc(latency_s):
    line, _, rates_hz = polled(latency_s, 1e-5, 300, for_s=30)
    assert rates_hz.min() > 0.9 and rates_hz.max() < 1.04 and len(line.sizes) < 10 * 30


def test_a_slow_plc_gets_short_requests():
    line, _, _ = polled(0.002, 0.0005, 300, for_s=10)
    assert 0.002 + 0.0005 * np.percentile(line.sizes, 90) <= 0.025


def test_a_request_that_is_too_large_to_be_answered_is_sent_only_once():
    line, poller, rates_hz = polled(0.001, 1e-5, 50, max_tags=100)
    assert sum(size > 100 for size in line.sizes) == 1 and max(line.sizes[-9:]) > 50
    assert rates_hz.min() > 0.9 and poller.problem is None


def test_a_serial_line_is_left_half_free_and_shared_evenly():
    line, _, rates_hz = polled(0.02, 0.005, 30)
    assert 0.45 < line.busy_s / 60 <= 0.51 and np.ptp(rates_hz) <= 1.01 / 60


def test_dead_devices_leave_the_others_their_samples():
    line, poller, rates_hz = polled(0.01, 0.001, 8, dead=3, for_s=300)
    assert rates_hz[3:].min() > 0.5 and line.busy_s / 300 < 0.6
    has_a_problem = [poller.problem_of(block) is not None for block in poller.blocks]
    assert has_a_problem == [not block.latest for block in poller.blocks] == [1] * 3 + [0] * 5


class OverTheLine:
    def __init__(self, wire, line):
        self.wire, self.line, self.written_s = wire, line, []

    async def read(self, tags):
        await self.line.carry(len(tags))
        return await self.wire.read(tags)

    async def write(self, tag, value):
        await self.line.carry(1)
        self.written_s.append(asyncio.get_running_loop().time())
        await self.wire.write(tag, value)


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("gives_way", [True, False])
def test_monitoring_makes_no_sample_of_a_test_late(tmp_path, monkeypatch, gives_way):
    """Twenty other loops want more of a serial line than it has. The control shows that."""

    async def scenario(stand):
        line, late = Line(0.02, 0.005), []
        tested = OverTheLine(stand.wires["A"], line)
        others = Link(Device(MemoryDriver(OverTheLine(stand.wires["B"], line)), "others"))
        own = Link(Device(MemoryDriver(tested), "tested"))

        class Shared:
            def block(self, name, loop):
                return (own if name == "A" else others).block(name, loop)

        stand.links, clock = {"A": Shared()}, asyncio.get_running_loop().time
        async with stand.serving() as service:
            await asyncio.sleep(10)
            service.shared.on_sample.append(lambda late_s: late.append((clock(), late_s)))
            before, began_s = service.monitor.samples, clock()
            await stand.propose()
            assert (service.monitor.samples - before) / (clock() - began_s) > 3
        # A write and its read-back hold up the next sample themselves.
        clear = [s for at_s, s in late[1:] if all(abs(at_s - w) > 1 for w in tested.written_s)]
        assert len(clear) > 100
        return max(clear) - (line.latency_s + line.per_tag_s * min(n for n in line.sizes if n > 1))

    if not gives_way:
        monkeypatch.setattr(Poller, "expect_a_sample", lambda *_: None)
    loops = {name: {"connection": "A"} for name in ("A", "B", *map(str, range(19)))}
    added_s = monitored(tmp_path, scenario, loops)
    assert added_s < 1e-6 if gives_way else added_s > 0.03
