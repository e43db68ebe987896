"""Tunes the example's cascade with the real commands, on a simulated PLC in another process."""

import json
import re

import pytest

from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.runtime.jobs.cascade_warnings import speed_ratio
from tests.cascades import MASTER, REACTOR_PLANT, REACTOR_SITE, SLAVE, through_the_slave
from tests.cli.processes import bumpless, running

# The example, five times as fast and with a smaller vessel.
JACKET, VESSEL = Model((1.0,), (0.8, 1.0), 0.2), Model((2.0,), (6.0, 1.0), 1.2)
FASTER = {
    "[60.0, 1.0]": "[6.0, 1.0]",
    "[4.0, 1.0]": "[0.8, 1.0]",
    "delay_s = 1.0": "delay_s = 0.2",
    "delay_s = 6.0": "delay_s = 1.2",
    "ti_s = 10.0": "ti_s = 2.0",
    "ti_s = 120.0": "ti_s = 12.0",
    "_s = 0.1\n": "_s = 0.025\n",
    "_s = 0.5\n": "_s = 0.1\n",
    "[defaults]": "[defaults]\nprobation_s = 3",
}


def faster(path):
    text = path.read_text()
    for old, new in FASTER.items():
        text = text.replace(old, new)
    return text


def as_json(*words):
    result = json.loads(bumpless(*words, "--json").stdout)
    assert result.get("reason") is None, result["message"]
    return result


@pytest.mark.slow
def test_a_jacketed_reactor_is_tuned_slave_first_then_master_over_the_wire(tmp_path):
    plant, site = tmp_path / "plant.toml", tmp_path / "site.toml"
    plant.write_text(faster(REACTOR_PLANT))
    with running("plc", plant, "--opcua-port", 0, "--modbus-port", 0) as plc:
        port = re.search(r"1:(\d+)", plc.stdout.readline())[1]
        site.write_text(faster(REACTOR_SITE).replace("4840", port))
        slave, master = (
            as_json("apply", site, as_json("tune", site, loop)["run"]) for loop in (SLAVE, MASTER)
        )
        held = {each["loop"]: each for each in as_json("check", site)["loops"]}

    assert (held[MASTER]["mode"], held[SLAVE]["mode"]) == ("auto", "cascade")
    inner, outer = (Settings(**held[loop]["settings"]) for loop in (SLAVE, MASTER))
    assert (inner, outer) == (Settings(**slave["settings"]), Settings(**master["settings"]))
    assert slave["goal"]["kind"] == "setpoint"
    assert not any("No model" in each or "retuned" in each for each in master["warnings"])
    jacket = JACKET.sampled_every(0.025)
    vessel = through_the_slave(VESSEL.sampled_every(0.1), jacket, inner)
    assert peak_sensitivity(jacket, inner) < 1.8
    assert 1.4 < peak_sensitivity(vessel, outer) < 1.8
    assert speed_ratio((jacket, inner), (vessel, outer)) > 5
