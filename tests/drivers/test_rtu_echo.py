"""An RTU line that hands back each request, as RS-485 with local echo does."""

import asyncio
import random
import struct
from contextlib import suppress

import pytest

from drivers.base import LinkError, WriteRefusedError
from drivers.modbus.driver import ModbusDriver
from drivers.modbus.line import ModbusLine
from drivers.modbus.registers import Register
from drivers.modbus.rtu import RtuTransport
from hil_sim.virtual_time import run_on_virtual_time
from tests.drivers.serial_lines import framed, rtu_transport

WORD, COIL, REFUSED = Register(7, "uint16"), Register(7, "bool", "coil"), Register(900, "uint16")


class Device:
    def __init__(self):
        self.words, self.functions = {}, []

    def answer(self, frame):
        function, address, count = struct.unpack(">BHH", frame[1:6])
        self.functions.append(function)
        if address == REFUSED.address:
            return framed(bytes([1, function | 0x80, 2]))
        if function == 1:
            return framed(bytes([1, 1, 1, 0]))
        if function == 3:
            words = [self.words.get(address + at, 0) for at in range(count)]
            return framed(struct.pack(f">BBB{count}H", 1, 3, 2 * count, *words))
        self.words[address] = struct.unpack(">H", frame[7:9])[0] if function == 16 else count
        return framed(frame[:6])


class Wire(Device):
    """A port whose bytes arrive in order, in pieces of `piece` bytes."""

    name, character_s, things_to_check, can_fail_unnoticed = "the wire", 0.001, "the rest", False
    after_echo = b""

    def __init__(self, *, echoes=True, is_alive=True, piece=256, function=6):
        super().__init__()
        self.echoes, self.is_alive, self.piece = echoes, is_alive, piece
        self.echo_s, self.reply_s, self._busy_until_s = 0.001, 0.02, 0.0
        self.driver = ModbusDriver(
            ModbusLine(RtuTransport(self, timeout_s=1)), 1, write_function=function
        )

    async def open(self, receiver):
        self.receiver = receiver
        return self

    def abort(self):
        self.receiver.connection_lost(None)

    def write(self, frame):
        if self.echoes:
            self._send(frame + self.after_echo, self.echo_s)
        if self.is_alive:
            self._send(self.answer(frame), self.reply_s)

    def _send(self, data, delay_s):
        loop = asyncio.get_running_loop()
        for at in range(0, len(data), self.piece):
            self._busy_until_s = max(loop.time() + delay_s, self._busy_until_s + 0.001)
            piece = data[at : at + self.piece]
            loop.call_at(self._busy_until_s, self.receiver.data_received, piece)


@pytest.mark.parametrize("piece", [1, 5, 256])
@pytest.mark.parametrize("reads_first", [0, 1, 3])
@pytest.mark.parametrize("tag", [WORD, COIL])
def test_an_echo_does_not_confirm_a_write(tag, reads_first, piece):
    async def scenario():
        wire = Wire(piece=piece)
        for _ in range(reads_first):
            await wire.driver.read([WORD])
        wire.is_alive = False
        for _ in range(3):
            with pytest.raises(LinkError, match="did not answer"):
                await wire.driver.write(tag, 1)

    run_on_virtual_time(scenario())


@pytest.mark.parametrize("function", [6, 16])
@pytest.mark.parametrize("piece", [1, 5, 256])
@pytest.mark.parametrize("echoes", [True, False])
def test_writes_and_refusals_come_through(echoes, piece, function):
    async def scenario():
        driver = Wire(echoes=echoes, piece=piece, function=function).driver
        with pytest.raises(WriteRefusedError):
            await driver.write(REFUSED, 1)
        for value in (5, 5, 6):
            await driver.write(WORD, value)
            assert (await driver.read([WORD]))[0].value == value

    run_on_virtual_time(scenario())


@pytest.mark.parametrize("echoes", [True, False])
def test_a_line_that_is_known_costs_no_further_request(echoes):
    async def scenario():
        wire = Wire(echoes=echoes)
        for _ in range(2):
            await wire.driver.read([WORD])
        for value in range(3):
            await wire.driver.write(WORD, value)
        return wire.functions

    assert run_on_virtual_time(scenario()) == [3, 3, 6, 6, 6]


def test_one_lost_echo_or_a_new_adapter_does_not_hide_the_echo():
    async def scenario(reconnects):
        wire = Wire(echoes=not reconnects)
        for _ in range(3):
            await wire.driver.read([WORD])
        wire.echoes = False
        await wire.driver.read([WORD])
        if reconnects:
            wire.abort()
        wire.echoes, wire.is_alive = True, False
        with pytest.raises(LinkError):
            await wire.driver.write(WORD, 1)

    for reconnects in (False, True):
        run_on_virtual_time(scenario(reconnects))


def test_writes_work_again_when_the_echo_ends():
    async def scenario():
        wire = Wire()
        await wire.driver.write(WORD, 1)
        wire.echoes = False
        with pytest.raises(LinkError):
            await wire.driver.write(WORD, 2)
        await wire.driver.write(WORD, 3)
        return wire.words

    assert run_on_virtual_time(scenario()) == {7: 3}


@pytest.mark.parametrize("echoes", [True, False])
def test_a_read_whose_echo_begins_like_a_valid_reply(echoes):
    """With the 0 that a line often shows as it turns round, this request is a valid reply."""
    frame = framed(struct.pack(">BBHH", 1, 3, 0x400, 2))
    assert framed(frame[:7]) == frame + b"\0"

    async def scenario():
        wire, values = Wire(echoes=echoes), []
        held, wire.after_echo = 1234 if echoes else int.from_bytes(frame[3:7]), b"\0"
        wire.words[0x400], wire.words[0x401] = divmod(held, 65536)
        for _ in range(6):
            with suppress(LinkError):
                values += await wire.driver.read([Register(0x400, "uint32")])
        assert len(values) >= 4 and {reading.value for reading in values} == {held}

    run_on_virtual_time(scenario())


@pytest.mark.parametrize("seed", range(20))
def test_no_mix_of_late_echoes_and_replies_confirms_a_lost_write(seed):
    draw = random.Random(seed)

    async def scenario():
        wire, confirmed = Wire(piece=draw.choice([1, 3, 256])), 0
        for value in range(1, 120):
            wire.echo_s, wire.reply_s = draw.choices([0.01] * 12 + [0.99, 1.2, 2.5], k=2)
            wire.is_alive = draw.random() > 0.2
            with suppress(LinkError):
                if draw.random() < 0.5:
                    assert (await wire.driver.read([WORD]))[0].value == wire.words.get(7, 0)
                else:
                    await wire.driver.write(WORD, value)
                    assert wire.words.get(7) == value
                    confirmed += 1
        return confirmed

    assert run_on_virtual_time(scenario()) > 15


@pytest.mark.parametrize("kind", ["rtu-serial", "rtu-tcp"])
async def test_an_echo_on_a_serial_port_and_over_tcp(kind):
    device = Device()

    def on_request(frame, send):
        send(frame + device.answer(frame))

    async with rtu_transport(kind, on_request, 10) as transport:
        driver = ModbusDriver(ModbusLine(transport), 1, write_function=6)
        with pytest.raises(WriteRefusedError):
            await driver.write(REFUSED, 1)
        await driver.write(WORD, 9)
        assert (await driver.read([WORD]))[0].value == 9
