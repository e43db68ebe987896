"""Offers the simulated unit: as a historian's export, and live on loopback with its site file."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from agent.site.profile_files import profile_named
from hil_sim.blocks import tags_of
from hil_sim.servers.opcua import node_ids
from hil_sim.servers.serve import serve
from hil_sim.unit.loops import UnitLoop, unit_loops
from hil_sim.unit.running import SimulatedUnit

USUAL_OPCUA_PORT = 4840
_TAGS = ("pv", "sp", "op", "gain", "integral", "derivative", "manual_op", "mode", "mode_request")
_HEAD = """\
# The site file of the simulated unit, which is served on this computer alone.

[agent]
state_dir = "unit-state"

[server]
insecure = true  # no certificate and no login, which only loopback allows; not for a real plant

[connections.dcs]
protocol = "opcua"
endpoint = "opc.tcp://127.0.0.1:{port}"

[defaults]
connection = "dcs"
op_range = [0, 100]
limits = {{ op = [2, 98], max_op_move = 20, max_duration_s = 1800 }}
"""


@dataclass(frozen=True)
class ServedUnit:
    """Says how to reach the simulated unit while it is being served."""

    opcua_port: int
    modbus_port: int
    loops: list[str]


def write_unit_export(path: Path, seed: int = 0) -> None:
    """Simulates the unit's last two hours, and writes them as a historian would. Raises OSError."""
    with path.open("w", encoding="utf-8") as file:
        file.writelines(SimulatedUnit(seed).export_lines(datetime.now().astimezone()))


@asynccontextmanager
async def served_unit(
    opcua_port: int, modbus_port: int, seed: int = 0
) -> AsyncIterator[ServedUnit]:
    """Serves the unit from where its export ends. Port 0 picks a free one."""
    unit = SimulatedUnit(seed)
    unit.go_live(asyncio.get_running_loop().time)
    async with (
        serve(unit.links, "modbus", modbus_port) as modbus_port,
        serve(unit.links, "opcua", opcua_port) as opcua_port,
    ):
        yield ServedUnit(opcua_port, modbus_port, list(unit.links))


def unit_site_text(opcua_port: int = USUAL_OPCUA_PORT) -> str:
    """Returns the site file that an engineer would write for the unit."""
    tables = ("\n".join(_loop_lines(name, loop)) for name, loop in unit_loops().items())
    return "\n".join([_HEAD.format(port=opcua_port), *(f"{table}\n" for table in tables)])


def _loop_lines(name: str, loop: UnitLoop) -> Iterator[str]:
    low, high = loop.pv_range
    span = high - low
    keys = {
        "description": loop.description,
        "area": loop.area,
        "type": loop.type,
        "units": loop.units,
        "master": loop.master,
        "leave_cascade": True if loop.master else None,
        "profile": loop.controller.block,
        "action": loop.action,
        "sample_time_s": loop.controller.scan_s,
        "pv_range": [low, high],
        "limits.pv": [low + span / 4, high - span / 4],
        "limits.max_step": span / 20,
    }
    yield f"[loops.{name}]"
    yield from (f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None)
    nodes, members = node_ids(name, tags_of(loop)), profile_named(loop.controller.block).members
    if members.get("manual_op") == members.get("op", ""):
        nodes["manual_op"] = nodes["op"]
    yield from (f'tags.{tag} = "{nodes[tag]}"' for tag in _TAGS if tag in nodes)
