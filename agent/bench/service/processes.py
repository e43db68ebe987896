"""Starts the simulated PLC and the secured service as a user would, on loopback."""

import json
import re
import secrets
import socket
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

from agent.security.certificates import new_key_pair, save_key_pair
from agent.security.trust import TrustList
from agent.security.users import Role, User, Users
from agent.simulation.loopback import site_entries
from agent.simulation.plant_file import PlantFile, loop_name
from agent.site.loader import SiteFile
from agent.site.schema import Limits
from drivers.opcua.security import Password, Security
from hil_sim.spec import ControllerSpec, PlantSpec, SensorSpec

# A flow loop, for which 10 samples a second are right.
PLANT = PlantFile(
    plant=PlantSpec(num=(2.0,), den=(2.5, 5.5, 1.0), delay_s=1.0),
    controller=ControllerSpec(scan_s=0.1, kc=0.5, ti_s=5.0),
    sensor=SensorSpec(noise=0.1),
    limits=Limits(pv=(35, 65), op=(0, 100), max_step=5, max_duration_s=600),
)


@dataclass(frozen=True)
class ServiceCommands:
    """Gives the command lines of the two processes, which only the front end knows."""

    plc: Callable[[Path, int], Sequence[str]]
    """For a plant file and a number of loops. It prints its free OPC UA and Modbus ports."""
    serve: Callable[[Path], Sequence[str]]
    """For a site file."""


@dataclass(frozen=True)
class RunningService:
    """Holds what a client needs to reach and to measure the service."""

    pid: int
    site: SiteFile
    security: Security
    """An engineer's credentials."""


@contextmanager
def simulated_site(
    folder: Path, protocol: str, loops: int, connections: int, commands: ServiceCommands
) -> Iterator[SiteFile]:
    (folder / "plant.toml").write_text(as_toml(PLANT.model_dump(exclude_none=True)))
    with _process(commands.plc(folder / "plant.toml", loops), folder / "plant.log") as plc:
        assert plc.stdout
        pin_to_core(plc.pid, 0)
        ports = {name: _port_in(plc.stdout.readline()) for name in ("opcua", "modbus")}
        entries = [site_entries(protocol, ports[protocol], number) for number in range(loops)]
        names = [f"plc{number + 1}" for number in range(connections)]
        tables = {
            "server": {"endpoint": f"opc.tcp://127.0.0.1:{free_port()}"},
            "service": {"max_tests": loops},
            "http": {"port": free_port()},
            "connections": dict.fromkeys(names, entries[0][0].model_dump(exclude_none=True)),
            "loops": {
                loop_name(number): PLANT.loop(tags).model_dump(exclude_none=True, by_alias=True)
                | {"connection": names[number % connections]}
                for number, (_, tags) in enumerate(entries)
            },
        }
        (folder / "site.toml").write_text(as_toml(tables))
        yield SiteFile.load(folder / "site.toml")


@contextmanager
def secured_service(
    site: SiteFile, serve: Callable[[Path], Sequence[str]]
) -> Iterator[RunningService]:
    own, client, password = new_key_pair(), new_key_pair(), secrets.token_urlsafe()
    save_key_pair(own, site.security_dir)
    TrustList(site.security_dir).trust(client.certificate)
    Users(site.security_dir).save("bench", User.with_password(Role.ENGINEER, password))
    security = Security("basic256sha256", client, own.certificate, Password("bench", password))
    with _process(serve(site.path), site.path.with_suffix(".log")) as service:
        yield RunningService(service.pid, site, security)


def pin_to_core(pid: int, core: int) -> None:
    """Keeps a process on one core, since a real PLC takes none of the service's time.

    Linux would put the simulator and the service on the same core, since each wakes the other.
    """
    if hasattr(process := psutil.Process(pid), "cpu_affinity"):
        process.cpu_affinity([process.cpu_affinity()[core]])


@contextmanager
def _process(command: Sequence[str], log: Path) -> Iterator["subprocess.Popen[str]"]:
    with (
        log.open("w") as stderr,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True) as it,
    ):
        try:
            yield it
        finally:
            it.kill()


def _port_in(line: str) -> int:
    if found := re.search(r"127\.0\.0\.1:(\d+)", line):
        return int(found[1])
    raise RuntimeError("the simulated PLC did not start")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def as_toml(tables: Mapping[str, object]) -> str:
    def inline(value: object) -> str:
        if not isinstance(value, Mapping):
            return json.dumps(value)
        return "{" + ", ".join(f"{key} = {inline(each)}" for key, each in value.items()) + "}"

    return "".join(f"{key} = {inline(value)}\n" for key, value in tables.items())
