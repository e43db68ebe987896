"""Checks the rules between keys. Each runs if its own keys are valid, whatever else is wrong."""

import itertools
from collections.abc import Iterator

from pydantic import TypeAdapter, ValidationError

from agent.site.profile_files import with_profile
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Tags
from agent.site.section import Positive, Span
from agent.site.toml_file import Table
from agent.site.validation import Problem, unknown_key
from agent.site.wiring_checks import connection_problems, lacks_registers, tag_problems

# The checks and two short trials need about this many.
_MIN_SAMPLES = 60
_MIN_SAMPLE_TIME_S = 0.001
_MAX_NAMES_SHOWN = 50

_SPAN: TypeAdapter[tuple[float, float]] = TypeAdapter(Span)
_POSITIVE: TypeAdapter[float] = TypeAdapter(Positive)


def site_problems(site: Table) -> Iterator[Problem]:
    connections = table_at(site, "connections")
    for name in table_at(site, "loops"):
        loop = table_at(site, "loops", name)
        for key, text in _loop_problems(loop, connections):
            yield f"loops.{name}.{key}", text
    yield from connection_problems(connections)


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
    op, move = _span(op_range), _positive(limits.get("max_op_move"))
    if op and move and move > op[1] - op[0]:
        yield (
            "limits.max_op_move",
            f"{move:g} is more than the output's whole range of {op[1] - op[0]:g}. "
            "Give it in output units, not in percent",
        )
    duration_s, sample_s = _positive(limits.get("max_duration_s")), _positive(sample_time_s)
    if duration_s and sample_s and duration_s < _MIN_SAMPLES * sample_s:
        yield (
            "limits.max_duration_s",
            f"{duration_s:g} s is under {_MIN_SAMPLES} samples, too few for any test. "
            f"Raise it to at least {_MIN_SAMPLES * sample_s:g}, or sample faster",
        )


def sample_time_problems(key: str, given: object) -> Iterator[Problem]:
    if (time_s := _positive(given)) and time_s < _MIN_SAMPLE_TIME_S:
        yield key, f"{time_s:g} s is under the limit of {_MIN_SAMPLE_TIME_S:g} s. Raise it"


def table_at(table: Table, *keys: str) -> Table:
    """Returns the nested table at these keys, or an empty one if there is none."""
    for key in keys:
        inner = table.get(key)
        table = inner if isinstance(inner, dict) else {}
    return table


def connection_name_problems(loop: Table, connections: Table) -> Iterator[Problem]:
    if isinstance(name := loop.get("connection"), str) and name not in connections:
        names = ", ".join(itertools.islice(connections, _MAX_NAMES_SHOWN))
        known = f", or use one of: {names}" if names else ""
        yield "connection", f'"{name}" is not defined. Add [connections.{name}]{known}'


def keys_unused_by(profile: ProfileSpec) -> list[str]:
    """Returns the keys of a loop that mean nothing with this profile."""
    uses = {
        "node_prefix": profile.members,
        "decimals": profile.with_decimals,
        "leave_cascade": "cascade" in profile.modes and profile.modes["cascade"].request,
    }
    return [key for key, is_used in uses.items() if not is_used]


def _loop_problems(loop: Table, connections: Table) -> Iterator[Problem]:
    yield from limit_problems(
        table_at(loop, "limits"), *map(loop.get, ("pv_range", "op_range", "sample_time_s"))
    )
    yield from sample_time_problems("sample_time_s", loop.get("sample_time_s"))
    yield from connection_name_problems(loop, connections)
    if isinstance(name := loop.get("connection"), str):
        yield from _tag_problems(with_profile(loop), table_at(connections, name))


def _tag_problems(loop: Table, connection: Table) -> Iterator[Problem]:
    named = {key: tag for key, tag in table_at(loop, "tags").items() if tag is not False}
    profile, protocol = loop.get("profile"), connection.get("protocol")
    if not isinstance(profile, ProfileSpec):
        tags = {key: tag for key, tag in named.items() if key in Tags.model_fields}
        yield from tag_problems(protocol, tags, ())
        return
    known = [*Tags.model_fields, *sorted(profile.known_tags - Tags.model_fields.keys())]
    yield from ((f"tags.{key}", unknown_key(key, known)) for key in named if key not in known)
    yield from _profile_problems(loop, profile, named)
    if profile.registers and lacks_registers(protocol):
        yield "profile", f"{profile.name} is a Modbus device. Name a Modbus connection"
        return
    write_function = connection.get("write_function") or profile.modbus.write_function
    tags = {key: tag for key, tag in named.items() if key in known}
    yield from tag_problems(protocol, tags, profile.written_tags, write_function)


def _profile_problems(loop: Table, profile: ProfileSpec, tags: Table) -> Iterator[Problem]:
    for key in sorted(profile.needed_tags - tags.keys()):
        if key not in Tags.model_fields or not Tags.model_fields[key].is_required():
            member = f" ({profile.members[key]})" if key in profile.members else ""
            yield f"tags.{key}", f"is missing, and {profile.name} needs it. Add it{member}"
    for key, other in itertools.permutations(("heartbeat", "arm")):
        if other in tags and key not in tags:
            yield f"tags.{key}", f"is missing, and the watchdog needs it. Add it, or remove {other}"
    if "arm" in tags and not profile.suits_the_watchdog:
        yield (
            "tags.arm",
            f"is for the PLC's watchdog, which cannot restore a {profile.name} block without a "
            "bump. Remove arm and heartbeat",
        )
    for key in keys_unused_by(profile):
        if loop.get(key, False) is not False:
            yield key, f"means nothing to the profile {profile.name}. Remove it"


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
