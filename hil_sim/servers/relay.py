"""Stands in front of a protocol server, so that a dead or silent link hits the TCP connection."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from hil_sim.faults.link import SimulatedLink

_POLL_S = 0.02


@asynccontextmanager
async def relay(link: SimulatedLink, port: int, server_port: int) -> AsyncIterator[int]:
    """Yields the port in use, which the system picks if `port` is 0."""

    async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(ConnectionError):
            while (data := await reader.read(65536)) and not link.is_down:
                if not link.silent:
                    writer.write(data)

    async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", server_port)
        pumps = [
            asyncio.create_task(pump(*ends))
            for ends in ((reader, far_writer), (far_reader, writer))
        ]
        try:
            with suppress(asyncio.CancelledError):  # Python 3.11 logs a cancelled handler.
                while not link.is_down and not any(each.done() for each in pumps):
                    await asyncio.wait(pumps, timeout=_POLL_S, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for each in pumps:
                each.cancel()
            writer.close()
            far_writer.close()

    server = await asyncio.start_server(connect, "127.0.0.1", port)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
