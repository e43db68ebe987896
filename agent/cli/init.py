"""Runs `bumpless init`. The examples in config/ are its output, and a test keeps them so."""

from importlib.resources import files
from pathlib import Path
from string import Template

from agent.cli import output
from agent.core.reasons import Reason

_OPCUA = {
    "connection": """\
protocol = "opcua"
endpoint = "opc.tcp://127.0.0.1:4840"
# Anonymous and unencrypted, without these. `bumpless pin` fetches the certificate.
# server_certificate = "plc.der"
# user = "bumpless"
# password = { env = "PLC_PASSWORD" }  # or { file = "plc-password.txt" }""",
    "tags": """\
[loops.TIC101.tags]        # node ids; pv and op are only read
pv = "ns=2;s=TIC101.PV"
sp = "ns=2;s=TIC101.SP"
op = "ns=2;s=TIC101.OP"
gain = "ns=2;s=TIC101.Gain"
integral = "ns=2;s=TIC101.Integral"
derivative = "ns=2;s=TIC101.Derivative"
# manual_op and mode are written by the step, relay and kappa methods, by auto on a block that
# softens a setpoint step, and where the profile changes settings in manual. `check` says so.
manual_op = "ns=2;s=TIC101.ManualOP"
mode = "ns=2;s=TIC101.Mode"  # 0 is manual, 1 is auto
# Optional. Name each of these only if the block has it:
# setpoint_weight = "ns=2;s=TIC101.SetpointWeight"
# derivative_filter = "ns=2;s=TIC101.DerivativeFilter"
# dead_time = "ns=2;s=TIC101.DeadTime"
# Optional. A test runs only while this is true:
# permissive = "ns=2;s=TIC101.Permissive"
# Optional. With these two and BumplessWatchdog.st, the PLC restores the loop if this computer dies:
# heartbeat = "ns=2;s=TIC101.Heartbeat"
# arm = "ns=2;s=TIC101.Arm\"""",
}
_MODBUS = {
    "connection": """\
protocol = "modbus-tcp"
host = "127.0.0.1"
port = 5020                # a real device usually listens on 502
device_id = 1
word_order = "big"         # "little" if the low word of a float comes first""",
    "tags": """\
[loops.TIC101.tags]        # holding registers by wire address: a manual's 40001 is 0
pv = { register = 0, type = "float32" }
sp = { register = 2, type = "float32" }
op = { register = 4, type = "float32" }
gain = { register = 6, type = "float32" }
integral = { register = 8, type = "float32" }
derivative = { register = 10, type = "float32" }
manual_op = { register = 12, type = "float32" }
mode = { register = 14, type = "uint16" }  # 0 is manual, 1 is auto
# Optional. Name each of these only if the block has it:
# setpoint_weight = { register = 18, type = "float32" }
# derivative_filter = { register = 20, type = "float32" }
# dead_time = { register = 22, type = "float32" }
# Optional. A test runs only while this is not 0:
# permissive = { register = 15, type = "uint16" }
# Optional. With these two and BumplessWatchdog.st, the PLC restores the loop if this computer dies:
# heartbeat = { register = 16, type = "uint16" }
# arm = { register = 17, type = "uint16" }""",
}


def write_template(path: Path | None, protocol: str, plant: bool) -> int:
    """Writes an example of a site file or a plant file, and overwrites nothing."""
    name = "plant.toml" if plant else "site.toml"
    path = path or Path(name)
    template = Template(files("agent.cli").joinpath("templates", name).read_text(encoding="utf-8"))
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(template.substitute(_OPCUA if protocol == "opcua" else _MODBUS))
    except FileExistsError:
        return output.fail(Reason.BAD_USAGE, f"{path} exists and is kept. Give another name.")
    except OSError as error:
        return output.fail(Reason.BAD_USAGE, f"{path} cannot be written ({error.strerror}).")
    output.say(
        f"Wrote {path}. Edit it, then run: bumpless {'simulate' if plant else 'check'} {path}"
    )
    return output.OK
