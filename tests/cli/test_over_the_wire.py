"""The real commands in real time, against a simulated PLC in another process."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from agent.cli.app import app
from agent.tuning.margins import peak_sensitivity
from agent.tuning.model import Model
from agent.tuning.settings import Settings

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "agent.cli"]
MODEL = Model((2.0,), (0.12, 1.3, 1.0), 0.25)
PLANT = f"""
plant = {{ num = {list(MODEL.num)}, den = {list(MODEL.den)}, delay_s = {MODEL.delay_s} }}
controller = {{ scan_s = 0.025, kc = 0.375, ti_s = 3.0 }}
limits = {{ pv = [35, 65], op = [0, 100], max_step = 5, max_duration_s = 60 }}
sensor = {{ noise = 0.05 }}
"""
FOUND = {"sp": 50, "gain": 0.375, "integral": 3, "derivative": 0, "mode": 1}
posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def bumpless(*args):
    options = {"capture_output": True, "text": True, "encoding": "utf-8", "errors": "replace"}
    return subprocess.run([*COMMAND, *map(str, args)], timeout=120, cwd=ROOT, **options)


@contextmanager
def running(*args):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *map(str, args)], cwd=ROOT, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(params=["opcua", "modbus"])
def site(request, tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT)
    with running("plc", tmp_path / "plant.toml", "--opcua-port", 0, "--modbus-port", 0) as plc:
        opcua_port, modbus_port = (re.search(r"1:(\d+)", plc.stdout.readline())[1] for _ in "12")
        text = (ROOT / "config" / f"site-{request.param}.toml").read_text()
        text = text.replace("4840", opcua_port, 1).replace("= 5020", f"= {modbus_port}")
        text = text.replace("= 0.25", "= 0.025").replace("= 1800", "= 60")
        text = text.replace("[agent]", "[agent]\nrestore_timeout_s = 2")
        (tmp_path / "site.toml").write_text(text)
        yield SimpleNamespace(path=tmp_path / "site.toml", plc=plc)


def checked(site):
    return json.loads(CliRunner().invoke(app, ["check", str(site.path), "--json"]).stdout)["loops"][
        0
    ]


@contextmanager
def in_mid_step(site):
    with running("tune", site.path, "TIC101", "--json") as tune:
        assert any("Moving Kc" in line for line in tune.stderr)
        yield tune


def test_check_tune_apply_and_history(site):
    check = bumpless("check", site.path)
    assert check.returncode == 0 and "Ready." in check.stdout
    assert not (site.path.parent / "state").exists()

    tune = bumpless("tune", site.path, "TIC101", "--json")
    proposal = json.loads(tune.stdout)
    assert (tune.returncode, proposal["outcome"]) == (0, "proposed"), tune.stderr
    assert all(json.loads(line)["loop"] == "TIC101" for line in tune.stderr.splitlines())
    assert 1.4 < peak_sensitivity(MODEL, Settings(**proposal["settings"])) < 1.9
    assert checked(site)["tags"].items() >= FOUND.items()

    assert bumpless("apply", site.path, proposal["run"]).returncode == 0
    tags = checked(site)["tags"]
    assert {tag: tags[tag] for tag in proposal["native"]} == pytest.approx(proposal["native"])
    assert re.search(rf"{proposal['run']} .* applied", bumpless("history", site.path).stdout)


@posix_only
def test_ctrl_c_again_and_again_restores(site):
    with in_mid_step(site) as tune:
        tune.send_signal(signal.SIGINT)
        assert any("Restoring the original" in line for line in tune.stderr)
        while tune.poll() is None:
            tune.send_signal(signal.SIGINT)
            time.sleep(0.05)
        result = json.loads(tune.stdout.read())
    assert tune.returncode == 1
    assert (result["outcome"], result["reason"]) == ("aborted", "interrupted")
    assert checked(site)["tags"].items() >= FOUND.items()


@pytest.mark.parametrize("site", ["modbus"], indirect=True)
def test_recover_after_the_process_was_killed_then_tune_and_apply(site):
    with in_mid_step(site):
        pass
    stranded = checked(site)
    assert (stranded["ready"], stranded["tags"]["integral"]) == (False, 0)
    assert bumpless("recover", site.path).returncode == 0
    assert checked(site)["tags"].items() >= FOUND.items()

    result = json.loads(bumpless("tune", site.path, "TIC101", "--apply", "--json").stdout)
    assert result["outcome"] == "applied", result["message"]
    assert checked(site)["tags"]["gain"] == result["native"]["gain"]


def test_a_plc_that_vanishes_exits_3_with_the_values_to_put_back(site):
    with in_mid_step(site) as tune:
        site.plc.kill()
        stdout, _ = tune.communicate(timeout=60)
    assert tune.returncode == 3
    assert "sp = 50" in json.loads(stdout)["message"]
    assert "no-link" in [problem["reason"] for problem in checked(site)["problems"]]


@pytest.mark.parametrize("protocol", ["opcua", "modbus"])
def test_the_demo_improves_the_answer_to_a_load_step(protocol):
    demo = bumpless("demo", "--protocol", protocol)
    assert demo.returncode == 0, demo.stdout + demo.stderr
    before, after = map(float, re.findall(r"\(IAE\) of (\d+\.\d)", demo.stdout))
    assert after < 0.6 * before
