"""The real commands in real time, against a simulated PLC in another process."""

import json
import re

import pytest

from agent.tuning.margins import peak_sensitivity
from agent.tuning.settings import Settings
from tests.cli.processes import FOUND, MODEL, both_protocols, bumpless, site_with_a_plc, tags_of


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


@both_protocols
def test_the_demo_improves_the_answer_to_a_load_step(protocol):
    demo = bumpless("demo", "--protocol", protocol)
    assert demo.returncode == 0, demo.stdout + demo.stderr
    before, after = map(float, re.findall(r"\(IAE\) of (\d+\.\d)", demo.stdout))
    assert after < 0.6 * before
