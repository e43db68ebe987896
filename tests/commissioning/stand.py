"""Serves simulated blocks on loopback in this process, and runs commands on them."""

import asyncio
from contextlib import asynccontextmanager

from typer.testing import CliRunner

from agent.cli.app import app
from agent.simulation.plant_file import PlantFile
from hil_sim.blocks import wires_of
from hil_sim.blocks.base import TagWiring
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import Plc
from hil_sim.servers.modbus import WORDS_PER_LOOP, Image
from hil_sim.servers.serve import serve

SCAN_S = 0.03
TYPES = {TagWiring.REAL: "float32", TagWiring.DINT: "int32", TagWiring.INT: "int16"}


def registers(plant, number=0, shift=0):
    wires = wires_of(plant)
    first = number * WORDS_PER_LOOP + shift
    return {
        tag: {"register": first + at, "type": TYPES.get(wires[tag], "uint16")}
        for tag, at in Image(wires).registers.items()
    }


def plant_with(block="generic-ideal", *, faults=(), sensor=None, **controller):
    keys = {
        "plant": {"num": [2.0], "den": [20.0, 1.0], "delay_s": 2.0},
        "controller": {"block": block, "scan_s": SCAN_S, "kc": 1.2, "ti_s": 35.0} | controller,
        "limits": {"pv": [35, 65], "op": [5, 95], "max_step": 5, "max_duration_s": 600},
        "sensor": sensor or {"noise": 0.1},
        "faults": faults,
    }
    return PlantFile.model_validate(keys)


@asynccontextmanager
async def served(plants, protocol):
    """Yields the port. `plants` are by their loops' names. Any write fails the test."""
    clock, writes = asyncio.get_running_loop().time, []
    links = {name: faulty_link(Plc(plant, clock)) for name, plant in plants.items()}

    async def write(tag, value):
        writes.append((tag, value))

    for link in links.values():
        link.write = write
    async with serve(links, protocol) as port:
        yield port
    assert writes == []


async def bumpless(*args):
    """In a thread, since the command has an event loop of its own."""
    invoke = CliRunner().invoke
    return await asyncio.to_thread(invoke, app, list(map(str, args)), catch_exceptions=False)
