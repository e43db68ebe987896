"""`bumpless plc`."""

import asyncio
from pathlib import Path

from agent.cli import output
from agent.cli.progress import on_stop_signal
from agent.cli.simulation import LOOP_NAME, PlantFile
from agent.reasons import Reason
from hil_sim.modbus_server import REGISTERS, serve_modbus
from hil_sim.opcua_server import node_ids, serve_opcua
from hil_sim.plc import Plc


@output.with_clear_errors
def serve_plc(path: Path, opcua_port: int, modbus_port: int, seed: int) -> int:
    try:
        asyncio.run(_serve(PlantFile.read(path), opcua_port, modbus_port, seed))
    except OSError as error:
        remedy = "Stop the other server, or give --opcua-port or --modbus-port."
        return output.fail(Reason.BAD_USAGE, f"A port is not free ({error}). {remedy}")
    return output.OK


async def _serve(plant: PlantFile, opcua_port: int, modbus_port: int, seed: int) -> None:
    plc = Plc(plant, asyncio.get_running_loop().time, seed=seed)
    stopped = asyncio.Event()
    with on_stop_signal(stopped.set):
        async with (
            serve_modbus(plc, modbus_port) as port,
            serve_opcua(plc, LOOP_NAME, opcua_port) as endpoint,
        ):
            output.say(f"OPC UA: {endpoint}\nModbus TCP: 127.0.0.1:{port}, device 1\n")
            table = output.plain_table("Tag", "Node id", "Register")
            for tag, node_id in node_ids(LOOP_NAME).items():
                table.add_row(tag, node_id, str(REGISTERS[tag]))
            output.console().print(table, "", f"{LOOP_NAME} is running. Ctrl-C stops it.", sep="\n")
            await stopped.wait()
