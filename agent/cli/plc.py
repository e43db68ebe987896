"""`bumpless plc`."""

import asyncio
from pathlib import Path

from agent.cli import output
from agent.cli.progress import on_stop_signal
from agent.cli.simulation import LOOP_NAME, PlantFile, announce_fault
from agent.reasons import Reason
from hil_sim.faults import faulty_link
from hil_sim.modbus_server import REGISTERS
from hil_sim.opcua_server import node_ids
from hil_sim.plc import Plc
from hil_sim.servers import serve


@output.with_clear_errors
def serve_plc(
    path: Path, opcua_port: int, modbus_port: int, seed: int, fault_seed: int | None
) -> int:
    plant = PlantFile.read(path).with_faults_from(fault_seed)
    try:
        asyncio.run(_serve(plant, opcua_port, modbus_port, seed))
    except OSError as error:
        remedy = "Stop the other server, or give --opcua-port or --modbus-port."
        return output.fail(Reason.BAD_USAGE, f"A port is not free ({error}). {remedy}")
    return output.OK


async def _serve(plant: PlantFile, opcua_port: int, modbus_port: int, seed: int) -> None:
    link = faulty_link(Plc(plant, asyncio.get_running_loop().time, seed=seed), announce_fault)
    stopped = asyncio.Event()
    with on_stop_signal(stopped.set):
        async with (
            serve(link, "modbus", LOOP_NAME, modbus_port) as modbus_port,
            serve(link, "opcua", LOOP_NAME, opcua_port) as opcua_port,
        ):
            output.say(f"OPC UA: opc.tcp://127.0.0.1:{opcua_port}")
            output.say(f"Modbus TCP: 127.0.0.1:{modbus_port}, device 1\n")
            table = output.plain_table("Tag", "Node id", "Register")
            for tag, node_id in node_ids(LOOP_NAME).items():
                table.add_row(tag, node_id, str(REGISTERS[tag]))
            output.console().print(table, "", f"{LOOP_NAME} is running. Ctrl-C stops it.", sep="\n")
            await stopped.wait()
