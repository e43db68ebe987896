"""Tests the hints on addresses and word order, over many states of a loop."""

import random
from types import SimpleNamespace

import pytest

from agent.commissioning.misreads import Misreads
from agent.controller.block import Block
from drivers.modbus.driver import ModbusDriver
from drivers.modbus.line import ModbusLine, Reply
from drivers.modbus.registers import Register
from tests.commissioning.stand import plant_with, registers

PLANT = plant_with()


def drawn_values(draw):
    """At work or cold in manual, with settings that were typed or computed."""
    is_cold, digits = draw.random() < 0.5, draw.choice([1, 9])
    sp, op = round(draw.uniform(40, 60), 1), 0 if is_cold else draw.uniform(10, 90)
    return {
        "pv": draw.uniform(15, 25) if is_cold else draw.gauss(sp, 0.3),
        "sp": sp,
        "op": op,
        "gain": round(draw.uniform(0.2, 9), digits),
        "integral": round(draw.uniform(5, 300), digits),
        "derivative": draw.choice([0, round(draw.uniform(1, 9), digits)]),
        "manual_op": draw.choice([0, op, 50]),
        "mode": int(not is_cold),
        "permissive": draw.choice([0, 1]),
    }


def device_holding(values, word_order):
    """Its unused registers read 0, so that no refusal gives a wrong address away."""
    words = {}
    for tag, at in registers(PLANT, 1).items():
        encoded = Register(0, at["type"]).encode(values.get(tag, 0), "big")
        words.update(enumerate(encoded, start=at["register"]))

    async def ask(_, request):
        return Reply([words.get(request.address + at, 0) for at in range(request.size)])

    return ModbusDriver(
        ModbusLine(SimpleNamespace(name="memory", ask=ask)), 1, word_order=word_order
    )


@pytest.mark.parametrize(
    ("shift", "order", "start"),
    [
        (0, "big", None),
        (0, "little", 'the word order seems wrong. Set word_order = "big"'),
        (1, "big", "the addresses seem off by one. Lower"),
        (-1, "big", "the addresses seem off by one. Raise"),
    ],
)
async def test_a_single_mistake_is_among_the_hints_and_a_right_file_has_none(shift, order, start):
    loop = PLANT.loop(registers(PLANT, 1, shift))
    for seed in range(200):
        driver = device_holding(drawn_values(random.Random(seed)), order)
        block = Block("TIC101", loop, driver, "memory")
        hints = await Misreads(block, driver, await block.read()).hints()
        assert any(start in hint.message for hint in hints) if start else not hints, seed
