"""Serves a plant file as a simulated PLC on loopback, over OPC UA and Modbus at once."""

import asyncio
import functools
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.simulation.plant_file import PlantFile, announce_fault, loop_name
from hil_sim.blocks import registers_of, wires_of
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import Plc
from hil_sim.servers.modbus import WORDS_PER_LOOP, Image
from hil_sim.servers.opcua import node_ids
from hil_sim.servers.serve import serve
from hil_sim.spec import LoopSpec


@dataclass(frozen=True)
class ServedTag:
    """Says where a tag is, on both protocols."""

    name: str
    node: str
    register: str | None
    type: str


@dataclass(frozen=True)
class ServedPlc:
    """Says how to reach a simulated PLC that is being served."""

    opcua_port: int
    modbus_port: int
    loops: list[str]
    tags: list[ServedTag]
    """Those of the first loop."""
    registers_per_loop: int | None
    """None for a panel controller, where each loop is a Modbus device of its own."""
    slave_tags: list[ServedTag]
    """Those of the second loop, if it is the first one's slave."""


@asynccontextmanager
async def served_plc(
    plant: PlantFile, opcua_port: int, modbus_port: int, loops: int = 1, seed: int = 0
) -> AsyncIterator[ServedPlc]:
    """Serves a cascade, or copies of a loop of which only the first has faults.

    Port 0 picks a free one.
    """
    if plant.slave and loops > 1:
        seen = "the plant file has a slave, and a cascade is served only once."
        raise Stop(Reason.BAD_USAGE, seen, f"Leave out {Option('loops')}.")
    clock, without_faults = asyncio.get_running_loop().time, plant.model_copy(update={"faults": ()})
    plcs = plant.plcs(clock, seed)
    plcs += [Plc(without_faults, clock, seed=seed + n) for n in range(1, loops)]
    links = {
        loop_name(n): faulty_link(plc, functools.partial(announce_fault, loop=loop_name(n)))
        for n, plc in enumerate(plcs)
    }
    stride = None if all(registers_of(plc.spec) for plc in plcs) else WORDS_PER_LOOP
    tags = _tags(plant, 0, stride)
    slave_tags = _tags(plant.slave, 1, stride) if plant.slave else []
    async with (
        serve(links, "modbus", modbus_port) as modbus_port,
        serve(links, "opcua", opcua_port) as opcua_port,
    ):
        yield ServedPlc(opcua_port, modbus_port, list(links), tags, stride, slave_tags)


def _tags(spec: LoopSpec, number: int, stride: int | None) -> list[ServedTag]:
    wires = wires_of(spec)
    registers = _panel_registers(spec)
    if stride:
        registers = {tag: str(number * stride + at) for tag, at in Image(wires).registers.items()}
    return [
        ServedTag(tag, node, registers.get(tag), wires[tag].name)
        for tag, node in node_ids(loop_name(number), wires).items()
    ]


def _panel_registers(spec: LoopSpec) -> dict[str, str]:
    places: dict[str, list[str]] = {}
    for (table, at), tag in registers_of(spec).items():
        places.setdefault(tag, []).append(str(at) if table == "holding" else f"{table} {at}")
    return {tag: ", ".join(each) for tag, each in places.items()}
