"""Runs `bumpless plc`."""

import asyncio
import gc
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path
from typing import TypeVar

from agent.cli import output
from agent.cli.event_loop import run_at_speed
from agent.cli.process import on_stop_signal
from agent.core.reasons import Reason, Stop
from agent.simulation.plant_file import PlantFile
from agent.simulation.plc_server import ServedPlc, ServedTag, served_plc
from agent.simulation.unit import ServedUnit, served_unit, unit_site_text

T = TypeVar("T")

_UNIT_SITE = Path("unit.toml")
_TO_TRY = {
    "serve {}": "records every loop; leave it running",
    "assess {}": "ranks the loops by what it has recorded",
    "valve-test {} FIC108": "measures a sticking valve",
    "tune {} PIC103": "proposes settings for a loop that oscillates",
}


@output.with_clear_errors
def serve_plc(
    path: Path, opcua_port: int, modbus_port: int, loops: int, seed: int, fault_seed: int | None
) -> int:
    plant = PlantFile.read(path).with_faults_from(fault_seed)
    return _run(served_plc(plant, opcua_port, modbus_port, loops, seed), _show)


@output.with_clear_errors
def serve_unit(opcua_port: int, modbus_port: int, seed: int) -> int:
    return _run(served_unit(opcua_port, modbus_port, seed), _show_unit)


def _run(server: AbstractAsyncContextManager[T], show: Callable[[T], None]) -> int:
    try:
        run_at_speed(_serve(server, show))
    except OSError as error:
        remedy = "Stop the other server, or give --opcua-port or --modbus-port."
        return output.fail(Reason.BAD_USAGE, f"A port is not free ({error}). {remedy}")
    return output.OK


async def _serve(server: AbstractAsyncContextManager[T], show: Callable[[T], None]) -> None:
    stopped = asyncio.Event()
    with on_stop_signal(stopped.set):
        async with server as served:
            show(served)
            gc.freeze()  # A full collection over an OPC UA server takes half a second.
            await stopped.wait()


def _show_addresses(served: ServedPlc | ServedUnit) -> None:
    output.say(f"OPC UA: opc.tcp://127.0.0.1:{served.opcua_port}")
    output.say(f"Modbus TCP: 127.0.0.1:{served.modbus_port}, device 1\n")


def _show_unit(unit: ServedUnit) -> None:
    _show_addresses(unit)
    output.say(_write_the_site_file(unit_site_text(unit.opcua_port)))
    output.say("In another terminal, in this folder, try:")
    for command, purpose in _TO_TRY.items():
        output.say(f"  bumpless {command.format(_UNIT_SITE):29} # {purpose}")
    first, *_, last = unit.loops
    output.say(f"{len(unit.loops)} loops, {first} to {last}, are running. Ctrl-C stops them.")


def _write_the_site_file(text: str) -> str:
    """Writes the file, unless there is one, which may have been edited. Says what it did."""
    try:
        with _UNIT_SITE.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        with suppress(OSError):
            if _UNIT_SITE.read_text(encoding="utf-8", errors="replace") == text:
                return f"Its site file is {_UNIT_SITE}."
        return (
            f"{_UNIT_SITE} exists and is kept, but it is not this unit's own site file. Check its "
            "endpoint, or move it away and start again."
        )
    except OSError as error:
        seen = f"{_UNIT_SITE} cannot be written ({error.strerror})."
        raise Stop(Reason.BAD_USAGE, seen, "Start in a folder that you may write to.") from error
    return f"Wrote its site file, {_UNIT_SITE}."


def _show(plc: ServedPlc) -> None:
    _show_addresses(plc)
    _show_tags(plc.tags)
    if plc.slave_tags:
        device = "" if plc.registers_per_loop else ", and Modbus device 2"
        output.say(f"{plc.loops[1]} is the slave of {plc.loops[0]}{device}:\n")
        _show_tags(plc.slave_tags)
    elif len(plc.loops) > 1:
        stride = plc.registers_per_loop
        where = f"{stride} registers on" if stride else "the next device"
        output.say(f"Each further loop, up to {plc.loops[-1]}, is {where}.")
    output.say(f"{plc.loops[0]} is running. Ctrl-C stops it.")


def _show_tags(tags: list[ServedTag]) -> None:
    table = output.plain_table("Tag", "Node id", "Register", "Type")
    for tag in tags:
        table.add_row(tag.name, tag.node, tag.register or "none", tag.type)
    output.console().print(table, "")
