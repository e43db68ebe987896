"""Late, lost and garbled replies, on virtual time. Then the serial port itself, on a pty."""

import asyncio
import errno
import itertools
import random
import struct
from contextlib import suppress

import pytest

from drivers.base import LinkError, WriteRefusedError
from drivers.modbus.driver import ModbusDriver
from drivers.modbus.line import ModbusLine
from drivers.modbus.registers import Register
from drivers.modbus.rtu import RtuTransport
from drivers.modbus.rtu_ports import SerialPort
from hil_sim.virtual_time import run_on_virtual_time
from tests.drivers.serial_lines import framed, pty, rtu_transport

TIMEOUT_S, ON_TIME_S, LOST = 1.0, 0.02, None
UNMAPPED = 900


def now_s():
    return asyncio.get_running_loop().time()


class Wire:
    """A port, and devices whose every word tells which request it answers."""

    name, character_s, things_to_check, can_fail_unnoticed = "the wire", 0.001, "the rest", False

    def __init__(self, delays_s=(), *, in_order=True, dead=(), spoil=lambda reply: [reply]):
        self.delays_s = itertools.chain(delays_s, itertools.repeat(ON_TIME_S))
        self.in_order, self.dead, self.spoil = in_order, set(dead), spoil
        self.requests, self.busy_until_s = [], {}

    def drivers(self, *device_ids):
        line = ModbusLine(RtuTransport(self, timeout_s=TIMEOUT_S))
        return [ModbusDriver(line, device_id) for device_id in device_ids]

    async def open(self, receiver):
        self.receiver = receiver
        return self

    def write(self, frame):
        device, function, address, count = struct.unpack(">BBHH", frame[:6])
        self.requests.append((device, function, address, count, now_s()))
        if device in self.dead or (delay_s := next(self.delays_s)) is LOST:
            return
        if address >= UNMAPPED:
            reply = bytes([device, function | 0x80, 2])
        elif function == 3:
            words = [len(self.requests) - 1] * count
            reply = struct.pack(f">BBB{count}H", device, 3, 2 * count, *words)
        else:
            reply = frame[:6]
        due_s = now_s() + delay_s
        if self.in_order:
            due_s = self.busy_until_s[device] = max(due_s, self.busy_until_s.get(device, 0) + 0.01)
        for index, piece in enumerate(self.spoil(framed(reply))):
            at_s = due_s + 1e-4 * index
            asyncio.get_running_loop().call_at(at_s, self.receiver.data_received, piece)


async def own_answer(wire, driver, address, words=1):
    """Whether a read was answered. It fails the test if the answer was another request's."""
    first = len(wire.requests)
    with suppress(LinkError):
        reading, *_ = await driver.read([Register(address + at, "uint16") for at in range(words)])
        assert not reading.fault
        assert reading.value >= first and wire.requests[int(reading.value)][2:4] == (address, words)
        return True
    return False


@pytest.mark.parametrize("late_s", [1.03, 1.07, 1.5, 2.5, 20])
@pytest.mark.parametrize("next_is_lost", [False, True])
def test_a_late_reply_of_the_same_shape_is_not_the_next_answer(late_s, next_is_lost):
    async def scenario():
        wire = Wire([late_s, *[LOST] * next_is_lost])
        (driver,) = wire.drivers(1)
        return [await own_answer(wire, driver, address) for address in range(25)]

    answered = run_on_virtual_time(scenario())
    assert not answered[0] and answered.count(False) <= late_s + 1 + next_is_lost


def test_a_late_reply_from_one_device_costs_another_nothing():
    async def scenario():
        wire = Wire([1.5])
        one, two = wire.drivers(1, 2)
        assert not await own_answer(wire, one, 0)
        answered = [await own_answer(wire, two, 0) for _ in range(40)]
        return answered, await own_answer(wire, one, 0), len(wire.requests)

    assert run_on_virtual_time(scenario()) == ([True] * 40, True, 42)


@pytest.mark.parametrize("late_s", [1.2 + step / 200 for step in range(12)])
def test_a_reply_that_a_gateway_lets_others_overtake(late_s):
    async def scenario():
        wire = Wire([late_s], in_order=False)
        (driver,) = wire.drivers(1)
        return [await own_answer(wire, driver, address) for address in range(20)]

    assert run_on_virtual_time(scenario()).count(False) <= 2


@pytest.mark.slow_except("34", "8")
@pytest.mark.parametrize("seed", range(40))
def test_no_mix_of_late_lost_and_cancelled_requests_gives_a_wrong_answer(seed):
    draw = random.Random(seed)

    async def scenario():
        delays_s = [ON_TIME_S] * 8 + [LOST, LOST, 0.99, 1.08, 1.6, 2.2, 5]
        wire = Wire(draw.choices(delays_s, k=300))
        drivers, answered = wire.drivers(1, 2), []
        for _ in range(500):
            with suppress(TimeoutError):
                async with asyncio.timeout(draw.choice([0.01, 100, 100, 100, 100])):
                    request = draw.choice(drivers), draw.randrange(50), draw.randint(1, 3)
                    answered.append(await own_answer(wire, *request))
            await asyncio.sleep(draw.choice([0, 0, 0.5]))
        return answered

    assert run_on_virtual_time(scenario())[-30:] == [True] * 30


def test_a_late_refusal_is_not_that_of_the_next_write_or_read():
    async def scenario():
        wire = Wire([1.5, ON_TIME_S, ON_TIME_S, 1.5])
        (driver,) = wire.drivers(1)
        with pytest.raises(LinkError):
            await driver.write(Register(UNMAPPED, "uint16"), 1)
        await driver.write(Register(0, "uint16"), 2)
        assert not await own_answer(wire, driver, UNMAPPED)
        assert await own_answer(wire, driver, 0, words=3)
        return [request[1] for request in wire.requests]

    assert run_on_virtual_time(scenario()) == [16, 3, 16, 3, 3]


def test_a_late_echo_does_not_confirm_a_write_that_was_lost():
    async def scenario():
        wire = Wire([1.5, ON_TIME_S, LOST])
        (driver,) = wire.drivers(1)
        for value in (1, 2):
            with pytest.raises(LinkError):
                await driver.write(Register(0, "uint16"), value)

    run_on_virtual_time(scenario())


def test_refusals_come_through_again_after_a_lost_request():
    async def scenario():
        (driver,) = Wire([LOST]).drivers(1)
        absent = Register(UNMAPPED, "uint16")
        with pytest.raises(LinkError):
            await driver.read([absent])
        faults = [(await driver.read([absent]))[0].fault for _ in range(5)]
        with pytest.raises(WriteRefusedError):
            await driver.write(absent, 1)
        return faults, now_s()

    faults, took_s = run_on_virtual_time(scenario())
    assert all("illegal address" in fault for fault in faults) and took_s < 3


def test_the_line_is_left_to_the_reply_of_a_cancelled_request():
    async def scenario():
        wire = Wire([0.5])
        one, two = wire.drivers(1, 2)
        with suppress(TimeoutError):
            await asyncio.wait_for(own_answer(wire, one, 0), 0.2)
        assert await own_answer(wire, two, 0)
        return wire.requests[1][-1] - wire.requests[0][-1]

    assert run_on_virtual_time(scenario()) == pytest.approx(0.5 + 3.5 * Wire.character_s)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda reply: [reply[at : at + 1] for at in range(len(reply))],
        lambda reply: [b"\x00\x01\x03" + reply + b"\xff"],
        lambda reply: [reply[:4], reply],
    ],
    ids=["byte by byte", "amid noise", "after a broken frame"],
)
def test_a_reply_is_found(spoil):
    async def scenario():
        wire = Wire(spoil=spoil)
        (driver,) = wire.drivers(1)
        return [await own_answer(wire, driver, 0, words=4) for _ in range(3)]

    assert run_on_virtual_time(scenario()) == [True] * 3


@pytest.mark.parametrize(
    ("device_id", "spoil", "expected"),
    [
        (1, lambda reply: [reply[:3] + b"\x55" + reply[4:]], "garbled answer; check the wiring"),
        (1, lambda reply: [], "device 1 at the wire did not answer; check its device_id"),
        (0, lambda reply: [reply], "would address every device"),
    ],
)
def test_the_error_says_what_was_heard(device_id, spoil, expected):
    (driver,) = Wire(spoil=spoil).drivers(device_id)
    with pytest.raises(LinkError, match=expected):
        run_on_virtual_time(driver.read([Register(0, "uint16")]))


def test_nothing_is_sent_into_a_line_that_never_goes_quiet():
    async def scenario():
        wire = Wire(spoil=lambda reply: [reply, *[b"\x55"] * 40_000])
        (driver,) = wire.drivers(1)
        assert await own_answer(wire, driver, 0)
        with pytest.raises(LinkError, match="second master"):
            await driver.read([Register(0, "uint16")])
        return len(wire.requests)

    assert run_on_virtual_time(scenario()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("dead", [(2,), (2, 3, 4, 5)])
def test_dead_devices_leave_most_of_the_line_to_the_living_and_are_found_again(dead):
    async def poll(wire, driver, answers_s):
        while now_s() < 130:
            with suppress(LinkError):
                await driver.read([Register(0, "uint16")])
                answers_s.append(now_s())
            await asyncio.sleep(0.1)

    async def scenario():
        wire, answers_s = Wire(dead=dead), {device: [] for device in (1, *dead)}
        asyncio.get_running_loop().call_at(100, wire.dead.discard, dead[-1])
        await asyncio.gather(*map(poll, [wire] * 9, wire.drivers(*answers_s), answers_s.values()))
        return answers_s

    answers_s = run_on_virtual_time(scenario())
    gaps_s = [b - a for a, b in itertools.pairwise(answers_s[1]) if 15 < a < 100]
    assert max(gaps_s) < 1.3 * TIMEOUT_S
    assert sum(gap_s for gap_s in gaps_s if gap_s > 0.2) < 0.25 * 85
    assert answers_s[dead[-1]][0] < 100 + 6 * len(dead)


@pytest.mark.parametrize("kind", ["rtu-serial", "rtu-tcp"])
async def test_a_late_reply_in_real_time_and_across_a_new_connection(kind):
    held = []

    def on_request(frame, send):
        address, count = struct.unpack(">HH", frame[2:6])
        held.append(framed(struct.pack(f">BBB{count}H", 1, 3, 2 * count, *[address] * count)))
        if address == 3:
            send(b"".join(held))
            held.clear()

    async with rtu_transport(kind, on_request, 0.3) as transport:
        driver = ModbusDriver(ModbusLine(transport), 1)
        for address in (1, 2):
            with pytest.raises(LinkError):
                await driver.read([Register(address, "uint16")])
        assert (await driver.read([Register(3, "uint16")]))[0].value == 3


async def opening(name):
    transport = RtuTransport(SerialPort(str(name), 9600, "none", 1), timeout_s=0.05)
    with pytest.raises(LinkError) as error:
        await ModbusDriver(ModbusLine(transport), 1).read([Register(0, "uint16")])
    return transport, str(error.value)


async def test_a_port_has_one_master_at_a_time():
    async with pty(lambda *_: None) as (name, _):
        first, seen = await opening(name)
        assert "did not answer; check its device_id, 9600 baud, parity none" in seen
        assert "another program has it open" in (await opening(name))[1]
        await first.close()
        second, seen = await opening(name)
        await second.close()
        assert "did not answer" in seen


async def test_a_port_that_is_missing_or_not_permitted(tmp_path, monkeypatch):
    assert "does not exist" in (await opening(tmp_path / "ttyUSB0"))[1]

    async def deny(*_, **__):  # CI runs as root, to whom nothing is denied.
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr("serialx.create_serial_connection", deny)
    assert "dialout" in (await opening(tmp_path / "ttyUSB0"))[1]
