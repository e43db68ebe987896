"""Many loops on one connection."""

import asyncio
import random
import struct
from contextlib import suppress
from datetime import UTC, datetime

import pytest
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.common.utils import Buffer, ServiceError
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

from drivers.base import LinkError
from drivers.modbus.registers import Register, RegisterSpan
from drivers.opcua.driver import OpcUaDriver
from drivers.opcua.values import reading_of, readings_in
from drivers.turns import Turns
from hil_sim.virtual_time import run_on_virtual_time


def queue_behind(failures):
    """How a hundred requests end, and when the last does, if the first few time out."""
    turns, sent = Turns(), []

    async def request():
        with suppress(LinkError):
            async with turns.take():
                sent.append(None)
                if len(sent) <= failures:
                    await asyncio.sleep(2)
                    raise LinkError("no answer")
                return True
        return False

    async def scenario():
        answers = await asyncio.gather(*(request() for _ in range(100)))
        return sum(answers), asyncio.get_running_loop().time(), await request()

    return run_on_virtual_time(scenario())


def test_one_lost_request_fails_no_other():
    assert queue_behind(failures=1) == (99, 2, True)


def test_a_dead_device_fails_the_whole_queue_after_two_time_outs():
    assert queue_behind(failures=2) == (0, 4, True)


async def test_a_cancel_that_a_library_drops_still_ends_the_task():
    async def request():
        async with Turns().take():
            with suppress(asyncio.CancelledError):
                await asyncio.sleep(10)

    task = asyncio.ensure_future(request())
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


@pytest.mark.slow
async def test_opcua_reads_are_merged_as_far_as_the_server_allows():
    server, sizes, most = Server(), [], 1000
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    loops = [[f"ns=1;i={5000 + 3 * loop + tag}" for tag in range(3)] for loop in range(10)]
    for number in range(30):
        await server.nodes.objects.add_variable(f"ns=1;i={5000 + number}", "1:x", float(number))

    def on_read(event, _):
        if event.is_external and event.request_params.NodesToRead[0].NodeId.NamespaceIndex == 1:
            sizes.append(len(event.request_params.NodesToRead))
            if sizes[-1] > most:
                raise ServiceError(ua.StatusCodes.BadTooManyOperations)

    async def read_all():
        reads = [asyncio.ensure_future(driver.read(loop)) for loop in loops]
        await asyncio.sleep(0)
        reads[0].cancel()
        return [reading.value for read in reads[1:] for reading in await read]

    async with server:
        server.subscribe_server_callback(CallbackType.PreRead, on_read)
        driver = OpcUaDriver(f"opc.tcp://127.0.0.1:{server.bserver.port}", timeout_s=10)
        assert await read_all() == list(range(3, 30)) and sizes == [30]
        most = 20
        assert await read_all() == await read_all() == list(range(3, 30))
        assert sizes[-2:] == [15, 15]
        most = 4  # One read for many loops is split too.
        whole = await driver.read([node for loop in loops for node in loop])
        assert [reading.value for reading in whole] == list(range(30))
        await driver.close()


@pytest.mark.slow
async def test_a_session_that_ends_just_before_a_write_is_a_lost_link():
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await server.nodes.objects.add_variable("ns=1;s=gain", "1:gain", 1.0)

    class Unlucky(OpcUaDriver):
        async def read(self, addresses):
            readings = await super().read(addresses)
            await self.close()
            return readings

    async with server:
        driver = Unlucky(f"opc.tcp://127.0.0.1:{server.bserver.port}", timeout_s=10)
        with pytest.raises(LinkError, match="just ended"):
            await driver.write("ns=1;s=gain", 2.0)


def test_the_short_cut_decodes_what_the_library_does():
    draw, types = random.Random(0), ua.VariantType
    variants = [
        *(ua.Variant(-7, kind) for kind in (types.SByte, types.Int16, types.Int32, types.Int64)),
        *(ua.Variant(200, kind) for kind in (types.Byte, types.UInt16, types.UInt32)),
        *(ua.Variant(x, kind) for kind in (types.Float, types.Double) for x in (1.5, float("inf"))),
        *(ua.Variant(each) for each in (True, "text", None, [1.0, 2.0])),
    ]
    codes = [ua.StatusCodes.Good, ua.StatusCodes.GoodClamped, ua.StatusCodes.UncertainSubNormal]
    statuses = [None, *map(ua.StatusCode, [*codes, ua.StatusCodes.BadSensorFailure])]
    times = [None, datetime.now(UTC)]
    choices = variants, statuses, times, times, [None, None, 5], [None, None, 5]
    values = [ua.DataValue(*map(draw.choice, choices)) for _ in range(2000)]
    data = struct_to_binary(ua.ReadResponse(Results=values))
    expected = map(reading_of, struct_from_binary(ua.ReadResponse, Buffer(data)).Results)
    assert repr(readings_in(Buffer(data))) == repr(list(expected))


@pytest.mark.parametrize("order", ["big", "little"])
def test_a_span_decodes_what_was_encoded(order):
    values = {Register(3, "int16"): -2, Register(4, "float32"): 1.25, Register(9, "uint16"): 40000}
    words = [0] * 7
    for register, value in values.items():
        words[register.address - 3 : register.end - 3] = register.encode(value, order)
    assert struct.pack(">H", words[0]) == b"\xff\xfe"
    assert RegisterSpan(list(values), order).decode(words) == list(values.values())
