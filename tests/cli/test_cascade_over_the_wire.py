"""Tunes the example's cascade with the real commands, on a simulated PLC in another process."""

import asyncio
import json
import re

import pytest

from agent.core.reasons import Stop
from agent.core.request import Choices
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.runtime.connections import open_link
from agent.runtime.jobs.cascade_warnings import speed_ratio
from agent.service.jobs import SiteJobs
from agent.simulation.plc_server import served_plc
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError
from agent.site.wiring import ModbusTcpConnection
from agent.store.audit import BUMPLESS
from tests.cascades import (
    MASTER,
    REACTOR_PLANT,
    REACTOR_SITE,
    SLAVE,
    through_the_slave,
    tuned_slave,
)
from tests.cli.processes import bumpless, running
from tests.commissioning.stand import registers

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


async def test_both_loops_are_served_over_modbus():
    plant = tuned_slave({"controller": {"mode": "manual", "scan_s": 0.05}}, sp_per_op=0.5)
    async with served_plc(plant, 0, 0) as plc:
        keys = ModbusTcpConnection(protocol="modbus-tcp", host="127.0.0.1", port=plc.modbus_port)
        async with open_link(keys) as link:
            master = link.block(MASTER, plant.loop(registers(plant)))
            slave = link.block(SLAVE, plant.loop(registers(plant.slave, 1)))
            await master.write("manual_op", 60.0, await master.read())
            await asyncio.sleep(0.3)
            assert (await slave.read())["sp"] == 55
    assert {tag.name: tag.register for tag in plc.slave_tags}["sp"] == "102"


def test_a_rollback_does_not_need_the_connection_of_the_slave(tmp_path):
    text = REACTOR_SITE.read_text().replace('master = "', 'connection = "other"\nmaster = "')
    text += '[connections.other]\nprotocol = "opcua"\nendpoint = "opc.tcp://127.0.0.1:4840"\n'
    (tmp_path / "site.toml").write_text(f'{text}server_certificate = "missing.der"\n')
    jobs = SiteJobs(SiteFile.load(tmp_path / "site.toml"), BUMPLESS)
    with pytest.raises((FileError, Stop), match=r"missing\.der"):
        jobs.tune(MASTER, Choices().request())
    assert jobs.rollback(MASTER).reason == "no-apply"
