"""Rules between keys. Each runs if its own keys are sound, whatever else is wrong in the file."""

import itertools
from collections.abc import Iterator
from typing import Any

from pydantic import TypeAdapter, ValidationError

from agent.site.schema import Positive, RegisterTag, Span, Tags
from agent.site.toml_file import Table
from agent.site.validation import Problem
from drivers.opcua import is_node_id
from drivers.registers import Register

# The checks and two short trials need about this many.
_LEAST_SAMPLES = 60

_WORD_TAGS = ("mode", "permissive", "heartbeat", "arm")

_SECURITY_PAIRS = (
    ("user", "password"),
    ("certificate", "private_key"),
    ("user_certificate", "user_private_key"),
)

_SPAN: TypeAdapter[tuple[float, float]] = TypeAdapter(Span)
_POSITIVE: TypeAdapter[float] = TypeAdapter(Positive)


def site_problems(site: Table) -> Iterator[Problem]:
    connections = table_at(site, "connections")
    for name in table_at(site, "loops"):
        loop = table_at(site, "loops", name)
        for key, text in _loop_problems(loop, connections):
            yield f"loops.{name}.{key}", text
    for name in connections:
        for key, text in _security_problems(table_at(connections, name)):
            yield f"connections.{name}.{key}", text


def limit_problems(
    limits: Table, pv_range: object, op_range: object, sample_time_s: object
) -> Iterator[Problem]:
    for key, scale in (("pv", _span(pv_range)), ("op", _span(op_range))):
        limit = _span(limits.get(key))
        if limit and scale and (limit[0] < scale[0] or limit[1] > scale[1]):
            yield (
                f"limits.{key}",
                f"[{limit[0]:g}, {limit[1]:g}] reaches outside the {key} range of "
                f"[{scale[0]:g}, {scale[1]:g}]. Keep it inside, in the same units",
            )
    pv, step = _span(limits.get("pv")), _positive(limits.get("max_step"))
    if pv and step and step > pv[1] - pv[0]:
        width = pv[1] - pv[0]
        yield (
            "limits.max_step",
            f"{step:g} is more than the {width:g} between the PV limits. Lower it",
        )
    duration_s, sample_s = _positive(limits.get("max_duration_s")), _positive(sample_time_s)
    if duration_s and sample_s and duration_s < _LEAST_SAMPLES * sample_s:
        yield (
            "limits.max_duration_s",
            f"{duration_s:g} s is under {_LEAST_SAMPLES} samples, too few for any test. "
            f"Raise it to at least {_LEAST_SAMPLES * sample_s:g}, or sample faster",
        )


def table_at(table: Table, *keys: str) -> Table:
    for key in keys:
        inner = table.get(key)
        table = inner if isinstance(inner, dict) else {}
    return table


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


def _loop_problems(loop: Table, connections: Table) -> Iterator[Problem]:
    yield from limit_problems(
        table_at(loop, "limits"), *map(loop.get, ("pv_range", "op_range", "sample_time_s"))
    )
    name = loop.get("connection")
    if not isinstance(name, str):
        return
    if name not in connections:
        known = f", or use one of: {', '.join(connections)}" if connections else ""
        yield "connection", f'"{name}" is not defined. Add [connections.{name}]{known}'
    tags = {key: tag for key, tag in table_at(loop, "tags").items() if key in Tags.model_fields}
    for key, other in itertools.permutations(("heartbeat", "arm")):
        if other in tags and key not in tags:
            yield f"tags.{key}", f"is missing, and the watchdog needs it. Add it, or remove {other}"
    protocol = table_at(connections, name).get("protocol")
    if protocol == "opcua":
        yield from _node_problems(tags)
    elif protocol == "modbus-tcp":
        yield from _register_problems(tags)


def _node_problems(tags: Table) -> Iterator[Problem]:
    first_use: dict[str, str] = {}
    for key, tag in tags.items():
        if not isinstance(tag, str) or not is_node_id(tag):
            yield f"tags.{key}", 'is no OPC UA node id. Write it as "ns=2;s=NAME" or "ns=2;i=1001"'
        elif first_use.setdefault(tag, key) != key and not _may_share(key, first_use[tag]):
            yield f"tags.{key}", f"is the same node as {first_use[tag]}. Give each its own"


def _register_problems(tags: Table) -> Iterator[Problem]:
    registers: dict[str, Register] = {}
    for key, tag in tags.items():
        if isinstance(tag, str):
            yield f"tags.{key}", 'is no register. Write it as { register = 0, type = "float32" }'
        elif register := _register(tag):
            registers[key] = register
            if key not in _WORD_TAGS and register.type != "float32":
                yield f"tags.{key}.type", f'{register.type} cannot hold {key}. Use "float32"'
    for (key, one), (other_key, other) in itertools.combinations(registers.items(), 2):
        if one.address < other.end and other.address < one.end and not _may_share(key, other_key):
            yield f"tags.{other_key}", f"overlaps {key} at {one}. A float32 takes two registers"


def _may_share(one: str, other: str) -> bool:
    """Many blocks take the manual value through the output tag."""
    return {one, other} == {"op", "manual_op"}


def _register(value: Any) -> Register | None:
    try:
        return RegisterTag.model_validate(value).as_register()
    except ValidationError:
        return None


def _span(value: object) -> tuple[float, float] | None:
    try:
        return _SPAN.validate_python(value)
    except ValidationError:
        return None


def _positive(value: object) -> float | None:
    try:
        return _POSITIVE.validate_python(value)
    except ValidationError:
        return None
