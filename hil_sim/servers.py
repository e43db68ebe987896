"""Serves a simulated PLC on loopback, with its link's faults on the wire."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from hil_sim.link import Link
from hil_sim.modbus_server import serve_modbus
from hil_sim.opcua_server import serve_opcua
from hil_sim.relay import relay
from hil_sim.spec import Kind

_HIT_THE_CONNECTION = (Kind.LINK_DOWN, Kind.LINK_SILENT, Kind.RESTART, Kind.COLD_RESTART)


@asynccontextmanager
async def serve(link: Link, protocol: str, loop_name: str, port: int = 0) -> AsyncIterator[int]:
    """Yields the port in use, which the system picks if `port` is 0."""
    # Only where it is needed, since an OPC UA server behind it names its own port as the endpoint.
    relayed = any(fault.kind in _HIT_THE_CONNECTION for fault in link.plc.spec.faults)
    own_port = 0 if relayed else port
    server = (
        serve_opcua(link, loop_name, own_port)
        if protocol == "opcua"
        else serve_modbus(link, own_port)
    )
    async with server as own_port:
        if not relayed:
            yield own_port
            return
        async with relay(link, port, own_port) as port:
            yield port
