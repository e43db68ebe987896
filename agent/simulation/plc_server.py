"""Serves a plant file as a simulated PLC on loopback, over OPC UA and Modbus at once."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from agent.simulation.plant_file import LOOP_NAME, PlantFile, announce_fault, loop_name
from hil_sim.blocks import registers_of, wires_of
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import Plc
from hil_sim.servers.modbus import WORDS_PER_LOOP, Image
from hil_sim.servers.opcua import node_ids
from hil_sim.servers.serve import serve


@dataclass(frozen=True)
class ServedTag:
    """Says where a tag of the first loop is, on both protocols."""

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
    registers_per_loop: int | None
    """None for a panel controller, where each loop is a Modbus device of its own."""


@asynccontextmanager
async def served_plc(
    plant: PlantFile, opcua_port: int, modbus_port: int, loops: int = 1, seed: int = 0
) -> AsyncIterator[ServedPlc]:
    """Serves copies of the loop, of which only the first has faults. Port 0 picks a free one."""
    clock, without_faults = asyncio.get_running_loop().time, plant.model_copy(update={"faults": ()})
    links = {
        loop_name(n): faulty_link(
            Plc(without_faults if n else plant, clock, seed=seed + n), announce_fault
        )
        for n in range(loops)
    }
    wires, registers = wires_of(plant), _registers(plant)
    tags = [
        ServedTag(tag, node, registers.get(tag), wires[tag].name)
        for tag, node in node_ids(LOOP_NAME, wires).items()
    ]
    stride = None if registers_of(plant) else WORDS_PER_LOOP
    async with (
        serve(links, "modbus", modbus_port) as modbus_port,
        serve(links, "opcua", opcua_port) as opcua_port,
    ):
        yield ServedPlc(opcua_port, modbus_port, list(links), tags, stride)


def _registers(plant: PlantFile) -> dict[str, str]:
    if not (panel := registers_of(plant)):
        return {tag: str(at) for tag, at in Image(wires_of(plant)).registers.items()}
    places: dict[str, list[str]] = {}
    for (table, at), tag in panel.items():
        places.setdefault(tag, []).append(str(at) if table == "holding" else f"{table} {at}")
    return {tag: ", ".join(each) for tag, each in places.items()}
