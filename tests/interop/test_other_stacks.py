"""Tests whole runs against node-opcua and modbus-serial, judged from their side."""

import asyncio
import json
import os
from datetime import UTC, datetime
from pathlib import Path

import pytest
from asyncua import Client, ua

from agent.lti.margins import peak_sensitivity
from agent.lti.settings import Settings
from agent.security.certificates import load_certificate, thumbprint
from agent.security.credentials import security_for
from agent.site.loader import SiteFile
from tests.cli.processes import bumpless
from tests.interop.node_plc import FOUND, LOOP, MODEL, needs_node, node_plc
from tests.interop.slow_cable import SlowCable
from tests.ports import free_port

pytestmark = [needs_node, pytest.mark.slow]

NAMESPACE = "http://plc.example/program"
OPCUA_SITE = """
[connections.plc]
protocol = "opcua"
endpoint = "opc.tcp://127.0.0.1:{port}"
server_certificate = "plc.der"
timeout_s = 5
{loop}
[loops.TIC101.tags]
pv = '{block}."pv"'
sp = '{block}."sp"'
op = '{block}."op"'
gain = '{block}."gain"'
integral = {{ node = '{block}."integral"', scale = 0.001 }}
derivative = {{ node = '{block}."derivative"', scale = 0.001 }}
manual_op = '{block}."manual_op"'
mode = '{block}."mode"'
"""
TCP_SITE = """
[connections.plc]
protocol = "modbus-tcp"
host = "127.0.0.1"
port = {port}
word_order = "little"
timeout_s = 5
{loop}
[loops.TIC101.tags]
pv = {{ address = 30001, type = "float32" }}
op = {{ address = 30003, type = "float32" }}
sp = {{ address = 40101, type = "float32" }}
gain = {{ address = 40103, type = "float32" }}
integral = {{ address = 400105, type = "float32" }}
derivative = {{ register = 106, type = "float32" }}
manual_op = {{ register = 108, type = "float32" }}
mode = {{ address = 40111, bit = 3 }}
"""
RTU_CONNECTION = """
[connections.plc]
protocol = "modbus-rtu"
serial_port = "{port}"
baud = 115200
timeout_s = {timeout_s}
write_function = 6
max_read_words = 4
"""
# Each sample is two reads of three words, whose replies look just alike.
RTU_LOOP = """device_id = {device_id}
[loops.{name}.tags]
pv = {{ register = 0, type = "int16", scale = 0.01 }}
sp = {{ register = 1, type = "int16", scale = 0.01 }}
op = {{ register = 2, type = "int16", scale = 0.01 }}
gain = {{ register = 3, type = "uint16", scale = 0.001 }}
integral = {{ register = 4, type = "uint16", scale = 0.01 }}
derivative = {{ register = 5, type = "uint16", scale = 0.01 }}
mode = {{ register = 6, type = "uint16" }}
"""
TIC101 = LOOP.format(name="TIC101", sample_time_s=0.025)


def tuned(site, *options):
    tune = bumpless("tune", site, "TIC101", "--json", *options)
    result = json.loads(tune.stdout)
    assert (tune.returncode, result["outcome"]) == (0, "proposed"), result["message"]
    return result


def assert_as_found(loop, slowness=1):
    found = FOUND | {"integral": slowness * FOUND["integral"]}
    assert {tag: loop["tags"][tag] for tag in FOUND} == found and loop["writes"]
    assert 90 < loop["pvRange"][0] < loop["pvRange"][1] < 150


def assert_sound(tags, slowness=1):
    """From what the PLC holds, in its own units: % of output per % of 200 degrees."""
    settings = Settings(kc=tags["gain"] / 2, ti_s=tags["integral"] / slowness)
    assert tags["derivative"] == 0
    assert 1.3 < peak_sensitivity(MODEL, settings) < 2.0
    assert settings.kc / settings.ti_s > 3 * (FOUND["gain"] / 2) / FOUND["integral"]


async def write_with_a_timestamp(site, *, encrypted):
    """As a careless client would. It shows that the server is as strict as it is meant to be."""
    file = SiteFile.load(site)
    client = Client(file.site.connections["plc"].endpoint, timeout=20)
    if encrypted:
        security_for(file, "plc").apply_to(client)
    async with client:
        index = await client.get_namespace_index(NAMESPACE)
        node = client.get_node(f'ns={index};s="TIC101"."sp"')
        assert await node.read_data_type_as_variant_type() == ua.VariantType.Float
        value = ua.Variant(121.0, ua.VariantType.Float)
        await node.write_value(ua.DataValue(value, SourceTimestamp=datetime.now(UTC)))


def assert_can_be_browsed(site, block):
    tags = json.loads(bumpless("browse", site, "--count", 1000, "--json").stdout)["tags"]
    shown = {tag["node"]: (tag["type"], tag["value"], tag["writable"]) for tag in tags}
    assert shown[f'{block}."gain"'] == ("Float", 0.375, True)
    assert shown[f'{block}."integral"'] == ("Int32", 3000, True)
    assert shown[f'{block}."pv"'][2] is False
    assert sum(tag["path"].startswith("Spares/") for tag in tags) == 450


def test_an_encrypted_node_opcua_server_that_refuses_timestamps(tmp_path):
    site, port = tmp_path / "site.toml", free_port()
    block = f'nsu={NAMESPACE};s="TIC101"'
    site.write_text(OPCUA_SITE.format(port=port, loop=TIC101, block=block))
    assert bumpless("cert", site).returncode == 0
    ours = tmp_path / "state" / "security" / "certificate.der"
    with node_plc("opcua_plc.mjs", tmp_path / "pki", port, ours) as plc:
        theirs = thumbprint(load_certificate(Path(plc.certificate), ""))
        assert bumpless("pin", site, "plc", theirs).returncode == 0
        with pytest.raises(ua.UaError, match=r"(?i)security|endpoint"):
            asyncio.run(write_with_a_timestamp(site, encrypted=False))
        with pytest.raises(ua.uaerrors.BadWriteNotSupported):
            asyncio.run(write_with_a_timestamp(site, encrypted=True))
        assert_can_be_browsed(site, block)

        result = tuned(site)
        assert_as_found(plc.state()["loop"])
        assert bumpless("apply", site, result["run"]).returncode == 0
        state = plc.state()
    assert_sound(state["loop"]["tags"])
    assert state["refusedTimestamps"] == 1


def test_a_relay_test_on_a_modbus_serial_tcp_server(tmp_path):
    site, port = tmp_path / "site.toml", free_port()
    site.write_text(TCP_SITE.format(port=port, loop=TIC101))
    with node_plc("modbus_plc.mjs", "tcp", port) as plc:
        result = tuned(site, "--method", "relay", "--rule", "simc")
        state = plc.state()
    assert_as_found(state["loop"])
    assert "mode" in state["loop"]["writes"] and state["otherBits"] == 0x8101
    assert_sound(result["native"])


@pytest.mark.skipif(os.name != "posix", reason="needs a pty")
def test_two_rtu_devices_on_a_pty_with_late_replies(tmp_path):
    """The plant is slower here: gaps in the samples that outlast its dead time spoil any fit."""
    site, slowness, timeout_s = tmp_path / "site.toml", 3, 0.25
    loops = "".join(
        (LOOP + RTU_LOOP).format(name=name, device_id=device_id, sample_time_s=0.075)
        for name, device_id in (("TIC100", 1), ("TIC101", 2))
    )
    with (
        SlowCable(every_reads=101, late_s=1.3 * timeout_s) as cable,
        node_plc("modbus_plc.mjs", "rtu", cable.far_end, slowness) as plc,
    ):
        site.write_text(RTU_CONNECTION.format(port=cable.our_end, timeout_s=5) + loops)
        checked = json.loads(bumpless("check", site, "--json").stdout)["loops"]
        assert [loop["tags"]["gain"] for loop in checked] == [0.5, 0.375], checked

        site.write_text(RTU_CONNECTION.format(port=cable.our_end, timeout_s=timeout_s) + loops)
        cable.is_slow = True
        result = tuned(site)
        state = plc.state()
    assert cable.late["read"] >= 2 and cable.late["write"] == 1
    assert_as_found(state["2"], slowness)
    assert state["1"]["writes"] == []
    assert_sound(result["native"], slowness)
