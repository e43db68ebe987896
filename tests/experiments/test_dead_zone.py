"""PID_Compact V3 loads a saved dead zone with the settings. V2 has no such member."""

import asyncio
import math

import pytest

from agent.controller.block import Block
from agent.site.loader import SiteFile
from agent.site.profile_files import profile_named
from agent.site.toml_file import FileError
from drivers.opcua.driver import OpcUaDriver
from hil_sim.blocks import wires_of
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import Plc
from hil_sim.servers.modbus import Image
from hil_sim.servers.opcua import node_ids
from hil_sim.servers.serve import serve
from tests.harness import heater, on_bench

PROFILE = "siemens-pid-compact"
PLANT = heater(controller={"block": PROFILE})
PAIR = ("dead_zone", "staged_dead_zone")
SITE = f"""
[connections.plc]
protocol = "opcua"
endpoint = "opc.tcp://127.0.0.1:4840"
[loops.TIC101]
connection = "plc"
profile = "{PROFILE}"
action = "reverse"
sample_time_s = 0.5
pv_range = [0, 100]
op_range = [0, 100]
limits = {{ pv = [35, 65], op = [0, 100], max_step = 5, max_duration_s = 1800 }}
"""


def without(bench, *tags):
    """Makes the PLC answer that it has no such tags."""
    read = bench.wire.read

    async def read_the_rest(asked):
        if missing := set(asked).intersection(tags):
            raise KeyError(missing)
        return await read(asked)

    bench.wire.read = read_the_rest


def written(bench):
    return {tag for tag, _ in bench.wire.writes}


def test_a_stale_dead_zone_is_not_loaded_and_a_chosen_one_is_kept(tmp_path):
    async def scenario(bench):
        bench.plc.write("staged_dead_zone", 4.0)
        proposal = await bench.tune("auto")
        assert bench.plc.read(["dead_zone"]) == [0]
        assert (await bench.runner.apply(proposal.run)).outcome == "applied"
        bench.plc.write("dead_zone", 0.25)
        await bench.runner.rollback()

    bench, _ = on_bench(tmp_path, scenario, PLANT)
    bench.assert_as_found()
    assert bench.plc.read(PAIR) == [0.25, 0.25]
    assert "dead_zone" not in written(bench)


def test_a_dead_zone_refuses_a_test(tmp_path):
    async def scenario(bench):
        bench.plc.write("dead_zone", 1.0)
        return await bench.tune("auto")

    bench, result = on_bench(tmp_path, scenario, PLANT)
    assert (result.reason, bench.wire.writes) == ("wrong-profile", [])
    assert "Set DeadZone to 0" in result.message


@pytest.mark.parametrize("is_named", [True, False], ids=["not in the PLC", "not in the site file"])
def test_a_block_without_the_member_is_tuned(tmp_path, is_named):
    async def scenario(bench):
        without(bench, *PAIR)
        return await bench.tune("auto")

    tags = {tag: tag for tag in wires_of(PLANT) if is_named or tag not in PAIR}
    bench, result = on_bench(tmp_path, scenario, PLANT, loop={"tags": PLANT.loop(tags).tags})
    assert result.outcome == "proposed", result.message
    assert "load_staged" in written(bench) and written(bench).isdisjoint(PAIR)
    bench.assert_as_found()


@pytest.mark.parametrize("tag", PAIR)
@pytest.mark.parametrize("is_missing", [True, False], ids=["half is missing", "both are bad"])
def test_a_v3_whose_dead_zone_cannot_be_read_is_refused(tmp_path, tag, is_missing):
    async def scenario(bench):
        if is_missing:
            without(bench, tag)
        else:
            bench.wire.overrides |= dict.fromkeys(PAIR, math.nan)
        return await bench.tune("auto")

    bench, result = on_bench(tmp_path, scenario, PLANT)
    assert (result.reason, bench.wire.writes) == ("bad-quality", [])
    assert "dead_zone tag" in result.message


@pytest.mark.slow
async def test_a_v2_reads_without_a_fault_over_opc_ua():
    loop = PLANT.loop(node_ids("TIC101", wires_of(PLANT)) | node_ids("Nowhere", PAIR))
    plc = Plc(PLANT, asyncio.get_running_loop().time)
    async with serve({"TIC101": faulty_link(plc)}, "opcua") as port:
        driver = OpcUaDriver(f"opc.tcp://127.0.0.1:{port}", timeout_s=20)
        try:
            sample = await Block("TIC101", loop, driver, "plc").read()
        finally:
            await driver.close()
    assert math.isnan(sample.raw["dead_zone"])
    assert (sample.faults, sample["dead_zone"]) == ({}, 0)


def test_a_prefix_brings_the_pair_and_a_list_of_tags_may_leave_it_out(tmp_path):
    site = tmp_path / "site.toml"
    site.write_text(SITE + "node_prefix = 'ns=3;s=\"T\".'")
    tags = SiteFile.load(site).loop("TIC101").tags.named()
    assert tags["dead_zone"] == 'ns=3;s="T"."Retain"."CtrlParams"."DeadZone"'
    assert tags["staged_dead_zone"] == 'ns=3;s="T"."CtrlParamsBackUp"."DeadZone"'
    v2 = tags.keys() - PAIR
    site.write_text(SITE + "\n".join(f'tags.{tag} = "ns=3;s={tag}"' for tag in v2))
    assert SiteFile.load(site).loop("TIC101").tags.named().keys() == v2


@pytest.mark.parametrize("tag", ["gain", "unheard_of"])
def test_only_a_copied_tag_that_is_no_setting_can_be_optional(tmp_path, tag):
    (path := tmp_path / "own.toml").write_text(
        f'extends = "{PROFILE}"\nstaging.optional = ["{tag}"]'
    )
    with pytest.raises(FileError, match="Remove it from optional"):
        profile_named(str(path))


def test_the_simulated_block_loads_a_dead_zone_that_hides_an_error():
    now_s = 0.0
    plc = Plc(PLANT.model_copy(update={"sensor": type(PLANT.sensor)()}), lambda: now_s)
    for tag, value in {"staged_dead_zone": 2.0, "load_staged": 1.0, "sp": 51.5}.items():
        plc.write(tag, value)
    now_s = 60.0
    assert plc.read(["dead_zone", "op"]) == [2.0, pytest.approx(50)]
    plc.write("sp", 53.0)
    now_s = 900.0
    assert plc.read(["pv"]) == [pytest.approx(52, abs=1.01)]


def test_the_simulated_registers_of_v2_stay_where_they_were():
    registers = Image(wires_of(PLANT)).registers
    assert (registers["staged_gain"], registers["permissive"], registers["dead_zone"]) == (
        22,
        41,
        42,
    )
