"""`bumpless plc`."""

import asyncio
import gc
from pathlib import Path

from agent.cli import output
from agent.cli.event_loop import run_at_speed
from agent.cli.process import on_stop_signal
from agent.core.reasons import Reason
from agent.simulation.plant_file import LOOP_NAME, PlantFile, announce_fault, loop_name
from hil_sim.blocks import registers_of, wires_of
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import Plc
from hil_sim.servers.modbus import WORDS_PER_LOOP, Image
from hil_sim.servers.opcua import node_ids
from hil_sim.servers.serve import serve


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
    clock, without_faults = asyncio.get_running_loop().time, plant.model_copy(update={"faults": ()})
    links = {
        loop_name(n): faulty_link(
            Plc(without_faults if n else plant, clock, seed=seed + n), announce_fault
        )
        for n in range(loops)
    }
    stopped = asyncio.Event()
    with on_stop_signal(stopped.set):
        async with (
            serve(links, "modbus", modbus_port) as modbus_port,
            serve(links, "opcua", opcua_port) as opcua_port,
        ):
            output.say(f"OPC UA: opc.tcp://127.0.0.1:{opcua_port}")
            output.say(f"Modbus TCP: 127.0.0.1:{modbus_port}, device 1\n")
            _show_tags(plant, loops)
            output.say(f"{LOOP_NAME} is running. Ctrl-C stops it.")
            gc.freeze()  # A full collection over an OPC UA server takes half a second.
            await stopped.wait()


def _show_tags(plant: PlantFile, loops: int) -> None:
    table, wires = output.plain_table("Tag", "Node id", "Register", "Type"), wires_of(plant)
    registers = _registers(plant)
    for tag, node_id in node_ids(LOOP_NAME, wires).items():
        table.add_row(tag, node_id, registers.get(tag, "none"), wires[tag].name)
    output.console().print(table, "")
    if loops > 1:
        where = "the next device" if registers_of(plant) else f"{WORDS_PER_LOOP} registers on"
        output.say(f"Each further loop, up to {loop_name(loops - 1)}, is {where}.")


def _registers(plant: PlantFile) -> dict[str, str]:
    if not (panel := registers_of(plant)):
        return {tag: str(at) for tag, at in Image(wires_of(plant)).registers.items()}
    places: dict[str, list[str]] = {}
    for (table, at), tag in panel.items():
        places.setdefault(tag, []).append(str(at) if table == "holding" else f"{table} {at}")
    return {tag: ", ".join(each) for tag, each in places.items()}
