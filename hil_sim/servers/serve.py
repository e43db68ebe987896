"""Serves a simulated PLC on loopback, with its link's faults on the wire."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from hil_sim.faults.link import SimulatedLink
from hil_sim.servers.modbus import serve_modbus
from hil_sim.servers.opcua import serve_opcua
from hil_sim.servers.relay import relay
from hil_sim.spec import FaultKind

_HIT_THE_CONNECTION = (
    FaultKind.LINK_DOWN,
    FaultKind.LINK_SILENT,
    FaultKind.RESTART,
    FaultKind.COLD_RESTART,
)


@asynccontextmanager
async def serve(
    links: Mapping[str, SimulatedLink], protocol: str, port: int = 0
) -> AsyncIterator[int]:
    """Yields the port in use, which the system picks if `port` is 0.

    `links` are by the names of their loops. Only the first one's faults hit the connection itself.
    """
    link = next(iter(links.values()))
    # Only where it is needed, since an OPC UA server behind it names its own port as the endpoint.
    relayed = any(fault.kind in _HIT_THE_CONNECTION for fault in link.plc.spec.faults)
    own_port = 0 if relayed else port
    server = (
        serve_opcua(links, own_port)
        if protocol == "opcua"
        else serve_modbus(list(links.values()), own_port)
    )
    async with server as own_port:
        if not relayed:
            yield own_port
            return
        async with relay(link, port, own_port) as port:
            yield port
