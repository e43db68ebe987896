"""Serves a simulated PLC over Modbus TCP on loopback.

A PLC's tags are holding registers, one after the other and high word first.
"""

import asyncio
import itertools
import struct
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import cast

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from pymodbus.simulator.simcore import SimCore

from hil_sim.blocks import PANELS
from hil_sim.blocks.base import TagWiring
from hil_sim.blocks.generic_ideal import GenericIdealBlock
from hil_sim.faults.link import SimulatedLink
from hil_sim.servers.modbus_panels import Panels

WORDS_PER_LOOP = 100
_FORMATS = {
    TagWiring.REAL: "f",
    TagWiring.DINT: "i",
    TagWiring.INT: "h",
    TagWiring.WORD: "H",
    TagWiring.BOOL: "H",
}


class Image:
    """Maps one loop's tags onto holding registers."""

    def __init__(self, wires: Mapping[str, TagWiring]) -> None:
        self._fields = {tag: struct.Struct(">" + _FORMATS[wire]) for tag, wire in wires.items()}
        widths = (field.size // 2 for field in self._fields.values())
        *starts, self.words = itertools.accumulate(widths, initial=0)
        self.registers = dict(zip(wires, starts, strict=True))
        self._tag_at = dict(zip(starts, wires, strict=True))
        self._types = [float if wire is TagWiring.REAL else int for wire in wires.values()]
        self._whole = struct.Struct(">" + "".join(_FORMATS[wire] for wire in wires.values()))

    async def read(self, link: SimulatedLink) -> tuple[int, ...]:
        values = zip(self._types, await link.read(link.plc.tags), strict=True)
        data = self._whole.pack(*(as_type(value) for as_type, value in values))
        return struct.unpack(f">{self.words}H", data)

    async def write(
        self, link: SimulatedLink, address: int, words: Sequence[int]
    ) -> ExcCodes | None:
        data = struct.pack(f">{len(words)}H", *words)
        try:
            while data:
                tag = self._tag_at[address]
                field = self._fields[tag]
                await link.write(tag, field.unpack_from(data)[0])
                address, data = address + field.size // 2, data[field.size :]
        except (KeyError, PermissionError, struct.error):
            return ExcCodes.ILLEGAL_ADDRESS
        except ValueError:
            return ExcCodes.ILLEGAL_VALUE
        return None


REGISTERS = Image(GenericIdealBlock.TAGS).registers
"""Those of the generic blocks."""


@asynccontextmanager
async def serve_modbus(links: Sequence[SimulatedLink], port: int) -> AsyncIterator[int]:
    """Yields the port in use, which the system picks if `port` is 0."""
    server = ModbusTcpServer(_plc_device(links), address=("127.0.0.1", port))
    if all(link.plc.spec.controller.block in PANELS for link in links):
        server.context = cast(SimCore, Panels(links))
    try:
        await server.serve_forever(background=True)
    except RuntimeError as error:
        raise OSError(f"cannot listen on port {port}") from error
    try:
        yield cast(asyncio.Server, server.transport).sockets[0].getsockname()[1]
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]


def _plc_device(links: Sequence[SimulatedLink]) -> SimDevice:
    images = [Image(link.plc.wires) for link in links]

    async def on_request(
        _function: int,
        _first: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        index, offset = divmod(address, WORDS_PER_LOOP)
        link, image, start = links[index], images[index], address - offset
        if offset + count > image.words:
            return ExcCodes.ILLEGAL_ADDRESS
        try:
            if written:
                return await image.write(link, offset, written)
            registers[start : start + image.words] = await image.read(link)
        except ConnectionError:
            return ExcCodes.GATEWAY_NO_RESPONSE
        return None

    words = WORDS_PER_LOOP * (len(links) - 1) + images[-1].words
    block = SimData(0, count=words, values=0, datatype=DataType.REGISTERS)
    return SimDevice(1, block, action=on_request)
