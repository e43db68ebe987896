"""Tests `browse`, from a site file that has no finished loop."""

import json
import tomllib
from contextlib import asynccontextmanager

import pytest
from asyncua import Server, ua

from agent.site.wiring.modbus import place_of, printed_address
from drivers.modbus.line import Reply
from drivers.modbus.tcp import TcpTransport
from drivers.opcua.driver import OpcUaDriver
from tests.commissioning.stand import bumpless, plant_with, served

MODBUS = (
    '[connections.plc]\nprotocol = "modbus-tcp"\nhost = "127.0.0.1"\nport = {}\ntimeout_s = 20\n'
)
OPCUA = (
    '[connections.ua]\nprotocol = "opcua"\nendpoint = "opc.tcp://127.0.0.1:{}"\ntimeout_s = 20\n'
)
HALF_A_LOOP = '[loops.TIC101]\nconnection = "plc"\nprofile = "not yet known"\n'
URI = "urn:plc;a"


@pytest.fixture
def site(tmp_path):
    return tmp_path / "site.toml"


async def browsed(site, *options):
    run = await bumpless("browse", site, "--json", *options)
    assert run.exit_code == 0, run.stdout
    return json.loads(run.stdout)


async def refused(site, *options):
    run = await bumpless("browse", site, "--json", *options)
    result = json.loads(run.stdout)
    return run.exit_code, result["reason"], result["message"]


@asynccontextmanager
async def a_tree():
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await server.register_namespace(URI)
    area = await server.nodes.objects.add_folder("ns=2;s=Area", "2:Area")
    block = await area.add_variable('ns=2;s="PID"', "2:PID", "a structure")
    gain = await block.add_variable('ns=2;s="PID"."Gain"', "2:Gain", 1.5, ua.VariantType.Float)
    await gain.set_writable()
    await gain.add_reference(area, ua.ObjectIds.Organizes)  # A circle.
    await area.add_variable("ns=2;i=7", "2:Trend\x1b[2J", [1, 2], ua.VariantType.Int16)
    for number in range(45):
        await area.add_variable(f"ns=2;s=Spare{number}", f"2:Spare{number}", True)
    async with server:
        yield server.bserver.port


@pytest.mark.slow
async def test_an_opcua_tree(site):
    async with a_tree() as port:
        site.write_text(OPCUA.format(port))
        everything = await browsed(site)
        by_path = {tag["path"]: tag for tag in everything["tags"]}
        assert (len(by_path), everything["has_more"], everything["goes_deeper"]) == (48, 0, 0)
        gain = by_path["Area/PID/Gain"]
        assert gain["node"] == 'nsu=urn:plc%3Ba;s="PID"."Gain"'
        assert (gain["type"], gain["value"], gain["writable"]) == ("Float", 1.5, True)
        trend = by_path["Area/Trend\x1b[2J"]
        assert (trend["type"], trend["value"], trend["writable"]) == ("Int16[]", None, False)
        assert "not a number" in by_path["Area/PID"]["fault"]

        assert (await browsed(site, "--filter", "GAIN"))["tags"] == [gain]
        below = await browsed(site, "--node", by_path["Area/PID"]["node"], "--depth", 1)
        assert [tag["node"] for tag in below["tags"]] == [gain["node"]]
        shallow, few = await browsed(site, "--depth", 2), await browsed(site, "--count", 5)
        assert (len(shallow["tags"]), shallow["goes_deeper"], shallow["has_more"]) == (47, 1, 0)
        assert (len(few["tags"]), few["has_more"]) == (5, True)

        text = (await bumpless("browse", site)).stdout
        assert "\x1b" not in text
        (line,) = (line for line in text.splitlines() if line.startswith("Area/PID/Gain"))
        pasted = tomllib.loads(f"gain = {line.split()[-1]}")["gain"]
        driver = OpcUaDriver(f"opc.tcp://127.0.0.1:{port}", timeout_s=20)
        assert await driver.read([pasted]) == [(1.5, None)]
        await driver.close()

        assert "no variable with" in (await bumpless("browse", site, "--filter", "x1")).stdout
        for node, why in (("ns=2;s=X", "BadNodeId"), ("nsu=urn:x;i=1", URI), ("X", "no node id")):
            status, reason, message = await refused(site, "--node", node)
            assert (status, reason) == (2, "bad-usage") and why in message
    assert (await refused(site))[:2] == (1, "no-link")


async def test_a_range_of_registers(site):
    async with served({"TIC101": plant_with()}, "modbus") as port:
        site.write_text(MODBUS.format(port) + HALF_A_LOOP)
        words = (await browsed(site, "--address", 40007, "--count", 20))["registers"]
        text = (await bumpless("browse", site, "plc", "--register", "0x6", "--count", 2)).stdout
        status, reason, message = await refused(site, "--register", 65_530)
    high, low = words[:2]  # Of 1.2, which is 0x3F99999A.
    assert (high["register"], high["address"], high["uint16"]) == (6, 40007, 0x3F99)
    assert (low["uint16"], low["int16"]) == (0x999A, 0x999A - 0x10000)
    is_the_gain = {order: value == pytest.approx(1.2) for order, value in high["float32"].items()}
    assert is_the_gain == {"big": 1, "little": 0, "big-byte-swap": 0, "little-byte-swap": 0}
    assert [word["register"] for word in words if word["fault"]] == [24, 25]
    assert text.splitlines()[2].split()[:6] == ["6", "40007", "3F99", "16281", "16281", "1.2"]
    assert (status, reason) == (1, "bad-quality") and "65530 to 65535" in message


async def test_a_device_that_refuses_half_a_float(site, monkeypatch):
    ask = TcpTransport.ask

    async def in_pairs(self, device_id, request):
        is_whole = not (request.address % 2 or request.size % 2)
        return await ask(self, device_id, request) if is_whole else Reply(exception=2)

    monkeypatch.setattr(TcpTransport, "ask", in_pairs)
    async with served({"TIC101": plant_with()}, "modbus") as port:
        site.write_text(MODBUS.format(port))
        words = (await browsed(site, "--register", 5, "--count", 5))["registers"]
    assert [word["uint16"] for word in words] == [None, 0x3F99, 0x999A, 0x420C, 0]


async def test_a_panel_controller_behind_a_gateway(site):
    plants = {block: plant_with(block) for block in ("eurotherm-3200", "delta-dtb")}
    async with served(plants, "modbus") as port:
        site.write_text(MODBUS.format(port))
        second = "--device-id", 2, "--register"
        words = (await browsed(site, *second, "0x1000"))["registers"]  # Over its 8 in a read.
        bits = await browsed(site, *second, "0x810", "--table", "discrete", "--count", 1)
        assert (await refused(site, "--device-id", 9))[:2] == (1, "no-link")
    assert (words[1]["int16"], words[9]["int16"], words[9]["address"]) == (500, 833, 44106)
    assert bits["registers"] == [{"register": 2064, "address": 12065, "fault": None, "bit": 1}]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ([], "several connections. Name one of: plc, ua"),
        (["dcs"], "no connection named dcs"),
        (["plc", "--filter", "PV"], "--filter is for OPC UA"),
        (["ua", "--device-id", 0], "--device-id is for Modbus"),
        (["plc", "--register", "1000H"], "4096 or 0x1000"),
        (["plc", "--register", 65_536], "from 0 to 65535"),
        (["plc", "--address", 40_000], "not like 40001"),
        (["plc", "--address", 40_001, "--table", "input"], "names both"),
    ],
)
async def test_bad_usage(site, options, text):
    async with served({"TIC101": plant_with()}, "modbus") as port:
        site.write_text(MODBUS.format(port) + OPCUA.format(port))
        status, reason, message = await refused(site, *options)
    assert (status, reason) == (2, "bad-usage") and text in message


async def test_a_fault_in_the_connection_is_still_reported(site):
    site.write_text(MODBUS.format('"502"') + HALF_A_LOOP)
    status, reason, message = await refused(site)
    assert (status, reason) == (2, "bad-file") and "connections.plc.port" in message
    assert "TIC101" not in message


def test_printed_addresses_lead_back_to_their_registers():
    for table in ("holding", "input", "discrete"):
        for register in (0, 9_998, 9_999, 65_535):
            assert place_of(printed_address(table, register)) == (table, register)
    assert (printed_address("coil", 9_998), printed_address("coil", 9_999)) == (9_999, None)
