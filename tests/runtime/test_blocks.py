"""Runs the methods on each vendor's block, and checks what is special to some of them."""

import asyncio
import functools

import pytest

from agent.bench.block_runs import on_block, run_on_block
from agent.bench.cases import Case
from agent.bench.profiles import difference
from agent.core.request import Method
from agent.tuning.predictions import with_predictions
from hil_sim.blocks.base import AUTO, CASCADE
from hil_sim.spec import BLOCK_NAMES
from tests.harness import heater, on_bench, true_ms, tuned_by

OVEN = {
    "plant": {"num": [2.0], "den": [900.0, 100.0, 1.0], "delay_s": 12.0},
    "controller": {"scan_s": 1.0, "kc": 0.5, "ti_s": 150.0, "td_s": 2.0},
    "limits": {"max_duration_s": 7200},
    "sensor": {"noise": 0.03},
}


def on(block, **keys):
    return heater(controller={"block": block, **keys})


@functools.cache
def oven_run(block, method):
    return run_on_block((on_block(Case("oven", heater(**OVEN), 0, 0), block), Method(method), None))


def largest_bump(bench):
    return max((bump.size for bump in bench.plc.bumps), default=0.0)


def state(bench):
    bench.plc.catch_up()
    return (*bench.plc.settings(), bench.plc.block.sp, bench.plc.block.mode)


@pytest.mark.slow_except("siemens-pid-compact-overshoot")
@pytest.mark.parametrize("method", ["overshoot", "relay", "auto"])
@pytest.mark.parametrize("block", BLOCK_NAMES[1:])
def test_each_block_gets_the_generic_blocks_settings(block, method):
    run = oven_run(block, method)
    assert run.is_as_found
    assert run.largest_bump < 0.5
    if (block, method) == ("omron-e5cc", "overshoot"):
        assert (run.result.outcome, run.result.reason) == ("refused", "ruled-out")
        assert "35% of a setpoint step" in run.result.message
        return
    assert run.result.outcome == "proposed", run.result.message
    assert run.result.test.confirmed_profile
    assert difference(run.result, oven_run("generic-ideal", method).result) <= 0.1


@pytest.mark.slow_except("generic-parallel")
@pytest.mark.parametrize("block", BLOCK_NAMES[1:])
def test_pid_settings_take_effect_and_roll_back(tmp_path, block):
    async def scenario(bench):
        found = state(bench)
        proposal = await bench.tune("relay", controller="pid")
        applied = await bench.runner.apply(proposal.run, allow_high_ms=True)
        assert applied.outcome == "applied", applied.message
        native, settings = proposal.native, proposal.settings
        assert settings.td_s > 0
        in_effect = bench.plc.settings()
        if "series" in block:  # The simulator leaves the filter out of its ideal form.
            assert in_effect.kc / in_effect.ti_s == pytest.approx(settings.kc / settings.ti_s)
        else:
            assert in_effect == pytest.approx((settings.kc, settings.ti_s, settings.td_s)), native
        assert (await bench.runner.rollback()).outcome == "rolled-back"
        await bench.after_a_scan()
        assert state(bench) == pytest.approx(found)

    plant = heater(**OVEN | {"controller": OVEN["controller"] | {"block": block}})
    bench, _ = on_bench(tmp_path, scenario, plant)
    assert largest_bump(bench) < 0.5


def test_the_margins_are_those_of_the_rounded_settings(tmp_path):
    plant = heater(
        plant={"num": [1.0], "den": [3.0, 1.0], "delay_s": 1.5},
        controller={"block": "delta-dtb", "scan_s": 0.1, "ti_s": 5.0},
    )
    bench, result = tuned_by(tmp_path, plant, "step")
    assert result.proposal.resolution == {"gain": 0.1, "integral": 1, "derivative": 1}
    assert result.settings.ti_s == result.native["integral"] == round(result.settings.ti_s)
    assert result.settings.kc == pytest.approx(100 / result.native["gain"])
    assert result.predicted == with_predictions(result, bench.loop).predicted
    assert result.predicted.new.ms == pytest.approx(true_ms(plant, result.settings), rel=0.05)
    assert result.predicted.new.ms < 1.7


@pytest.mark.slow_except("rockwell-pide-dependent")
@pytest.mark.parametrize("block", ["rockwell-pide-dependent", "emerson-deltav"])
def test_cascade_is_refused_unless_the_site_file_allows_it(tmp_path, block):
    plant, forbidden = on(block, mode="cascade"), {"leave_cascade": False}
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("auto"), plant, loop=forbidden)
    assert (result.outcome, result.reason, bench.wire.writes) == ("refused", "not-in-auto", [])
    assert "leave_cascade = true" in result.message

    async def scenario(bench):
        task = await bench.tune_until("Step", method="auto")
        assert bench.plc.block.mode == AUTO
        proposal = await task
        return proposal, await bench.runner.apply(proposal.run)

    bench, (proposal, applied) = on_bench(tmp_path, scenario, plant)
    assert (proposal.outcome, applied.outcome) == ("proposed", "applied"), applied.message
    assert bench.plc.block.mode == CASCADE
    assert largest_bump(bench) < 0.5


@pytest.mark.slow_except("emerson-deltav-relay")
@pytest.mark.parametrize("method", ["auto", "relay"])
@pytest.mark.parametrize(
    "block", ["rockwell-pid-dependent", "rockwell-pide-dependent", "emerson-deltav"]
)
def test_a_setpoint_that_tracks_in_manual_is_put_back(tmp_path, block, method):
    bench, result = tuned_by(tmp_path, on(block, sp_tracks=True), method)
    assert result.outcome == "proposed", result.message
    assert state(bench) == pytest.approx((0.3, 60.0, 0.0, 50.0, AUTO))
    assert "someone else" not in result.message


def test_where_p_acts_on_pv_auto_takes_the_step_test(tmp_path):
    plant = on("rockwell-pide-dependent", p_on="pv")
    _, result = tuned_by(tmp_path, plant, "auto")
    assert (result.outcome, result.method) == ("proposed", "step")
    assert true_ms(plant, result.settings) < 1.7
    bench, result = tuned_by(tmp_path, plant, "overshoot")
    assert (result.reason, bench.wire.writes) == ("ruled-out", [])


@pytest.mark.slow
def test_a_setpoint_filter_that_is_declared_leads_to_the_step_test(tmp_path):
    async def scenario(bench):
        proposal = await bench.tune("auto")
        return proposal, await bench.runner.apply(proposal.run, verify=True)

    plant, declared = on("generic-ideal", sp_filter_s=10.0), {"setpoint_filter": True}
    _, (proposal, applied) = on_bench(tmp_path, scenario, plant, loop=declared)
    assert (proposal.method, applied.outcome) == ("step", "applied"), applied.message


def test_the_write_budget_ends_a_test_and_never_its_restore(tmp_path):
    plant = on("eurotherm-3200")
    spec = plant.loop().profile
    thrifty = spec.model_copy(
        update={"eeprom": spec.eeprom.model_copy(update={"writes_per_run": 8})}
    )
    bench, result = on_bench(tmp_path, lambda bench: bench.tune(), plant, loop={"profile": thrifty})
    assert (result.outcome, result.reason) == ("aborted", "write-budget")
    assert state(bench) == pytest.approx((100 / 333.3, 60.0, 0.0, 50.0, AUTO))
    assert 8 < bench.plc.eeprom_writes < 20


@pytest.mark.parametrize(
    ("block", "words"),
    [("delta-dtb", "0x8003: the sensor is disconnected"), ("omron-e5cc", "pv_fault")],
)
def test_an_error_code_is_no_pv(tmp_path, block, words):
    async def scenario(bench):
        bench.inject("bad-pv", for_s=600.0)
        await asyncio.sleep(1)
        return await bench.tune("auto")

    bench, result = on_bench(tmp_path, scenario, on(block))
    assert (result.reason, bench.wire.writes) == ("bad-quality", [])
    assert words in result.message


@pytest.mark.parametrize(
    ("block", "tag", "value", "words"),
    [
        ("delta-dtb", "write_enable", 0, "Switch CoSH on"),
        ("rockwell-pid-dependent", "equation", 0, "rockwell-pid-independent"),
        ("rockwell-pide-dependent", "program_control", 1, "Program control"),
        ("siemens-pid-compact", "manual_enable", 1, "ManualEnable"),
    ],
)
def test_a_block_that_is_set_up_otherwise_is_refused(tmp_path, block, tag, value, words):
    async def scenario(bench):
        bench.plc.write(tag, value)
        return await bench.tune("auto")

    bench, result = on_bench(tmp_path, scenario, on(block))
    assert (result.reason, bench.wire.writes) == ("wrong-profile", [])
    assert words in result.message


@pytest.mark.parametrize("block", ["generic-ideal", "siemens-pid-compact"])
def test_a_check_step_leaves_headroom_for_the_derivatives_kick(tmp_path, block):
    async def scenario(bench):
        proposal = await bench.tune("relay", controller="pid")
        return await bench.runner.apply(proposal.run, verify=True, allow_high_ms=True)

    controller = OVEN["controller"] | {"block": block, "derivative_on": "error"}
    plant = heater(**OVEN | {"controller": controller, "limits": OVEN["limits"] | {"op": [25, 75]}})
    _, applied = on_bench(tmp_path, scenario, plant)
    assert applied.outcome == "applied", applied.message
    assert abs(applied.verification.step) < 3


def test_a_check_step_that_is_stopped_goes_on_from_the_steady_state_output(tmp_path):
    async def scenario(bench):
        proposal = await bench.tune("auto")
        task = asyncio.ensure_future(bench.runner.apply(proposal.run, verify=True))
        await bench.until("Check step", task)
        await asyncio.sleep(2)
        assert abs(bench.plc.read(["op"])[0] - 50) > 3
        bench.runner.abort()
        return await task

    bench, result = on_bench(tmp_path, scenario, on("codesys-pid"))
    assert result.outcome == "aborted"
    assert bench.plc.scans[-1].op == pytest.approx(50, abs=1)


@pytest.mark.slow
def test_an_iec_block_whose_manual_value_is_an_integer_register(tmp_path):
    plant = heater(
        controller={"block": "iec-61131"},
        faults=[{"kind": "rounding", "tag": "manual_op", "value": 0.1}],
    )
    bench, result = tuned_by(tmp_path, plant, "auto")
    assert result.outcome == "proposed", result.message
    assert state(bench) == pytest.approx((0.3, 60.0, 0.0, 50.0, AUTO))
