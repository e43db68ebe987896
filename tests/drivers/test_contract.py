"""One suite for every driver. The wire drivers reach the simulator through a relay on loopback."""

import asyncio
import math
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from types import SimpleNamespace

import pytest
import pytest_asyncio

from drivers.base import LinkError, WriteRefusedError
from drivers.memory import MemoryDriver
from drivers.modbus.driver import ModbusDriver
from drivers.modbus.line import ModbusLine
from drivers.modbus.registers import Register
from drivers.modbus.tcp import TcpTransport
from drivers.opcua.driver import OpcUaDriver
from hil_sim.faults.link import SimulatedLink
from hil_sim.plc import TAGS, Plc
from hil_sim.servers.modbus import REGISTERS, serve_modbus
from hil_sim.servers.opcua import node_ids, serve_opcua
from tests.drivers.serial_lines import gateway_to, rtu_transport
from tests.harness import heater

pytestmark = pytest.mark.asyncio(loop_scope="module")
TIMEOUT_S = 0.7


class Relay:
    """Counts requests, and can cut the link or swallow the replies."""

    def __init__(self, target_port):
        self.target_port = target_port
        self.requests = 0
        self.down = self.mute = False

    async def serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
        await asyncio.gather(
            self._pump(reader, far_writer, True), self._pump(far_reader, writer, False)
        )

    async def _pump(self, reader, writer, is_request):
        with suppress(ConnectionError):
            while (data := await reader.read(65536)) and not self.down:
                self.requests += is_request
                if is_request or not self.mute:
                    writer.write(data)
        writer.close()


class MemoryRelay:
    def __init__(self, plc):
        self.plc = plc
        self.requests = 0
        self.down = self.mute = False

    async def read(self, tags):
        return self._pass_on(self.plc.read, tags)

    async def write(self, tag, value):
        self._pass_on(self.plc.write, tag, value)

    def _pass_on(self, call, *args):
        self.requests += not self.down
        reply = None if self.down else call(*args)
        if self.down or self.mute:
            raise ConnectionError("no answer")
        return reply


class CountingPlc(Plc):
    writes = 0

    def write(self, tag, value, *by):
        super().write(tag, value, *by)
        self.writes += 1


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def servers():
    plc = CountingPlc(heater(sensor={"noise": 0.0}), clock=lambda: 0.0)
    async with (
        serve_opcua({"T": SimulatedLink(plc)}, 0) as opcua,
        serve_modbus([SimulatedLink(plc)], 0) as modbus,
    ):
        yield plc, {"opcua": opcua, "modbus": modbus}


@asynccontextmanager
async def relayed(target_port):
    relay = Relay(target_port)
    server = await asyncio.start_server(relay.serve, "127.0.0.1", 0)
    yield relay, server.sockets[0].getsockname()[1]
    server.close()


@pytest_asyncio.fixture(
    params=["memory", "modbus", "rtu-serial", "rtu-tcp", "opcua"], loop_scope="module"
)
async def wire(request, servers):
    plc, ports = servers
    plc.write("gain", 0.5)
    if request.param == "memory":
        relay = MemoryRelay(plc)
        at = {tag: tag for tag in (*TAGS, "absent")}
        yield SimpleNamespace(driver=MemoryDriver(relay), at=at, relay=relay, plc=plc)
        return
    async with AsyncExitStack() as stack:
        target_port = ports.get(request.param, ports["modbus"])
        relay, port = await stack.enter_async_context(relayed(target_port))
        if request.param == "opcua":
            driver = OpcUaDriver(f"opc.tcp://127.0.0.1:{port}", timeout_s=TIMEOUT_S)
            at = node_ids("T") | {"absent": "ns=2;s=T.Absent"}
        else:
            transport = TcpTransport("127.0.0.1", port, timeout_s=TIMEOUT_S)
            if request.param != "modbus":
                gateway = await stack.enter_async_context(gateway_to(port))
                transport = await stack.enter_async_context(
                    rtu_transport(request.param, gateway, TIMEOUT_S)
                )
            driver = ModbusDriver(ModbusLine(transport), 1)
            at = {tag: Register(n, "float32") for tag, n in (REGISTERS | {"absent": 40}).items()}
            at["mode"] = Register(REGISTERS["mode"], "uint16")
        yield SimpleNamespace(driver=driver, at=at, relay=relay, plc=plc)
        await driver.close()


async def read(wire, *tags):
    return await wire.driver.read([wire.at[tag] for tag in tags])


async def test_reads_in_the_order_asked(wire):
    readings = await read(wire, "mode", "gain", "pv", "integral", "gain")
    assert [reading.value for reading in readings] == [1, 0.5, 50, 60, 0.5]
    assert not any(reading.fault for reading in readings)


async def test_a_sample_is_one_request(wire):
    await read(wire, "pv")
    before = wire.relay.requests
    await read(wire, "pv", "sp", "op", "gain", "integral", "derivative", "mode")
    assert wire.relay.requests == before + 1


@pytest.mark.parametrize(("tag", "value"), [("gain", 1.25), ("manual_op", -3e5), ("mode", 1)])
async def test_a_write_reaches_the_plc_and_reads_back(wire, tag, value):
    before = wire.plc.writes
    await wire.driver.write(wire.at[tag], value)
    assert wire.plc.writes == before + 1
    assert wire.plc.read([tag]) == [value] == [(await read(wire, tag))[0].value]


async def test_says_no_more_of_a_tag_than_it_knows(wire):
    await read(wire, "gain", "mode")
    assert wire.driver.whole_range(wire.at["gain"]) is None
    low, high = wire.driver.whole_range(wire.at["mode"]) or (0, 1)
    assert low <= 0 and high >= 1
    gain, pv = await wire.driver.are_writable([wire.at["gain"], wire.at["pv"]])
    assert gain in (True, None) and pv in (False, None)


async def test_a_missing_tag_spoils_no_other(wire):
    for _ in range(2):
        pv, absent, gain = await read(wire, "pv", "absent", "gain")
        assert (pv.value, gain.value) == (50, 0.5)
        assert absent.fault and math.isnan(absent.value)


async def test_nan_is_a_fault(wire, monkeypatch):
    monkeypatch.setattr(wire.plc, "_pv", math.nan)
    pv, sp = await read(wire, "pv", "sp")
    assert pv.fault and not sp.fault


@pytest.mark.parametrize(
    ("tag", "value"),
    [("pv", 1.0), ("absent", 1.0), ("gain", math.nan), ("gain", math.inf), ("gain", 1e39)],
)
async def test_a_refused_write_says_so_and_changes_nothing(wire, tag, value):
    before = wire.plc.writes
    with pytest.raises(WriteRefusedError):
        await wire.driver.write(wire.at[tag], value)
    assert wire.plc.writes == before


async def test_an_unanswered_write_is_sent_once_and_the_next_read_is_fresh(wire):
    await read(wire, "gain")
    before, wire.relay.mute = wire.plc.writes, True
    with pytest.raises(LinkError):
        await wire.driver.write(wire.at["gain"], 2.0)
    wire.relay.mute = False
    assert [reading.value for reading in await read(wire, "pv", "gain")] == [50, 2.0]
    assert wire.plc.writes == before + 1


@pytest.mark.parametrize("connected_first", [True, False])
async def test_connects_again_after_the_link_was_down(wire, connected_first):
    if connected_first:
        await read(wire, "pv")
    wire.relay.down = True
    with pytest.raises(LinkError):
        await read(wire, "pv")
    wire.relay.down = False
    assert (await read(wire, "pv"))[0].value == 50


async def test_calls_at_the_same_time_get_their_own_answers(wire):
    answers = await asyncio.gather(*(read(wire, tag) for tag in ("pv", "gain", "integral") * 5))
    assert [answer[0].value for answer in answers] == [50, 0.5, 60] * 5


async def test_closing_twice_is_harmless(wire):
    await read(wire, "pv")
    await wire.driver.close()
    await wire.driver.close()
    assert (await read(wire, "pv"))[0].value == 50
