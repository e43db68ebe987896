"""Rewrites the manual's generated tables from the schemas, the commands and the OPC UA nodes.

A table stands between `<!-- generated: NAME -->` and `<!-- end -->`, where NAME is a key of
`TABLES`. Run it with `make docs`; tests/test_docs.py fails while a page is stale.
"""

import dataclasses
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer.main
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from agent.cli.app import app
from agent.controller.tags import SETTING_TAGS
from agent.core.reasons import Reason
from agent.core.recording import Recording
from agent.core.request import Method, Rule
from agent.core.result_json import ResultDocument
from agent.lti.prediction import Prediction
from agent.runtime import lifecycle
from agent.server.opcua.health_variables import health_groups, site_health
from agent.server.opcua.variables import LoopVariable, groups_with
from agent.simulation.plant_file import PlantFile
from agent.site import wiring
from agent.site.profile_files import profile_named, shipped_names
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop, Site, Tags
from hil_sim.spec import FaultKind, LoopSpec, SlaveSpec
from hil_sim.unit.loops import unit_loops

ROOT = Path(__file__).parent.parent
_MARKED = re.compile(r"(<!-- generated: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)

Row = Sequence[str]


def table(heading: Row, rows: Iterable[Row]) -> str:
    def line(cells: Row) -> str:
        return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"

    return "\n".join((line(heading), "|---" * len(heading) + "|", *map(line, rows)))


def code(*names: object) -> str:
    return ", ".join(f"`{name}`" for name in names)


def key_table(rows: Iterable[Row]) -> str:
    return table(("Key", "Default", "Meaning"), rows)


def key_rows(model: type[BaseModel], prefix: str = "", omit: Iterable[str] = ()) -> Iterator[Row]:
    """Yields a row for each key of a file's table, and of the tables inside it but for `omit`."""
    for name, field in model.model_fields.items():
        key = prefix + (field.alias or name)
        if name in omit:
            continue
        inner = _inner_table(field.annotation)
        if inner is None or inner in (wiring.Secret, wiring.ModbusNeeds, ProfileSpec):
            yield code(key), _default(field), _meaning(key, field)
        else:
            named = ".NAME" if get_origin(field.annotation) is dict else ""
            yield from key_rows(inner, f"{key}{named}.")


def _inner_table(annotation: Any) -> type[BaseModel] | None:
    """Returns the model of a table, an optional table, or a list or table of tables."""
    for each in (annotation, *get_args(annotation)):
        if isinstance(each, type) and issubclass(each, BaseModel):
            return None if issubclass(each, wiring.ScaledTag) else each
    return None


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default_factory or field.default in (None, "", ()):
        return ""
    if isinstance(field.default, BaseModel):
        return ""
    is_a_number = type(field.default) in (int, float)
    return f"{field.default:g}" if is_a_number else code(json.dumps(field.default))


def _meaning(key: str, field: FieldInfo) -> str:
    """Returns a key's description, with its choices unless the description has them all."""
    if not field.description:
        raise ValueError(f"The key {key} has no description.")
    text = field.description.removesuffix(f": {wiring.TAG_HELP}")
    choices = [json.dumps(choice) for choice in _choices(field.annotation)]
    if not all(choice in text for choice in choices):
        meaning, semicolon, rest = text.partition(";")
        text = f"{meaning}: {', '.join(choices)}{semicolon}{rest}"
    return text[0].upper() + text[1:] if text[0].isalpha() else text


def _choices(annotation: Any) -> list[object]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    if get_origin(annotation) is dict:
        return []
    return [choice for each in get_args(annotation) for choice in _choices(each)]


def loop_keys() -> str:
    from_the_profile = Loop.model_fields.keys() & ProfileSpec.model_fields.keys() - {"description"}
    return key_table(key_rows(Loop, omit=from_the_profile))


def connection_keys() -> str:
    """Returns a table for each protocol, without the rows that the one before it has too."""
    parts: list[str] = []
    before: list[Row] = []
    for protocol, model in wiring.PROTOCOLS.items():
        rows = list(key_rows(model, omit=["protocol"]))
        shared = ", ".join(row[0] for row in rows if row in before)
        also = f" {shared} as above, and" if shared else ""
        parts += [f'With `protocol = "{protocol}"`, `[connections.NAME]` has{also} these keys:']
        parts += [key_table(row for row in rows if row not in before)]
        before = rows
    return "\n\n".join(parts)


def commands() -> dict[str, Any]:
    """Returns every command that runs, by the words that name it."""
    found: dict[str, Any] = {}

    def add(group: Any, prefix: str) -> None:
        for name, command in group.commands.items():
            if hasattr(command, "commands"):
                add(command, f"{prefix}{name} ")
            else:
                found[prefix + name] = command

    add(typer.main.get_command(app), "")
    return found


def _first_sentence(text: str) -> str:
    paragraph = " ".join(text.split("\n\n")[0].split())
    return re.split(r"(?<=[^.]\.) (?=[A-Z])", paragraph)[0]


def command_table() -> str:
    def usage(name: str, command: Any) -> str:
        arguments = (p for p in command.params if p.param_type_name == "argument")
        return code(" ".join((name, *(p.metavar or p.name.upper() for p in arguments))))

    rows = ((usage(name, each), _first_sentence(each.help)) for name, each in commands().items())
    return table(("Command", "Purpose"), rows)


def _option_meaning(option: Any) -> str:
    has_a_number = type(option.default) in (int, float)
    return _first_sentence(option.help) + (
        f" Default: {option.default:.10g}." if has_a_number else ""
    )


def option_table() -> str:
    """Returns each option once, grouped by the commands that share it."""
    users: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, command in {"bumpless": typer.main.get_command(app), **commands()}.items():
        for option in command.params:
            if option.param_type_name == "option":
                users[code(*option.opts), _option_meaning(option)].append(name)
    groups: dict[tuple[str, ...], list[tuple[str, str]]] = defaultdict(list)
    for option, names in users.items():
        groups[tuple(names)].append(option)
    rows = (
        ("" if index else code(*names), *option)
        for names, options in groups.items()
        for index, option in enumerate(options)
    )
    return table(("Commands", "Option", "Meaning"), rows)


def node_table(variables: Iterable[LoopVariable[Any]]) -> str:
    names: dict[tuple[str, str], list[str]] = defaultdict(list)
    for variable in variables:
        names[variable.type.name, variable.description].append(variable.name)
    return table(("Variable", "Type", "Meaning"), ((code(*n), *key) for key, n in names.items()))


def loop_variables() -> list[LoopVariable[Any]]:
    """Returns the variables of a loop that has every optional setting."""
    tags = tuple(tag for tag in SETTING_TAGS if tag in Tags.model_fields)
    return [each for group in groups_with(tags) for each in group.variables]


def health_variables() -> list[LoopVariable[Any]]:
    no_monitor: Any = None
    return [each for group in health_groups(no_monitor) for each in group.variables]


def profile_table() -> str:
    specs = map(profile_named, shipped_names())
    rows = ((code(spec.name), spec.description, spec.changes) for spec in specs)
    return table(("Profile", "Block", "Settings change"), rows)


def field_names(record: Any) -> str:
    """Returns a dataclass's fields, with those of the records inside it in brackets."""
    hints, names = get_type_hints(record), []
    for field in dataclasses.fields(record):
        inner = [t for t in get_args(hints[field.name]) if dataclasses.is_dataclass(t)]
        is_listed = not inner or field.name in ResultDocument.model_fields
        names.append(code(field.name) + ("" if is_listed else f" ({field_names(inner[0])})"))
    return ", ".join(names)


TABLES: dict[str, Callable[[], str]] = {
    "loop-keys": loop_keys,
    "connection-keys": connection_keys,
    "tag-keys": lambda: key_table(
        dict.fromkeys((*key_rows(wiring.NodeTag), *key_rows(wiring.RegisterTag)))
    ),
    "site-keys": lambda: key_table(key_rows(Site, omit=["connections", "defaults", "loops"])),
    "plant-keys": lambda: key_table(key_rows(PlantFile, omit=["limits", "slave"])),
    "slave-keys": lambda: key_table(key_rows(SlaveSpec, "slave.", omit=LoopSpec.model_fields)),
    "unit-loops": lambda: table(
        ("Loop", "What it controls", "Its trouble"),
        ((name, loop.description, loop.trouble or "None") for name, loop in unit_loops().items()),
    ),
    "faults": lambda: table(("Kind", "Effect"), ((code(f), f.description) for f in FaultKind)),
    "profile-keys": lambda: key_table(key_rows(ProfileSpec)),
    "profiles": profile_table,
    "commands": command_table,
    "options": option_table,
    "methods": lambda: table(
        ("Method", "Test", "Rules, with the default first"),
        ((code(method), method.description, code(*method.rules)) for method in Method),
    ),
    "rules": lambda: table(
        ("Rule", "Basis", "Controllers"),
        ((code(rule), rule.description, code(*rule.controllers)) for rule in Rule),
    ),
    "reasons": lambda: table(("Code", "Meaning"), ((code(r), r.description) for r in Reason)),
    "result": lambda: table(
        ("Field", "Meaning"),
        ((code(name), f.description or "") for name, f in ResultDocument.model_fields.items()),
    ),
    "prediction": lambda: f"A prediction has {field_names(Prediction)}.",
    "recording": lambda: f"{field_names(Recording)}.",
    "nodes": lambda: node_table(loop_variables()),
    "health-nodes": lambda: node_table(health_variables()),
    "site-health-nodes": lambda: node_table(site_health()),
    "states": lambda: f"```mermaid\n{lifecycle.diagram()}\n```",
}


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def regenerated(text: str) -> str:
    """Returns a page with each of its generated tables brought up to date."""
    return _MARKED.sub(lambda found: f"{found[1]}\n{TABLES[found[2]]()}\n\n{found[3]}", text)


def main() -> None:
    for page in pages():
        text = page.read_text(encoding="utf-8")
        if (fresh := regenerated(text)) != text:
            page.write_text(fresh, encoding="utf-8", newline="\n")
            print(f"Rewrote {page.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
