"""The panels' Modbus maps, in frames that are built by hand."""

import asyncio
import struct
from contextlib import closing

import pytest

from hil_sim.faults.link import SimulatedLink
from hil_sim.servers.modbus import serve_modbus
from tests.hil_sim.bench import SteppedPlc

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, NO_RESPONSE = 1, 2, 3, 4, 11


def request(function, address, word, device=1):
    return struct.pack(">BBHH", device, function, address, word)


def replies(plcs, *requests):
    """An exception comes back as its code, and any other reply as its data."""

    async def talk():
        async with serve_modbus([SimulatedLink(plc) for plc in plcs], 0) as port:
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            with closing(writer):
                return [await exchange(reader, writer, each) for each in requests]

    return asyncio.run(asyncio.wait_for(talk(), 20))


async def exchange(reader, writer, frame):
    writer.write(struct.pack(">HHH", 1, 0, len(frame)) + frame)
    *_, length = struct.unpack(">HHH", await reader.readexactly(6))
    _, function, *data = await reader.readexactly(length)
    return data[0] if function & 0x80 else bytes(data)


def words(*values):
    return struct.pack(f">B{len(values)}H", 2 * len(values), *values)


@pytest.mark.parametrize(
    ("name", "addresses"),
    [
        ("eurotherm-3200", (1, 2, 4, 6, 8, 9)),
        ("omron-e5cc", (0x2000, 0x2103, 0x2004, 0x2A00, 0x2A01, 0x2A02)),
        ("delta-dtb", (0x1000, 0x1001, 0x1012, 0x1009, 0x100A, 0x100B)),
    ],
)
def test_pv_setpoint_output_and_settings_are_at_the_manuals_addresses(name, addresses):
    plc = SteppedPlc(name, kc=4.0, ti_s=9000.0, td_s=15.0, mode="manual")
    plc.operate("manual_op", 37.5)
    plc.step()
    _, *read = replies(
        [plc], request(6, addresses[1], 523), *(request(3, at, 1) for at in addresses)
    )
    assert read == [words(value) for value in (500, 523, 375, 250, 9000, 15)]


@pytest.mark.parametrize(
    ("name", "to_manual", "shown_at", "shown", "manual_op_at"),
    [
        ("eurotherm-3200", (273, 1), 273, 1, 3),
        ("omron-e5cc", (0x0000, 0x0901), 0x2407, 0x0600, 0x2600),
        ("delta-dtb", (0x1005, 2), 0x1005, 2, 0x1012),
    ],
)
def test_manual_control(name, to_manual, shown_at, shown, manual_op_at):
    plc = SteppedPlc(name)
    requests = request(6, *to_manual), request(3, shown_at, 1), request(6, manual_op_at, 300)
    echo, mode, _ = replies([plc], *requests)
    plc.step()
    assert (echo, mode) == (struct.pack(">HH", *to_manual), words(shown))
    assert plc.block.op == pytest.approx(30)


def test_negative_values_are_twos_complement():
    eurotherm, delta = SteppedPlc("eurotherm-3200"), SteppedPlc("delta-dtb")
    delta.pv_code = 0.0
    _, pv = replies([eurotherm, delta], request(6, 28, 0xFF9C), request(3, 0x1000, 1, device=2))
    assert (eurotherm.read(["bias"]), pv) == ([-100], words(0x8003))


@pytest.mark.parametrize(
    ("name", "frame", "code"),
    [
        ("delta-dtb", request(3, 0x1000, 9), ILLEGAL_VALUE),
        ("delta-dtb", request(16, 0x1001, 1) + words(510), ILLEGAL_FUNCTION),
        ("delta-dtb", request(6, 0x1012, 300), DEVICE_FAILURE),
        ("eurotherm-3200", request(4, 1, 1), ILLEGAL_FUNCTION),
        ("eurotherm-3200", request(3, 0, 1), ILLEGAL_ADDRESS),
        ("eurotherm-3200", request(6, 1, 500), ILLEGAL_ADDRESS),
        ("eurotherm-3200", request(6, 6, 10_000), ILLEGAL_VALUE),
        ("eurotherm-3200", request(3, 1, 1, device=2), NO_RESPONSE),
        ("omron-e5cc", request(3, 0x0000, 1), ILLEGAL_ADDRESS),
    ],
)
def test_refusals(name, frame, code):
    assert replies([SteppedPlc(name)], frame) == [code]


def test_delta_enables_writing_by_a_coil():
    switch_off, switch_on = request(5, 0x0810, 0), request(5, 0x0810, 0xFF00)
    read_it, write_sp = request(2, 0x0810, 1), request(6, 0x1001, 510)
    _, off, refused, _, on, taken = replies(
        [SteppedPlc("delta-dtb")], switch_off, read_it, write_sp, switch_on, read_it, write_sp
    )
    assert (off, refused, on, taken) == (b"\1\0", DEVICE_FAILURE, b"\1\1", write_sp[2:])


def test_function_16_writes_neighbouring_registers():
    plc = SteppedPlc("omron-e5cc")
    replies([plc], request(16, 0x2A00, 3) + words(80, 233, 40))
    assert plc.settings() == pytest.approx((12.5, 233, 40))
