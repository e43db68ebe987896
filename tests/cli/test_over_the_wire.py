"""Tests the real commands in real time, against a simulated PLC in another process."""

import asyncio
import json
import re

import pytest

from agent.lti.margins import peak_sensitivity, ultimate_point
from agent.lti.settings import Settings
from tests.cli.processes import FOUND, MODEL, both_protocols, bumpless, site_with_a_plc, tags_of
from tests.drivers.serial_lines import gateway_to, pty


@pytest.mark.slow_except("opcua")
@both_protocols
def test_check_tune_apply_history_and_rollback(tmp_path, protocol):
    with site_with_a_plc(tmp_path, protocol, watchdog=True) as site:
        check = bumpless("check", site.path)
        assert check.returncode == 0 and "Ready." in check.stdout
        assert not (tmp_path / "state").exists()

        tune = bumpless("tune", site.path, "TIC101", "--json")
        proposal = json.loads(tune.stdout)
        assert (tune.returncode, proposal["outcome"]) == (0, "proposed"), tune.stderr
        assert all(json.loads(line)["loop"] == "TIC101" for line in tune.stderr.splitlines())
        assert 1.4 < peak_sensitivity(MODEL, Settings(**proposal["settings"])) < 1.9
        assert tags_of(site) == FOUND

        applied = json.loads(
            bumpless("apply", site.path, proposal["run"], "--verify", "--json").stdout
        )
        assert 0 <= applied["verification"]["overshoot"] < 0.4, applied["message"]
        assert tags_of(site) == pytest.approx(FOUND | proposal["native"])
        assert re.search(rf"{proposal['run']} .* applied", bumpless("history", site.path).stdout)

        assert bumpless("rollback", site.path, "TIC101").returncode == 0
        assert tags_of(site) == FOUND

    report = tmp_path / "report.html"
    assert bumpless("report", site.path, proposal["run"], "-o", report).returncode == 0
    page = report.read_text(encoding="utf-8")
    assert "Applied, then rolled back" in page and "has changed in the site file" not in page


@pytest.mark.slow
@both_protocols
def test_the_demo_improves_the_response_to_a_load_step(protocol, tmp_path):
    demo = bumpless("demo", "--protocol", protocol, "--report", tmp_path / "demo.html")
    assert demo.returncode == 0, demo.stdout + demo.stderr
    before, after = map(float, re.findall(r"\(IAE\) of (\d+\.\d)", demo.stdout))
    assert after < 0.6 * before
    report = (tmp_path / "demo.html").read_text(encoding="utf-8")
    assert "demo.html" in demo.stdout and "New settings applied" in report
    assert f"with {after:.1f} under the new" in report


@pytest.mark.slow
def test_kappa_over_opc_ua_then_retune_and_apply(tmp_path):
    with site_with_a_plc(tmp_path, "opcua", watchdog=True, weight=True) as site:
        tune = bumpless("tune", site.path, "TIC101", "--method", "kappa", "--json")
        tested = json.loads(tune.stdout)
        assert (tune.returncode, tested["outcome"]) == (0, "proposed"), tested["message"]
        assert_near_the_ultimate_point(tested["features"])
        assert tested["features"]["kp"] == pytest.approx(2.0, rel=0.1)
        assert tags_of(site) == FOUND

        faster = json.loads(
            bumpless("retune", site.path, tested["run"], "--ms", 2, "--json").stdout
        )
        assert faster["settings"]["kc"] > 1.5 * tested["settings"]["kc"]
        assert bumpless("apply", site.path, faster["run"]).returncode == 0
        assert faster["native"]["setpoint_weight"] < 0.6
        assert tags_of(site, faster["native"]) == pytest.approx(faster["native"])


def test_relay_over_modbus(tmp_path):
    with site_with_a_plc(tmp_path, "modbus") as site:
        tune = bumpless("tune", site.path, "TIC101", "--method", "relay", "--json")
        tested = json.loads(tune.stdout)
        assert (tune.returncode, tested["outcome"]) == (0, "proposed"), tested["message"]
        assert_near_the_ultimate_point(tested["features"])
        assert tags_of(site, [*FOUND, "manual_op"]) == FOUND | {"manual_op": 50}


def test_a_tune_over_modbus_rtu(tmp_path):
    async def tune_on_a_pty(text):
        tcp = re.search(r'"modbus-tcp"\nhost = .*\nport = (\d+)', text)
        async with gateway_to(int(tcp[1])) as gateway, pty(gateway) as (port, _):
            rtu = f'"modbus-rtu"\nserial_port = "{port}"\nbaud = 115200'
            (tmp_path / "rtu.toml").write_text(text.replace(tcp[0], rtu))
            command = "tune", tmp_path / "rtu.toml", "TIC101", "--json"
            return await asyncio.to_thread(bumpless, *command)

    with site_with_a_plc(tmp_path, "modbus") as site:
        tune = asyncio.run(tune_on_a_pty(site.path.read_text()))
        proposal = json.loads(tune.stdout)
        assert (tune.returncode, proposal["outcome"]) == (0, "proposed"), proposal["message"]
        assert 1.4 < peak_sensitivity(MODEL, Settings(**proposal["settings"])) < 1.9
        assert tags_of(site) == FOUND


def assert_near_the_ultimate_point(features):
    truth = ultimate_point(MODEL.sampled_every(0.025))
    assert (features["ku"], features["tu_s"]) == pytest.approx(truth, rel=0.12)
