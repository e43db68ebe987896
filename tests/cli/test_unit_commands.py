"""Tests `demo --unit` and `plc --unit` as a newcomer meets them."""

import json
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from agent.cli import plc
from agent.cli.app import app
from agent.simulation.unit import unit_site_text
from tests.cli.processes import COMMAND, ROOT, bumpless

TROUBLES = {
    "PIC103": "aggressive",
    "TIC106": "sluggish",
    "AIC107": "bad-data",
    "FIC108": "stiction",
    "TIC110": "external-oscillation",
    "FIC111": "saturated",
    "FIC112": "manual",
    "LIC113": "too-much-reset",
    "PIC114": "valve-travel",
    "LIC115": "stiction",
    "FIC116": "external-oscillation",
    "TIC117": "frozen",
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


@pytest.mark.parametrize("args", [[], ["--unit", "plant.toml"], ["--unit", "--loops", "3"]])
def test_plc_takes_a_plant_file_or_the_unit(args):
    run = CliRunner().invoke(app, ["plc", *args])
    assert run.exit_code == 2 and "--unit" in run.stderr and not list(Path().iterdir())


def test_a_site_file_that_is_there_is_kept():
    Path("unit.toml").write_text("# mine")
    assert "exists and is kept" in plc._write_the_site_file(unit_site_text())
    assert Path("unit.toml").read_text() == "# mine"


@pytest.mark.slow
def test_the_demo_writes_an_export_and_assesses_it():
    run = CliRunner().invoke(app, ["demo", "--unit", "--json"], catch_exceptions=False)
    loops = {each["loop"]: each for each in json.loads(run.stdout)["loops"]}
    assert run.exit_code == 0 and len(loops) == 20 and Path("bumpless-unit.csv").exists()
    found = {name: {each["kind"] for each in loop["findings"]} for name, loop in loops.items()}
    causes = {name: kinds - {"oscillation"} for name, kinds in found.items() if kinds}
    assert causes == {name: {kind} for name, kind in TROUBLES.items()}
    assert [each["likely_source"] for each in json.loads(run.stdout)["oscillations"]] == ["LIC115"]
    assert Path("bumpless-unit.html").exists()


@pytest.mark.slow
def test_the_served_unit_fits_the_site_file_that_it_writes(tmp_path):
    command = [*COMMAND, "plc", "--unit", "--opcua-port", "0", "--modbus-port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as served:
        try:
            assert any("are running" in line for line in served.stdout)
            checked = json.loads(bumpless("check", tmp_path / "unit.toml", "--json").stdout)
        finally:
            served.kill()
    loops = {each["loop"]: each for each in checked["loops"]}
    assert len(loops) == 20 and all(each["tags"] for each in loops.values())
    assert loops["TIC105"]["mode"] == "cascade" and not loops["FIC112"]["ready"]
