"""The far end of an RTU line, on a pty or a loopback socket. It shares no code with the driver."""

import asyncio
import os
import struct
from contextlib import asynccontextmanager, suppress

import pytest

from drivers.modbus.rtu import RtuTransport
from drivers.modbus.rtu_ports import SerialPort, TcpPort


def framed(body):
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return body + crc.to_bytes(2, "little")


@asynccontextmanager
async def pty(on_data):
    """Yields the port's name, and a function that sends to whoever has it open."""
    if os.name != "posix":
        pytest.skip("needs a pty")
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    loop = asyncio.get_running_loop()

    def send(data):
        os.write(master, data)

    loop.add_reader(master, lambda: on_data(os.read(master, 1024), send))
    try:
        yield os.ttyname(slave), send
    finally:
        loop.remove_reader(master)
        os.close(master)
        os.close(slave)


@asynccontextmanager
async def device_server(on_data):
    """Like the real ones, it sends what comes from the line to the newest connection."""
    writers = []

    async def serve(reader, writer):
        writers.append(writer)
        with suppress(ConnectionError):
            while data := await reader.read(1024):
                on_data(data, lambda reply: writers[-1].write(reply))
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    yield server.sockets[0].getsockname()[1]
    server.close()


@asynccontextmanager
async def rtu_transport(kind, on_request, timeout_s):
    """`on_request` is given each frame, and a function to answer with."""
    async with (pty if kind == "rtu-serial" else device_server)(on_request) as place:
        if kind == "rtu-serial":
            port = SerialPort(place[0], 115_200, "none", 1)
        else:
            port = TcpPort("127.0.0.1", place, timeout_s)
        transport = RtuTransport(port, timeout_s=timeout_s)
        try:
            yield transport
        finally:
            await transport.close()


@asynccontextmanager
async def gateway_to(port):
    """Passes RTU requests on to a Modbus TCP server."""
    tasks = []

    async def forward(frame, send):
        assert framed(frame[:-2]) == frame
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        try:
            writer.write(struct.pack(">HHH", 1, 0, len(frame) - 2) + frame[:-2])
            if reply := await reader.read(300):
                send(framed(reply[6:]))
        finally:
            writer.close()

    yield lambda frame, send: tasks.append(asyncio.ensure_future(forward(frame, send)))
    for task in tasks:
        task.cancel()
