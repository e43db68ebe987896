"""Lists what a connection offers, to find a loop's tags. It needs no loop in the site file."""

from dataclasses import asdict
from typing import cast

from agent.commissioning.browse_nodes import NodeListing, NodeQuery, browse_nodes
from agent.commissioning.browse_registers import RegisterListing, RegisterQuery, browse_registers
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.runtime.connections import link_of
from agent.runtime.messages import as_stop
from agent.site.loader import SiteFile
from agent.site.wiring import AddressSpace
from drivers.base import LinkError
from drivers.opcua.driver import OpcUaDriver


async def browse(
    site: SiteFile,
    connection: str | None,
    nodes: NodeQuery,
    registers: RegisterQuery,
    count: int | None = None,
) -> NodeListing | RegisterListing:
    """Returns the connection's nodes or registers, whichever its protocol has.

    Raises Stop for a query of the other kind, and with the reason no-link if nothing answers.
    """
    name = _connection_named(site, connection)
    keys = site.site.connections[name]
    try:
        async with link_of(site, name) as link:
            if keys.address_space is AddressSpace.REGISTERS:
                _refuse_options(nodes, f"is for OPC UA, and {name} is a Modbus connection.")
                return await browse_registers(link.device, registers, count)
            if keys.address_space is AddressSpace.NODES:
                _refuse_options(registers, f"is for Modbus, and {name} is an OPC UA connection.")
                return await browse_nodes(cast(OpcUaDriver, link.driver), nodes, count)
    except LinkError as error:
        stop = as_stop(error)
        raise Stop(Reason.NO_LINK, f"{name}: {stop.seen}", stop.remedy) from error
    seen = f"a connection by {keys.protocol} cannot be browsed."
    raise Stop(Reason.BAD_USAGE, seen, "Take the tags from the PLC's own tool.")


def _connection_named(site: SiteFile, connection: str | None) -> str:
    names = list(site.site.connections)
    if connection in names or (connection is None and len(names) == 1):
        return connection or names[0]
    seen = f"no connection named {connection}" if connection else "several connections"
    raise Stop(Reason.BAD_USAGE, f"the site file has {seen}.", f"Name one of: {', '.join(names)}.")


def _refuse_options(query: NodeQuery | RegisterQuery, why: str) -> None:
    for option, value in asdict(query).items():
        if value is not None:
            raise Stop(Reason.BAD_USAGE, f"{Option(option)} {why}", "Leave it out.")
