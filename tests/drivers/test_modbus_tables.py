"""Tables, types and orders as they are on the wire, over TCP and RTU alike."""

import asyncio
import struct
from contextlib import AsyncExitStack

import pytest

from drivers.base import WriteRefusedError
from drivers.modbus.driver import ModbusDriver
from drivers.modbus.line import ModbusLine
from drivers.modbus.registers import Register
from drivers.modbus.tcp import TcpTransport
from tests.drivers.serial_lines import device_server, framed, rtu_transport


class Device:
    """Written from the Modbus application protocol. Tables go by the function that reads them."""

    def __init__(self):
        self.tables = {function: [0] * 200 for function in (1, 2, 3, 4)}
        self.most_words, self.requests = 125, []

    def driver(self, **needs):
        return ModbusDriver(self.line, 1, **needs)

    def on_rtu(self, frame, send):
        send(framed(frame[:1] + self.reply_to(frame[1:-2])))

    def on_tcp(self, frame, send):
        reply = self.reply_to(frame[7:])
        send(frame[:4] + struct.pack(">H", len(reply) + 1) + frame[6:7] + reply)

    def reply_to(self, pdu):
        function, address, number = struct.unpack(">BHH", pdu[:5])
        self.requests.append((function, address, number))
        if function in self.tables:
            return self._read(function, self.tables[function][address : address + number])
        if function == 16:
            self.tables[3][address : address + number] = struct.unpack(f">{number}H", pdu[6:])
        elif function == 6:
            self.tables[3][address] = number
        else:
            self.tables[1][address] = {0xFF00: 1, 0: 0}[number]
        return pdu[:5]

    def _read(self, function, values):
        if len(values) > self.most_words:
            return bytes([function | 0x80, 3])
        if function > 2:
            data = struct.pack(f">{len(values)}H", *values)
        else:
            bits = sum(bit << at for at, bit in enumerate(values))
            data = bits.to_bytes((len(values) + 7) // 8, "little")
        return bytes([function, len(data)]) + data


@pytest.fixture(params=["tcp", "rtu"])
async def device(request):
    device = Device()
    async with AsyncExitStack() as stack:
        if request.param == "rtu":
            transport = await stack.enter_async_context(rtu_transport("rtu-tcp", device.on_rtu, 5))
        else:
            port = await stack.enter_async_context(device_server(device.on_tcp))
            transport = TcpTransport("127.0.0.1", port, timeout_s=5)
        device.line = ModbusLine(transport)
        yield device
        await transport.close()


async def values(driver, *registers):
    return [reading.value for reading in await driver.read(registers)]


@pytest.mark.parametrize(
    ("order", "words"),
    [
        ("big", [0xC2F6, 0xE979]),
        ("little", [0xE979, 0xC2F6]),
        ("big-byte-swap", [0xF6C2, 0x79E9]),
        ("little-byte-swap", [0x79E9, 0xF6C2]),
    ],
)
async def test_the_four_orders_of_a_connection_or_a_tag(device, order, words):
    meanings = {"float32": -123.45600128173828, "uint32": 0xC2F6E979, "int32": 0xC2F6E979 - 2**32}
    other = "little" if order == "big" else "big"
    for kind, value in meanings.items():
        for of_device, of_tag in ((order, None), (other, order)):
            device.tables[3][:3] = [0xFFFE, 0, 0]
            driver, tag = device.driver(word_order=of_device), Register(1, kind, order=of_tag)
            await driver.write(tag, value)
            assert device.tables[3][1:3] == words
            assert await values(driver, tag, Register(0, "int16")) == [value, -2]


async def test_each_table_is_one_read(device):
    device.tables[1][13], device.tables[2][4] = 1, 1
    device.tables[3][4], device.tables[4][4] = 0b1000, 44
    bits = [Register(at, "bool", table) for table in ("coil", "discrete") for at in (4, 13)]
    words = [Register(4, "uint16", "input"), *(Register(4, "bool", bit=bit) for bit in (2, 3))]
    assert await values(device.driver(), *bits, *words) == [0, 1, 1, 0, 44, 0, 1]
    assert sorted(device.requests) == [(1, 4, 10), (2, 4, 10), (3, 4, 1), (4, 4, 1)]


async def test_a_coil_is_written(device):
    for value in (1, 0):
        await device.driver().write(Register(7, "bool", "coil"), value)
        assert device.tables[1][7] == value


async def test_loops_that_write_bits_of_one_word_keep_all_the_others(device):
    device.tables[3][5] = 0x8F01
    changes = {0: 0, 4: 1, 15: 0, 14: 1}
    await asyncio.gather(
        *(device.driver().write(Register(5, "bool", bit=bit), to) for bit, to in changes.items())
    )
    assert device.tables[3][5] == 0x4F10


async def test_function_6_writes_a_word_and_never_half_a_value(device):
    driver, wide = device.driver(write_function=6), Register(0, "int32")
    await driver.write(Register(3, "int16"), -2)
    with pytest.raises(WriteRefusedError, match="two halves"):
        await driver.write(wide, 1)
    writes = [request for request in device.requests if request[0] != 3]  # RTU reads first.
    assert writes == [(6, 3, 0xFFFE)] and await driver.are_writable([wide]) == [False]


@pytest.mark.parametrize("tag", [Register(0, "int16", "input"), Register(0, "bool", "discrete")])
async def test_a_read_only_table_is_not_written(device, tag):
    with pytest.raises(WriteRefusedError, match="read-only"):
        await device.driver().write(tag, 1)
    assert not device.requests and await device.driver().are_writable([tag]) == [False]


async def test_a_cap_on_a_read_never_splits_a_value(device):
    await device.driver(max_read_words=5).read([Register(at, "float32") for at in (0, 2, 4, 6, 20)])
    assert device.requests == [(3, 0, 4), (3, 4, 4), (3, 20, 2)]


async def test_a_device_with_a_cap_that_the_file_does_not_name_is_still_read(device):
    device.most_words, device.tables[3][:10] = 8, range(10)
    assert await values(device.driver(), *(Register(n, "int16") for n in range(10))) == [*range(10)]
