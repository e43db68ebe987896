"""Lists every name that a program outside can rely on, one to a line.

At a release, add today's names to the list: `python -m tests.released.names`.
"""

import asyncio
import json
import tempfile
from enum import EnumType
from pathlib import Path
from typing import get_args

import typer.main
from asyncua import ua
from prometheus_client.parser import text_string_to_metric_families

from agent.cli.app import app
from agent.core.result_json import ResultDocument
from agent.simulation.plant_file import PlantFile
from agent.site.profile_files import shipped_names
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Site
from tests.cli.processes import bumpless, site_with_a_plc
from tests.server.stand import page, panel, serving, site_to_serve

RELEASED = Path(__file__).parents[1] / "data" / "released-names.txt"


def declared_names():
    """Returns the names that can be read off the command line's parser and the schemas."""
    names = {f"profile {name}" for name in shipped_names()}
    names.update(_commands(typer.main.get_command(app), "bumpless"))
    for kind, model in {"site": Site, "plant": PlantFile, "profile-file": ProfileSpec}.items():
        schema = model.model_json_schema()
        names.update(f"key {kind}{name}" for name in _fields(schema, schema, with_defaults=True))
    schema = ResultDocument.model_json_schema()
    return names | {f"field result{name}" for name in _fields(schema, schema)}


def _commands(command, path):
    yield f"command {path}"
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for number, argument in enumerate(arguments, start=1):
        yield f"command {path} argument {number} {'required' if argument.required else 'optional'}"
    for option in (each for each in command.params if each not in arguments):
        for flag in option.opts:
            takes = "nothing" if option.is_flag else f"{option.nargs}{'+' * option.multiple}"
            default = getattr(option.default, "value", option.default)
            yield f"command {path} {flag} takes {takes}, default {default}"
            yield from (f"command {path} {flag} {word}" for word in _words(option))
    for name, each in getattr(command, "commands", {}).items():
        yield from _commands(each, f"{path} {name}")


def _words(option):
    annotation = option.type_descriptor.annotation
    kinds = [each for each in (annotation, *get_args(annotation)) if isinstance(each, EnumType)]
    return [word.value for kind in kinds for word in kind]


def _fields(schema, root, *, with_defaults=False):
    """Yields a schema's dotted keys, the words that each may hold, and perhaps their defaults."""
    if "$ref" in schema:
        schema = root["$defs"][schema["$ref"].rpartition("/")[2]] | schema
    words = schema.get("enum") or ([schema["const"]] if "const" in schema else [])
    yield from (f" = {word}" for word in words)
    if with_defaults and isinstance(schema.get("default"), str | int | float):
        yield f" defaults to {schema['default']}"
    inner = [("", each) for each in (*schema.get("anyOf", ()), *schema.get("oneOf", ()))]
    inner += [(f".{key}", each) for key, each in schema.get("properties", {}).items()]
    inner += [(".*", schema.get(key)) for key in ("items", "additionalProperties")]
    for name, each in inner:
        if isinstance(each, dict):
            yield from [name] * (name not in ("", ".*"))
            yield from (name + rest for rest in _fields(each, root, with_defaults=with_defaults))


def served_names(folder):
    """Returns the names that the real commands and the service show, beside a simulated PLC."""
    names = set()

    def run(label, *args):
        done = bumpless(*args, "--json")
        printed = json.loads(done.stdout)
        names.add(f"status {label} exits {done.returncode}")
        names.update(f"field {label}{name}" for name in _keys(printed))
        return printed

    with site_to_serve(folder, insecure=True) as site:
        run("check", "check", site.path)
        run("browse-opcua", "browse", site.path)
        run("rollback-of-nothing", "rollback", site.path, "TIC101")
        tuned = run("tune", "tune", site.path, "TIC101")
        run("simulate", "simulate", folder / "plant.toml", "--csv", folder / "run.csv")
        run("report", "report", site.path, tuned["run"], "--output", folder / "run.html")
        run("analyze", "analyze", folder / "run.csv")
        names.add(f"columns {(folder / 'run.csv').read_text('utf-8-sig').splitlines()[0]}")
        run("bad-file", "check", folder / "none.toml")
        for command in ("history", "audit"):
            run(command, command, site.path)
        run("profiles", "profiles")
        run("profile", "profiles", "generic-ideal")
        with serving(site):
            names.update(asyncio.run(_nodes(site)))
            names.update(_routes(site))
    (folder / "modbus").mkdir()
    with site_with_a_plc(folder / "modbus", "modbus") as site:
        run("browse-modbus", "browse", site.path)
    return names


def _keys(value):
    if isinstance(value, dict) and "old_native" in value:
        # What a result holds within varies from run to run, and is among the declared names.
        yield from (f".{key}" for key in value)
    elif isinstance(value, dict):
        for key, each in value.items():
            yield f".{key}"
            yield from (f".{key}{rest}" for rest in _keys(each))
    elif isinstance(value, list):
        yield from (f".*{rest}" for each in value for rest in _keys(each))


async def _nodes(site):
    names = set()
    async with panel(site) as hmi:
        left, seen = [hmi.client.nodes.objects, hmi.client.get_node("ns=2;s=LoopEventType")], set()
        while left:
            for child in await left.pop().get_children_descriptions():
                node = hmi.client.get_node(child.NodeId)
                if child.NodeId.NamespaceIndex == 2 and node not in seen:
                    seen.add(node)
                    left.append(node)
                    names.add(await _described(node, child))
    return names


async def _described(node, reference):
    name = f"node {node.nodeid.to_string()} named {reference.BrowseName.Name}"
    if reference.NodeClass != ua.NodeClass.Variable:
        return f"{name}, {reference.NodeClass.name}"
    kind = ua.ObjectIdNames[(await node.read_data_type()).Identifier]
    is_writable = ua.AccessLevel.CurrentWrite in await node.get_access_level()
    return f"{name}, {kind}{', writable' * is_writable}"


def _routes(site):
    health, metrics = page(site, "/health"), page(site, "/metrics")
    yield f"route /health {health.status}"
    yield from (f"field health{name}" for name in _keys(json.loads(health.text)))
    yield f"route /metrics {metrics.status}"
    for family in text_string_to_metric_families(metrics.text):
        if family.name.startswith("bumpless"):
            labels = sorted({label for sample in family.samples for label in sample.labels})
            yield f"metric {family.name} {family.type} {' '.join(labels)}".rstrip()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        today = declared_names() | served_names(Path(scratch))
    earlier = RELEASED.read_text(encoding="utf-8").splitlines() if RELEASED.exists() else []
    RELEASED.write_text("".join(f"{name}\n" for name in sorted({*earlier, *today})), "utf-8")
