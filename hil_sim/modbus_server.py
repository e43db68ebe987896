"""Serves a simulated PLC as Modbus TCP holding registers, high word first, on loopback."""

import asyncio
import struct
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import cast

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from hil_sim.link import Link
from hil_sim.plc import TAGS, WORD_TAGS

_WIDTHS = [1 if tag in WORD_TAGS else 2 for tag in TAGS]
REGISTERS = {tag: sum(_WIDTHS[:index]) for index, tag in enumerate(TAGS)}
WORDS_PER_LOOP = 100

_TAG_AT = {register: tag for tag, register in REGISTERS.items()}
_FORMATS = {tag: "H" if tag in WORD_TAGS else "f" for tag in TAGS}
_IMAGE = struct.Struct(">" + "".join(_FORMATS.values()))
_WORDS = _IMAGE.size // 2


@asynccontextmanager
async def serve_modbus(links: Sequence[Link], port: int) -> AsyncIterator[int]:
    """Yields the port in use, which the system picks if `port` is 0."""

    async def on_request(
        _function: int,
        _first: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        index, offset = divmod(address, WORDS_PER_LOOP)
        if offset + count > _WORDS:
            return ExcCodes.ILLEGAL_ADDRESS
        link, start = links[index], address - offset
        try:
            if written:
                return await _write(link, offset, written)
            values = zip(TAGS, await link.read(TAGS), strict=True)
        except ConnectionError:
            return ExcCodes.GATEWAY_NO_RESPONSE
        image = _IMAGE.pack(*(int(value) if tag in WORD_TAGS else value for tag, value in values))
        registers[start : start + _WORDS] = struct.unpack(f">{_WORDS}H", image)
        return None

    words = WORDS_PER_LOOP * (len(links) - 1) + _WORDS
    block = SimData(0, count=words, values=0, datatype=DataType.REGISTERS)
    server = ModbusTcpServer(SimDevice(1, block, action=on_request), address=("127.0.0.1", port))
    try:
        await server.serve_forever(background=True)
    except RuntimeError as error:
        raise OSError(f"cannot listen on port {port}") from error
    try:
        yield cast(asyncio.Server, server.transport).sockets[0].getsockname()[1]
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]


async def _write(link: Link, address: int, words: list[int] | list[bool]) -> ExcCodes | None:
    data = struct.pack(f">{len(words)}H", *words)
    try:
        while data:
            tag = _TAG_AT[address]
            field = struct.Struct(">" + _FORMATS[tag])
            await link.write(tag, field.unpack_from(data)[0])
            address, data = address + field.size // 2, data[field.size :]
    except (KeyError, PermissionError, struct.error):
        return ExcCodes.ILLEGAL_ADDRESS
    except ValueError:
        return ExcCodes.ILLEGAL_VALUE
    return None
