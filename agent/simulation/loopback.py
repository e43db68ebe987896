"""Joins a real driver to a simulated PLC that is served on loopback, in this process."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from agent.controller.block import Block
from agent.runtime.connections import open_link
from agent.simulation.plant_file import LOOP_NAME, PlantFile, loop_name
from agent.site.wiring import Connection, ModbusTcpConnection, OpcUaConnection
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import WORD_TAGS, Plc
from hil_sim.servers.modbus import REGISTERS, WORDS_PER_LOOP
from hil_sim.servers.opcua import node_ids
from hil_sim.servers.serve import serve


@asynccontextmanager
async def over_the_wire(plc: Plc, plant: PlantFile, protocol: str) -> AsyncIterator[Block]:
    """Serves the PLC by "opcua" or "modbus", and yields its block through a real driver."""
    async with serve({LOOP_NAME: faulty_link(plc)}, protocol) as port:
        connection, tags = site_entries(protocol, port)
        async with open_link(connection) as link:
            yield link.block(LOOP_NAME, plant.loop(tags))


def site_entries(
    protocol: str, port: int, loop: int = 0
) -> tuple[Connection, Mapping[str, object]]:
    """Returns the connection and the tags of the simulated PLC's loop of that number."""
    if protocol == "opcua":
        endpoint = f"opc.tcp://127.0.0.1:{port}"
        return OpcUaConnection(protocol="opcua", endpoint=endpoint), node_ids(loop_name(loop))
    first = loop * WORDS_PER_LOOP
    tags = {
        tag: {"register": first + register, "type": "uint16" if tag in WORD_TAGS else "float32"}
        for tag, register in REGISTERS.items()
    }
    return ModbusTcpConnection(protocol="modbus-tcp", host="127.0.0.1", port=port), tags
