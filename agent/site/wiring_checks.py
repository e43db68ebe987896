"""Rules between the keys of connections, and between the tags of a loop. They see raw tables."""

import itertools
import os
from collections.abc import Collection, Iterator
from typing import Any

from pydantic import ValidationError

from agent.site.toml_file import Table
from agent.site.validation import Problem
from agent.site.wiring import RegisterTag
from drivers.modbus.registers import WRITABLE_TABLES, Register
from drivers.opcua.nodes import is_node_id

_SECURITY_PAIRS = (
    ("user", "password"),
    ("certificate", "private_key"),
    ("user_certificate", "user_private_key"),
)


def connection_problems(connections: Table) -> Iterator[Problem]:
    tables = {name: keys for name, keys in connections.items() if isinstance(keys, dict)}
    for name, connection in tables.items():
        for key, text in (*_security_problems(connection), *_rtu_problems(connection)):
            yield f"connections.{name}.{key}", text
    yield from _shared_port_problems(tables)


def tag_problems(
    protocol: object, tags: Table, written: Collection[str], write_function: object = None
) -> Iterator[Problem]:
    """`write_function` is the connection's, or else the profile's."""
    if protocol == "opcua":
        yield from _node_problems(tags)
    elif protocol in ("modbus-tcp", "modbus-rtu"):
        registers = {key: found for key, tag in tags.items() if (found := _register(tag))}
        yield from _register_problems(tags, registers)
        for key, register in registers.items():
            if key in written and (problem := _write_problem(register, write_function)):
                yield f"tags.{key}", problem


def _security_problems(connection: Table) -> Iterator[Problem]:
    if connection.get("protocol") != "opcua":
        return
    for pair in _SECURITY_PAIRS:
        for key, other in itertools.permutations(pair):
            if other in connection and key not in connection:
                yield key, f"is missing, and {other} needs it. Add it, or remove {other}"
    if "user" in connection and "user_certificate" in connection:
        yield "user_certificate", "is a second login. Remove it, or remove user and password"
    in_use = [key for key, _ in _SECURITY_PAIRS if key in connection]
    if connection.get("security") == "none":
        for key in (*in_use, *({"server_certificate"} & connection.keys())):
            yield key, 'needs encryption. Remove it, or remove security = "none"'
    elif "server_certificate" not in connection and (in_use or "security" in connection):
        yield (
            "server_certificate",
            "is missing, and without it any server would be trusted. Name a file for the PLC's "
            "certificate; `bumpless pin` fetches it",
        )


def _rtu_problems(connection: Table) -> Iterator[Problem]:
    if connection.get("protocol") != "modbus-rtu":
        return
    if "serial_port" in connection:
        for key in sorted({"host", "port"} & connection.keys()):
            yield key, "is for RTU over TCP. Remove it, or remove serial_port"
    elif "host" in connection:
        for key in sorted({"baud", "parity", "stop_bits"} & connection.keys()):
            yield key, "is set in the serial device server, and not from here. Remove it"
    else:
        yield "serial_port", 'is missing. Add it, as "COM3" or "/dev/ttyUSB0", or add host and port'


def _shared_port_problems(connections: dict[str, Table]) -> Iterator[Problem]:
    first_use: dict[str, str] = {}
    for name, keys in connections.items():
        key = "serial_port" if "serial_port" in keys else "host"
        if keys.get("protocol") != "modbus-rtu" or not isinstance(keys.get(key), str):
            continue
        line = f"{keys[key]}:{keys.get('port', 502)}" if key == "host" else _port_behind(keys[key])
        if (first := first_use.setdefault(line, name)) != name:
            yield (
                f"connections.{name}.{key}",
                f"is the same line as connections.{first}, and a line has one master. "
                "Keep one connection, and give each loop its own device_id",
            )


def _port_behind(name: str) -> str:
    """Linux has links such as /dev/serial/by-id/..., and Windows ignores the letter case."""
    if name.startswith("/") and name.isprintable():
        return os.path.realpath(name)
    return name.removeprefix("\\\\.\\").upper()


def _node_problems(tags: Table) -> Iterator[Problem]:
    first_use: dict[str, str] = {}
    for key, tag in tags.items():
        node = tag.get("node") if isinstance(tag, dict) else tag
        if not isinstance(node, str) or not is_node_id(node):
            forms = '"ns=2;s=NAME", "ns=2;i=1001" or "nsu=URI;s=NAME"'
            yield f"tags.{key}", f"is no OPC UA node id. Write it as {forms}"
        elif first_use.setdefault(node, key) != key and not _may_share(key, first_use[node]):
            yield f"tags.{key}", f"is the same node as {first_use[node]}. Give each its own"


def _register_problems(tags: Table, registers: dict[str, Register]) -> Iterator[Problem]:
    for key, tag in tags.items():
        if isinstance(tag, str) or (isinstance(tag, dict) and "node" in tag):
            yield f"tags.{key}", 'is no register. Write it as { register = 0, type = "float32" }'
    for (key, one), (other_key, other) in itertools.combinations(registers.items(), 2):
        if one.overlaps(other) and not _may_share(key, other_key):
            wide = one.address != other.address
            remedy = "A 32-bit value takes two registers" if wide else "Give each its own"
            yield f"tags.{other_key}", f"overlaps {key} at {one}. {remedy}"


def _write_problem(register: Register, write_function: object) -> str | None:
    if register.table not in WRITABLE_TABLES:
        return f"must be written, and {register} is read-only. Name a holding register or a coil"
    if write_function == 6 and register.words > 1:
        return (
            f"must be written, and function 6 would write a {register.type} in two halves. "
            "Name a 16-bit register, or set write_function = 16 if the device has it"
        )
    return None


def _may_share(one: str, other: str) -> bool:
    """Many blocks take the manual value through the output tag."""
    return {one, other} == {"op", "manual_op"}


def _register(value: Any) -> Register | None:
    try:
        return RegisterTag.model_validate(value).on_the_wire()
    except ValidationError:
        return None
