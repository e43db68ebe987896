"""`bumpless browse`."""

import asyncio
from dataclasses import asdict
from pathlib import Path

from agent.cli import output
from agent.cli.commissioning.browse_nodes import NodeQuery, browse_nodes
from agent.cli.commissioning.browse_registers import RegisterQuery, browse_registers
from agent.core.reasons import Reason, Stop
from agent.runtime.connections import ModbusLink, link_of
from agent.runtime.messages import as_stop
from agent.site.loader import SiteFile
from drivers.base import LinkError
from drivers.opcua.driver import OpcUaDriver


@output.with_clear_errors
def run_browse(
    path: Path,
    connection: str | None,
    nodes: NodeQuery,
    registers: RegisterQuery,
    count: int | None,
    *,
    as_json: bool,
) -> int:
    site = SiteFile.load_without_loops(path)
    name = _chosen(site, connection)
    try:
        return asyncio.run(_browse(site, name, nodes, registers, count, as_json))
    except LinkError as error:
        output.fail(Reason.NO_LINK, f"{name}: {as_stop(error)}", as_json)
        return output.REFUSED


def _chosen(site: SiteFile, connection: str | None) -> str:
    names = list(site.site.connections)
    if connection in names or (connection is None and len(names) == 1):
        return connection or names[0]
    seen = f"no connection named {connection}" if connection else "several connections"
    raise Stop(Reason.BAD_USAGE, f"the site file has {seen}.", f"Name one of: {', '.join(names)}.")


async def _browse(
    site: SiteFile,
    name: str,
    nodes: NodeQuery,
    registers: RegisterQuery,
    count: int | None,
    as_json: bool,
) -> int:
    async with link_of(site, name) as link:
        if isinstance(link, ModbusLink):
            _refuse_options(nodes, f"is for OPC UA, and {name} is a Modbus connection.")
            return await browse_registers(link, registers, count, as_json)
        assert isinstance(link.driver, OpcUaDriver)
        _refuse_options(registers, f"is for Modbus, and {name} is an OPC UA connection.")
        return await browse_nodes(link.driver, nodes, count, as_json)


def _refuse_options(query: NodeQuery | RegisterQuery, why: str) -> None:
    for option, value in asdict(query).items():
        if value is not None:
            raise Stop(Reason.BAD_USAGE, f"--{option.replace('_', '-')} {why}", "Leave it out.")
