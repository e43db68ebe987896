"""Tests what `--help` tells a newcomer."""

import subprocess
import sys

import pytest
import typer.main
from typer.testing import CliRunner

from agent.cli.app import app
from agent.cli.help import COMMAND_GROUPS
from agent.core.request import Controller, Method, Rule
from tests.cli.processes import ROOT

COMMANDS = typer.main.get_command(app).commands


def help_of(*command):
    return " ".join(CliRunner().invoke(app, [*command, "--help"]).stdout.split())


def test_each_command_is_in_one_group():
    assert sorted(name for names in COMMAND_GROUPS.values() for name in names) == sorted(COMMANDS)
    shown = help_of()
    assert all(f"{heading}: {names[0]} " in shown for heading, names in COMMAND_GROUPS.items())


@pytest.mark.parametrize(
    ("command", "kinds"),
    [
        ("tune", (Method, Rule, Controller)),
        ("simulate", (Method, Rule, Controller)),
        ("retune", (Rule, Controller)),
    ],
)
def test_each_choice_is_explained(command, kinds):
    shown = help_of(command).replace("- ", "-")  # A line may break after a hyphen.
    assert all(f"{each} {each.description}" in shown for kind in kinds for each in kind)
    assert ("Methods:" in shown) == (Method in kinds)


def test_no_help_shows_a_remedy_unworded():
    assert [name for name in COMMANDS if "⟦" in help_of(name)] == []


def test_help_loads_no_heavy_library():
    script = "import sys, agent.cli.app; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert not {"numpy", "scipy", "pydantic", "asyncua", "pymodbus", "matplotlib"} & set(loaded)
