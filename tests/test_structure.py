"""The rules of the design that import-linter cannot hold."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import typer.main

from agent.cli.app import app
from agent.site.schema import Limits, Loop

ROOT = Path(__file__).parents[1]
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for package in ("agent", "drivers", "hil_sim")
    for path in sorted((ROOT / package).rglob("*.py"))
}
TREES = {name: ast.parse(text) for name, text in SOURCES.items()}
# These start the real command in another process, as a user would.
AS_A_USER = ("agent/bench/service/stand.py", "agent/bench/trend_speed.py")


def nodes(kind):
    return [
        (name, n) for name, tree in TREES.items() for n in ast.walk(tree) if isinstance(n, kind)
    ]


def commands(command=None):
    command = command or typer.main.get_command(app)
    yield command
    for each in getattr(command, "commands", {}).values():
        yield from commands(each)


def test_no_lower_layer_names_a_flag_or_a_command_line():
    names = "|".join(each.name for each in commands() if each.name)
    pattern = re.compile(rf"(?<![\w-])--[a-z]+|bumpless (?:{names})\b")
    found = {
        name: matches
        for name, text in SOURCES.items()
        if not name.startswith(("agent/cli/", *AS_A_USER)) and (matches := pattern.findall(text))
    }
    assert found == {}


def test_every_remedy_names_a_real_option_key_or_command():
    flags = {flag for each in commands() for param in each.params for flag in param.opts}
    real = {
        "Option": {flag[2:].replace("-", "_") for flag in flags} | {"from_s", "to_s", "lambda_s"},
        "SiteKey": {*Loop.model_fields, *Limits.model_fields},
        "Action": {each.name for each in commands()},
    }
    named = [
        (name, call.func.id, call.args[0].value)
        for name, call in nodes(ast.Call)
        if getattr(call.func, "id", "") in real and isinstance(call.args[0], ast.Constant)
    ]
    assert named and [each for each in named if each[2] not in real[each[1]]] == []


def test_no_remedy_stands_in_a_string_that_lacks_its_f():
    texts = [(name, node.value) for name, node in nodes(ast.Constant) if type(node.value) is str]
    found = [name for name, text in texts if re.search(r"\{(Option|Action|SiteKey)\(", text)]
    assert found == ["agent/core/remedies.py"]  # Its docstring shows one.


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for name, node in nodes(ast.ClassDef):
        places[node.name].append(name)
    assert {name: files for name, files in places.items() if len(files) > 1} == {}


def test_every_module_and_public_class_says_what_it_does():
    bare = [name for name, tree in TREES.items() if not ast.get_docstring(tree)]
    bare += [
        f"{name}: {node.name}"
        for name, node in nodes(ast.ClassDef)
        if not node.name.startswith("_") and not ast.get_docstring(node)
    ]
    assert bare == []
