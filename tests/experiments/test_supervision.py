"""What the supervisor stops a test for, and what it lets pass."""

import asyncio
import math

import pytest

from agent.controller.block import Block
from agent.core.samples import Sample
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.supervision.limits import LimitWatch
from agent.supervision.output import OutputWatch
from hil_sim.record import By, Shown, Written
from tests.harness import heater, on_bench, tuned, with_fault

PHASES = ["Checking", "Step 1", "Moving", "Waiting", "Step 2"]


@pytest.mark.parametrize(
    ("kind", "keys", "reason"),
    [
        ("bad-pv", {}, "bad-quality"),
        ("frozen-pv", {}, "frozen-data"),
        ("link-slow", {"value": 1.5, "for_s": 20}, "late-data"),
        ("link-silent", {"for_s": 8}, "no-link"),
        ("link-down", {"for_s": 8}, "no-link"),
        ("restart", {"for_s": 8}, "no-link"),
        ("no-permissive", {"for_s": 0.3}, "no-permissive"),
        ("plant-gain", {"value": -1.0}, "wrong-direction"),
        ("output-clamp", {"range": (49.0, 51.0)}, "saturated"),
        ("override", {"value": 57.0}, "takeover"),
        ("takeover", {"tag": "manual_op", "value": 20.0}, "takeover"),
    ],
)
def test_stops_and_restores(tmp_path, kind, keys, reason):
    bench, result = with_fault(tmp_path, kind, "Waiting", **keys)
    assert (result.outcome, result.reason, result.settings) == ("aborted", reason, None)
    bench.assert_as_found()


@pytest.mark.slow_except("nan-Moving", "lost read-Step 2")
@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("spike", {"value": 30.0}),
        ("bad-pv", {"value": 70.0, "for_s": 0.24}),
        ("bad-pv", {"for_s": 0.24}),
        ("lost-read", {}),
        ("lost-reply", {}),
    ],
    ids=["spike", "past the limit", "nan", "lost read", "lost reply"],
)
def test_one_bad_sample_does_not_end_a_good_test(tmp_path, phase, kind, keys):
    bench, result = with_fault(tmp_path, kind, phase, **keys)
    assert bench.plc.faults_met and result.outcome == "proposed", result.message
    heater_model = Model((3.5,), (23.0, 1.0), 3.0)
    assert 1.4 < peak_sensitivity(heater_model, result.settings) < 1.9
    assert max(bench.runner.status.trace.pv) < 60
    bench.assert_as_found()


def test_one_spike_in_the_restore_does_not_withhold_the_settings(tmp_path):
    _, result = with_fault(tmp_path, "bad-pv", "Restoring", then_s=0, value=70.0, for_s=0.3)
    assert result.outcome == "proposed"


def test_the_result_says_what_was_left_out(tmp_path):
    _, result = with_fault(tmp_path, "spike", "Step 1", value=30.0)
    assert "Some samples were left out (noise spikes: 1)." in result.warnings


@pytest.mark.parametrize(("kind", "reason"), [("lost-read", "no-link"), ("spike", "too-noisy")])
def test_too_many_bad_samples_do_end_it(tmp_path, kind, reason):
    plant = heater(controller={"scan_s": 2.5}, limits={"max_duration_s": 9000})
    keys = {"value": 3.0} if kind == "spike" else {}
    bench, result = with_fault(tmp_path, kind, "Checking", plant, every_s=7.5, **keys)
    assert result.reason == reason
    bench.assert_as_found()


def test_a_stalled_agent_does_not_go_on_as_if_it_had_watched(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Step 2", then_s=1)
        asyncio.get_running_loop()._jumping_selector.now_s += 20
        return await task

    bench, result = on_bench(tmp_path, scenario)
    assert result.reason == "late-data" and "unwatched for 20 s" in result.message
    bench.assert_as_found()


def test_a_pv_without_noise_that_freezes_is_found_at_the_next_step(tmp_path):
    bench, result = with_fault(tmp_path, "frozen-pv", "Waiting", heater(sensor={"noise": 0.0}))
    assert result.reason == "frozen-data" and result.test.elapsed_s < 150
    bench.assert_as_found()


@pytest.mark.slow_except("40.0")
@pytest.mark.parametrize("load", [40.0, -40.0, 25.0])
def test_stops_before_pv_gets_to_its_limit(tmp_path, load):
    bench, result = with_fault(tmp_path, "load", "Moving", value=load)
    restored = next(scan for scan in bench.plc.scans if scan.time_s > 20 and scan.integral)
    assert result.reason == "pv-limit" and "about to pass" in result.message
    assert 35 < restored.pv < 65
    bench.assert_as_found()


@pytest.mark.parametrize("lowest", [37.0, 34.0])
def test_a_slow_fall_is_stopped_unless_it_levels_off_well_inside_the_limit(lowest):
    loop = heater().loop()
    watch, stopped_at = LimitWatch(loop), []
    for index in range(300):
        pv = lowest + (50 - lowest) * (1 + math.cos(math.pi * min(index / 160, 1))) / 2
        if any(watch.problems(Sample(index * loop.sample_time_s, {"pv": pv, "op": 50.0}, {}))):
            stopped_at.append(pv)
    assert bool(stopped_at) == (lowest < 35) and all(pv > 35 for pv in stopped_at[:1])


@pytest.mark.slow
def test_stops_before_the_output_gets_to_its_limit(tmp_path):
    plant = heater(limits={"op": [30, 70], "pv": [5, 95]})
    bench, result = with_fault(tmp_path, "load", "Waiting", plant, value=30.0)
    assert result.reason == "op-limit" and "about to pass" in result.message
    assert all(30 < scan.op < 70 for scan in bench.plc.scans)


@pytest.mark.parametrize("phase", PHASES[1:])
def test_a_jump_past_a_limit_is_stopped_one_sample_later(tmp_path, phase):
    bench, result = with_fault(tmp_path, "bad-pv", phase, value=66.0)
    traffic = bench.plc.traffic
    read_s = next(e.time_s for e in traffic if isinstance(e, Shown) and e.values["pv"] > 65)
    writes = [e for e in traffic if isinstance(e, Written) and e.by is By.CLIENT]
    after = [write.time_s - read_s for write in writes if write.time_s > read_s]
    assert result.reason == "pv-limit" and "PV 66 passed its limit of 65" in result.message
    assert after == pytest.approx([0.25] * len(after)) and after


def test_a_read_back_that_hangs_does_not_pause_the_supervisor(tmp_path):
    async def scenario(bench):
        bench.inject("ignored-write", after_write=1)
        bench.inject("bad-pv", after_write=2, at_s=1.0, value=66.0)
        return await bench.tune()

    bench, result = on_bench(tmp_path, scenario)
    jumped_s = bench.plc.faults_met[-1][0]
    assert result.reason == "pv-limit"
    assert max(scan.time_s for scan in bench.plc.scans if not scan.integral) < jumped_s + 0.75


@pytest.mark.slow
def test_an_oscillation_is_stopped_well_inside_the_limits(tmp_path):
    bench, result = with_fault(
        tmp_path, "plant-gain", "Waiting for the loop", method="kappa", value=4.2
    )
    assert result.reason == "growing-oscillation"
    assert all(37 < scan.pv < 63 for scan in bench.plc.scans)
    bench.assert_as_found()


@pytest.mark.parametrize(("pv", "reasons"), [(47.0, []), (50.0, ["takeover"])])
def test_across_a_gap_the_output_may_jump_only_as_far_as_pv_explains(pv, reasons):
    def sample(time_s, pv, op):
        p_only = {"sp": 50.0, "gain": 2.0, "integral": 0.0, "derivative": 0.0, "mode": 1.0}
        return Sample(time_s, p_only | {"pv": pv, "op": op}, {})

    watch = OutputWatch(Block("TIC101", heater().loop(), None, "memory"), sample(0.0, 50.0, 50.0))
    for tick in range(1, 9):
        assert not list(watch.problems(sample(0.25 * tick, 50.0, 50.0 + 0.01 * tick)))
    assert [stop.reason for stop in watch.problems(sample(5.0, pv, 56.0))] == reasons


@pytest.mark.slow_except("1")
@pytest.mark.parametrize("lag_scans", [0, 1])
def test_a_manual_value_that_follows_the_output_is_no_takeover(tmp_path, lag_scans):
    def scenario(bench):
        def follow(_):
            return bench.plc.scans[-1 - lag_scans].op if len(bench.plc.scans) > 1 else 50.0

        bench.plc.rules_on_scan.append(("manual_op", follow))
        return bench.tune()

    bench, result = on_bench(tmp_path, scenario)
    assert result.outcome == "proposed" and not math.isclose(bench.plc.block.manual_op, 50)


def test_a_loop_without_a_permissive_tag_needs_none(tmp_path):
    tags = heater().loop().tags.model_copy(update={"permissive": None})
    _, result = tuned(tmp_path, heater(faults=[{"kind": "no-permissive"}]), loop={"tags": tags})
    assert result.outcome == "proposed"
