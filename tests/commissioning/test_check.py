"""Tests each hint of `check`, with and without its fault, on real servers."""

import itertools
import json
import re

import pytest

from agent.cli.check import show
from agent.commissioning.check import inspect
from agent.commissioning.timing import updates_in
from agent.runtime.connections import open_link
from agent.simulation.loopback import site_entries
from hil_sim.blocks import BLOCKS, PANELS, wires_of
from hil_sim.servers.modbus import WORDS_PER_LOOP
from hil_sim.servers.opcua import node_ids
from tests.cli.processes import ROOT
from tests.commissioning.stand import SCAN_S, bumpless, plant_with, registers, served

PLCS = {block: plant_with(block) for block in BLOCKS if block not in PANELS}
GENERIC = {"TIC101": plant_with()}


async def checked(protocol, port, loops, **keys):
    """The JSON of each loop, by its name."""
    connection = site_entries(protocol, port)[0].model_copy(update={"timeout_s": 20, **keys})
    async with open_link(connection) as link:
        findings = await inspect(loops, {"plc": link})
    assert [found.block.name for found in findings] == list(loops)
    for found in findings:
        show(found)
    return {found.block.name: json.loads(json.dumps(found.as_json())) for found in findings}


def hints_of(loop):
    """But for those on timing, which a busy machine can earn."""
    return [hint for hint in loop["hints"] if not hint["kind"].startswith("slow")]


def plc_loops(shift=0):
    return {
        block: plant.loop(registers(plant, number, shift))
        for number, (block, plant) in enumerate(PLCS.items())
        if number * WORDS_PER_LOOP + shift >= 0
    }


def panel_loops(plants):
    return {
        name: plant.loop().model_copy(update={"device_id": device_id})
        for device_id, (name, plant) in enumerate(plants.items(), start=1)
    }


def assert_right(loops):
    for name, loop in loops.items():
        assert (hints_of(loop), loop["mode"]) == ([], "auto"), name
        assert [each for each in loop["problems"] if each["reason"] != "not-steady"] == [], name
        settings = loop["settings"]["kc"], loop["settings"]["ti_s"]
        assert settings == pytest.approx((1.2, 35), rel=0.01), name


async def test_right_files_get_no_hint_on_modbus():
    async with served(PLCS, "modbus") as port:
        assert_right(await checked("modbus", port, plc_loops()))


@pytest.mark.slow
async def test_right_files_get_no_hint_on_opcua_and_a_read_only_tag_gets_one():
    loops = {name: plant.loop(node_ids(name, wires_of(plant))) for name, plant in PLCS.items()}
    plant, nodes = PLCS["generic-ideal"], node_ids("generic-ideal")
    read_only = "ns=2;s=generic-series.PV"
    wrong = {tag: plant.loop(nodes | {tag: read_only}) for tag in ("sp", "manual_op")}
    async with served(PLCS, "opcua") as port:
        found = await checked("opcua", port, loops | wrong)
    assert_right({name: found[name] for name in loops})
    assert set(found["generic-ideal"]["writable"].values()) == {True}
    for tag in wrong:
        (hint,) = hints_of(found[tag])
        assert (hint["kind"], hint["tags"]) == ("not-writable", [tag])
        assert read_only in hint["message"] and found[tag]["writable"][tag] is False
    reasons = {tag: [each["reason"] for each in found[tag]["problems"]] for tag in wrong}
    assert "write-failed" in reasons["sp"] and "write-failed" not in reasons["manual_op"]


async def test_what_should_be_known_before_a_test_is_a_warning():
    plants = {"plain": plant_with(), "filtered": plant_with(), "p-only": plant_with(ti_s=0.0)}
    loops = {name: plants[name].loop(registers(plants[name], n)) for n, name in enumerate(plants)}
    loops["filtered"] = loops["filtered"].model_copy(update={"setpoint_filter": True})
    async with served(plants, "modbus") as port:
        found = await checked("modbus", port, loops)
    plain, (filtered,), (p_only,) = (loop["warnings"] for loop in found.values())
    assert not plain and "PUTS THE LOOP IN MANUAL" in filtered and "no integral action" in p_only


async def test_panel_controllers_show_raw_and_converted_values():
    plants = {block: plant_with(block) for block in PANELS}
    async with served(plants, "modbus") as port:
        found = await checked("modbus", port, panel_loops(plants))
    assert_right(found)
    delta = found["delta-dtb"]
    assert (delta["raw"]["gain"], delta["tags"]["gain"]) == (833, 83.3)
    assert (delta["raw"]["mode"], delta["raw"]["sp"], delta["tags"]["sp"]) == (0, 500, 50)
    assert set(delta["writable"].values()) == {None}


@pytest.mark.slow_except("blocks0-None")
@pytest.mark.parametrize("value", [None, -9999.0, 32767.0])
@pytest.mark.parametrize("blocks", [PANELS, ["generic-ideal", "siemens-pid-compact"]])
async def test_a_broken_sensor_is_not_taken_for_a_wrong_file(blocks, value):
    fault = {"kind": "bad-pv"} | ({"value": value} if value else {})
    plants = {block: plant_with(block, faults=[fault]) for block in blocks}
    plcs = (plant.loop(registers(plant, n)) for n, plant in enumerate(plants.values()))
    loops = panel_loops(plants) if blocks is PANELS else dict(zip(plants, plcs, strict=True))
    async with served(plants, "modbus") as port:
        found = await checked("modbus", port, loops)
    for loop in found.values():
        assert (loop["ready"], loop["tags"]["pv"], hints_of(loop)) == (False, None, [])


@pytest.mark.slow
@pytest.mark.parametrize("order", ["little", "big-byte-swap", "little-byte-swap"])
async def test_a_wrong_word_order(order):
    async with served(PLCS, "modbus") as port:
        found = await checked("modbus", port, plc_loops(), word_order=order)
    for name, loop in found.items():
        hint = hints_of(loop)[0]
        assert hint["kind"] == "word-order" and "gain" in hint["tags"], name
        assert 'word_order = "big" on the connection' in hint["message"], name
        assert "sp = 50," in hint["message"] and not loop["ready"], name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "order", "remedy"),
    [
        (1, "big", "off by one. Lower each by 1"),
        (-1, "big", "off by one. Raise each by 1"),
        (1, "big-byte-swap", 'Lower each by 1.*Set word_order = "big"'),
        (40_001, "big", "Write address in place of register"),
    ],
)
async def test_wrong_addresses(shift, order, remedy):
    async with served(PLCS, "modbus") as port:
        found = await checked("modbus", port, plc_loops(shift), word_order=order)
    for name, loop in found.items():
        hint = hints_of(loop)[0]
        assert hint["kind"] == "address" and re.search(remedy, hint["message"]), name


async def test_mistakes_in_single_tags():
    plant = plant_with(derivative_filter=10.0)
    right = registers(plant)
    without = {tag: at for tag, at in right.items() if tag != "manual_op"}
    loops = {
        "order": plant.loop(right | {"gain": right["gain"] | {"word_order": "little"}}),
        "shift": plant.loop(without | {"sp": {"register": 11, "type": "float32"}}),
        "printed": plant.loop(right | {"mode": {"register": 40_015, "type": "uint16"}}),
    }
    async with served({"TIC101": plant}, "modbus") as port:
        found = await checked("modbus", port, loops)
    (order,), (printed,) = hints_of(found["order"]), hints_of(found["printed"])
    assert (order["tags"], printed["tags"]) == (["gain"], ["mode"])
    assert 'Set word_order = "big" in that tag. That gives gain = 1.2.' in order["message"]
    assert "Write address in place of register" in printed["message"]
    # The words 0000 4248 0000 hold 50 either way, so both are offered.
    swapped, shifted = (hint["message"] for hint in hints_of(found["shift"]))
    assert '"little" in that tag' in swapped
    assert "Raise it by 1" in shifted and "sp = 50 at register 12" in shifted


@pytest.mark.slow
async def test_a_panels_own_map_off_by_one():
    plant = plant_with("eurotherm-3200")
    loop = plant.loop()
    moved = {
        tag: at.model_copy(update={"wire_address": at.wire_address + 1})
        for tag, at in loop.tags.named().items()
    }
    async with served({"TIC101": plant}, "modbus") as port:
        found = await checked("modbus", port, {"TIC101": plant.loop(moved)})
    (hint,) = hints_of(found["TIC101"])
    assert "Lower each by 1" in hint["message"] and "gain = 83.3" in hint["message"]


@pytest.mark.slow
async def test_a_pv_that_is_much_slower_than_the_samples():
    plants = {"slow": plant_with(scan_s=0.8), "right": plant_with(scan_s=0.4)}
    slow, right = (plant.loop(registers(plant, n)) for n, plant in enumerate(plants.values()))
    loops = {"slow": slow.model_copy(update={"sample_time_s": 0.1}), "right": right}
    async with served(plants, "modbus") as port:
        found = await checked("modbus", port, loops)
    assert "slow-pv" in [hint["kind"] for hint in found["slow"]["hints"]]
    assert found["slow"]["pv_updates"]["period_s"] == pytest.approx(0.8, rel=0.4)
    assert found["right"]["hints"] == []


@pytest.mark.slow
async def test_a_link_that_is_slower_than_the_samples():
    plant = plant_with(scan_s=0.6, faults=[{"kind": "link-slow", "value": 0.06}])
    loop = plant.loop(registers(plant))
    loops = {"fast": loop.model_copy(update={"sample_time_s": SCAN_S}), "right": loop}
    async with served({"TIC101": plant}, "modbus") as port:
        found = await checked("modbus", port, loops)
    assert "slow-link" in [hint["kind"] for hint in found["fast"]["hints"]]
    assert found["right"]["hints"] == [] and found["right"]["latency"]["least_s"] > 0.05


@pytest.mark.parametrize(
    ("values", "period_s", "is_upper_bound"),
    [
        ([50.0] * 40, None, False),
        ([50.0] * 20 + [50.1] * 20, None, False),
        ([50 + n * n / 100 for n in range(40)], 0.1, True),
        ([50 + 0.1 * (n // 10) for n in range(40)], 1.0, True),  # A ramp, in single counts.
        ([pv for pv in (50, 50.3, 50.2, 50.2, 49.9, 50.1, 50.0) for _ in range(5)], 0.5, False),
    ],
)
def test_the_update_rate(values, period_s, is_upper_bound):
    updates = updates_in(list(zip(itertools.count(0, 0.1), values)))
    assert (updates.period_s, updates.is_upper_bound) == (pytest.approx(period_s), is_upper_bound)


async def test_the_command_as_text_and_json_and_without_a_link(tmp_path):
    site = tmp_path / "site.toml"
    async with served(GENERIC, "modbus") as port:
        text = (ROOT / "config" / "site-modbus.toml").read_text().replace("= 5020", f"= {port}")
        site.write_text(text.replace('word_order = "big"', 'word_order = "little"'))
        run = await bumpless("check", site)
    assert run.exit_code == 1 and "Hint: the word order seems wrong" in run.stdout
    assert re.search(r"^mode +1 +auto +register 14", run.stdout, re.MULTILINE)
    assert "A reading takes" in run.stdout

    run = await bumpless("check", site, "--json")
    (loop,) = json.loads(run.stdout)["loops"]
    assert (run.exit_code, loop["problems"][0]["reason"], loop["hints"]) == (1, "no-link", [])
    unknown = ("tags", "raw", "writable", "mode", "settings", "latency", "pv_updates", "noise")
    assert [loop[field] for field in unknown] == [None] * len(unknown)
