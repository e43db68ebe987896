"""Runs `bumpless plc`."""

import asyncio
import gc
from pathlib import Path

from agent.cli import output
from agent.cli.event_loop import run_at_speed
from agent.cli.process import on_stop_signal
from agent.core.reasons import Reason
from agent.simulation.plant_file import PlantFile
from agent.simulation.plc_server import ServedPlc, ServedTag, served_plc


@output.with_clear_errors
def serve_plc(
    path: Path, opcua_port: int, modbus_port: int, loops: int, seed: int, fault_seed: int | None
) -> int:
    plant = PlantFile.read(path).with_faults_from(fault_seed)
    try:
        run_at_speed(_serve(plant, opcua_port, modbus_port, loops, seed))
    except OSError as error:
        remedy = "Stop the other server, or give --opcua-port or --modbus-port."
        return output.fail(Reason.BAD_USAGE, f"A port is not free ({error}). {remedy}")
    return output.OK


async def _serve(
    plant: PlantFile, opcua_port: int, modbus_port: int, loops: int, seed: int
) -> None:
    stopped = asyncio.Event()
    with on_stop_signal(stopped.set):
        async with served_plc(plant, opcua_port, modbus_port, loops, seed) as plc:
            _show(plc)
            gc.freeze()  # A full collection over an OPC UA server takes half a second.
            await stopped.wait()


def _show(plc: ServedPlc) -> None:
    output.say(f"OPC UA: opc.tcp://127.0.0.1:{plc.opcua_port}")
    output.say(f"Modbus TCP: 127.0.0.1:{plc.modbus_port}, device 1\n")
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
