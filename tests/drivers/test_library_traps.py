"""What the protocol libraries would get wrong by default, against servers made to provoke it."""

import asyncio
import struct
from contextlib import asynccontextmanager

import pytest
from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from drivers.base import LinkError, WriteRefusedError
from drivers.modbus.driver import ModbusDriver
from drivers.modbus.line import ModbusLine
from drivers.modbus.registers import Register, batches
from drivers.modbus.tcp import TcpTransport
from drivers.opcua.driver import OpcUaDriver
from drivers.opcua.nodes import is_node_id

FLOAT = Register(0, "float32")


@asynccontextmanager
async def modbus_device(reply_to, **needs):
    """A bare Modbus server that is not pymodbus. `reply_to` maps a request's PDU to a reply's."""

    async def serve(reader, writer):
        while frame := await reader.read(300):
            reply = reply_to(frame[7:])
            writer.write(frame[:4] + struct.pack(">H", len(reply) + 1) + frame[6:7] + reply)
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    port = server.sockets[0].getsockname()[1]
    driver = ModbusDriver(ModbusLine(TcpTransport("127.0.0.1", port, timeout_s=1)), 1, **needs)
    yield driver
    await driver.close()
    server.close()


async def test_a_short_reply_is_not_passed_on():
    async with modbus_device(lambda _: bytes.fromhex("030242f6")) as driver:
        with pytest.raises(LinkError, match="1 words instead of 2"):
            await driver.read([FLOAT])


async def test_a_gateway_timeout_leaves_the_outcome_of_a_write_unknown():
    async with modbus_device(lambda pdu: bytes([pdu[0] | 0x80, 0x0B])) as driver:
        with pytest.raises(LinkError):
            await driver.write(FLOAT, 1.0)


async def test_a_device_that_refuses_gaps_is_asked_for_them_only_once():
    requests = []

    def reply_to(pdu):
        address, count = struct.unpack(">HH", pdu[1:5])
        requests.append((address, count))
        return b"\x83\x02" if count > 4 else bytes([3, 2 * count]) + bytes(2 * count)

    registers = [FLOAT, Register(2, "float32"), Register(10, "int16")]
    async with modbus_device(reply_to) as driver:
        for _ in range(2):
            assert [reading.value for reading in await driver.read(registers)] == [0, 0, 0]
    assert requests == [(0, 11), (0, 4), (10, 1), (0, 4), (10, 1)]


def test_no_read_is_longer_than_modbus_allows():
    groups = batches([Register(address, "float32") for address in (124, 0, 122)], max_gap=125)
    assert [[register.address for register in group] for group in groups] == [[0, 122], [124]]


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        *(("uint16", -1), ("uint16", 65536), ("int16", 40000), ("int16", 1.5)),
        *(("uint32", -1), ("uint32", 2**32), ("int32", 2**31), ("bool", 2)),
    ],
)
def test_an_integer_is_never_wrapped_or_rounded(kind, value):
    with pytest.raises(WriteRefusedError):
        Register(0, kind).encode(value, "big")


@pytest.mark.parametrize(
    ("text", "valid"),
    [
        *((text, True) for text in ('ns=3;s="DB"."PV"', "ns=2;i=7", "nsu=urn:x;s=P;V")),
        *((text, False) for text in ("PV", "nsu=;s=PV", "nsu=urn:x;ns=2;s=PV", "nsu=urn:x;i=x")),
    ],
)
def test_node_ids(text, valid):
    assert is_node_id(text) == valid


@pytest.mark.slow
async def test_opcua_keeps_quality_and_types_and_sends_no_timestamp():
    server, written = Server(), []
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    values = {"real": ua.Variant(1.0, ua.VariantType.Float), "lreal": 1.0, "text": "x", "odd": 1.0}
    for name, value in values.items():
        node = await server.nodes.objects.add_variable(f"ns=1;s={name}", f"1:{name}", value)
        await node.set_writable()
    uncertain = ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)
    await node.write_value(ua.DataValue(ua.Variant(1.0), StatusCode=uncertain))
    async with server:
        server.subscribe_server_callback(
            CallbackType.PreWrite,
            lambda event, _: (
                event.is_external and written.append(event.request_params.NodesToWrite[0].Value)
            ),
        )
        driver = OpcUaDriver(f"opc.tcp://127.0.0.1:{server.bserver.port}", timeout_s=5)
        await driver.write("ns=1;s=real", 2.0)
        await driver.write("ns=1;s=lreal", 3.0)
        real, lreal, text, odd = await driver.read([f"ns=1;s={name}" for name in values])
        await driver.close()
    assert (real.value, lreal.value) == (2.0, 3.0)
    assert "not a number" in text.fault and "Uncertain" in odd.fault
    assert [(data.SourceTimestamp, data.ServerTimestamp) for data in written] == [(None, None)] * 2
