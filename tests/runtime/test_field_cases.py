"""Replays ways in which auto-tuners have failed in plants. test_relay_run.py has a relay's."""

import asyncio
import itertools
import math
from dataclasses import replace

import pytest

from agent.bench.cases import Case
from agent.bench.overshoot import score
from agent.core.remedies import SiteKey
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.runtime.jobs import apply
from tests.harness import heater, on_bench, true_ms, tuned, with_fault

ONE_MINUTE_PERIOD = {
    "plant": {"num": [2.0], "den": [100.0, 1.0], "delay_s": 16.0},
    "controller": {"scan_s": 0.5, "kc": 0.8, "ti_s": 120.0},
    "limits": {"max_duration_s": 5000},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "every_s", "may_refuse"),
    [(15.0, 97.0, False), (-15.0, 61.0, False), (15.0, 23.0, True), (-15.0, 7.0, True)],
)
def test_1_spikes_of_three_times_the_step(size, every_s, may_refuse):
    fault = {"kind": "spike", "value": size, "at_s": 11.0, "every_s": every_s}
    scored = score(Case("spikes", heater(faults=[fault], **ONE_MINUTE_PERIOD), 60, seed=1))
    names_the_noise = scored.result.reason == "too-noisy" and "spikes" in scored.result.message
    assert scored.error < 0.15 or (may_refuse and names_the_noise), scored.result.message


def at_rest_with_the_output_at(op, state_dir, **tables):
    async def scenario(bench):
        await asyncio.sleep(3000)
        assert bench.plc.read(["op"])[0] == pytest.approx(op, abs=3.1)
        bench.plc.scans.clear()
        return await bench.tune()

    plant = heater(load={"size": 50.0 - op}, **tables)
    return on_bench(state_dir, scenario, plant)


@pytest.mark.slow
def test_2_an_output_at_92_percent_steps_down_and_is_never_clipped(tmp_path):
    _, in_the_middle = tuned(tmp_path / "middle")
    bench, result = at_rest_with_the_output_at(92, tmp_path)
    assert next(value for tag, value in bench.wire.writes if tag == "sp") < 50
    assert max(scan.op for scan in bench.plc.scans) < 100
    assert result.native == pytest.approx(in_the_middle.native, rel=0.15)
    bench.assert_as_found()


def test_2_a_limit_in_the_block_that_the_site_file_does_not_know(tmp_path):
    clamp = {"kind": "output-clamp", "range": (0.0, 95.0)}
    bench, result = at_rest_with_the_output_at(92, tmp_path, faults=[clamp])
    assert (result.reason, result.settings) == ("saturated", None)
    assert "stays at 95" in result.message
    bench.assert_as_found()


@pytest.mark.slow
def test_5_a_cooling_loop_is_tuned_as_well_as_a_heating_loop():
    heating, cooling = (
        score(Case("", heater(plant={"num": [gain]}), 16, seed=1)) for gain in (3.5, -3.5)
    )
    assert cooling.error < 0.1 and cooling.ms == pytest.approx(heating.ms, abs=0.1)
    assert cooling.result.native == pytest.approx(heating.result.native, rel=0.1)


@pytest.mark.parametrize(
    ("gain", "stated", "true"), [(3.5, "direct", "reverse"), (-3.5, "reverse", "direct")]
)
def test_6_the_wrong_action_is_found_from_the_first_output_move(tmp_path, gain, stated, true):
    bench, result = tuned(tmp_path, heater(plant={"num": [gain]}), loop={"action": stated})
    assert result.reason == "wrong-action" and f"Set {SiteKey('action', true)}" in result.message
    assert sum(scan.sp != 50 for scan in bench.plc.scans) <= 3
    bench.assert_as_found()


# The only method is PI, so here it is the integral time that wants 5000.
SLOW_OVEN = {
    "plant": {"num": [3.5], "den": [5200.0, 1.0], "delay_s": 680.0},
    "controller": {"scan_s": 50.0, "kc": 0.3, "ti_s": 3000.0},
    "faults": [{"kind": "clamp", "tag": "integral", "range": (0.0, 3276.0)}],
}


def tuned_and_applied(state_dir, plant):
    async def scenario(bench):
        proposal = await bench.tune()
        return proposal, await bench.runner.apply(proposal.run)

    bench, (proposal, applied) = on_bench(state_dir, scenario, plant)
    return bench, proposal, applied


def test_7_settings_are_designed_within_the_stated_range(tmp_path):
    limits = {"max_duration_s": 2e5, "integral": [1, 3276]}
    bench, proposal, applied = tuned_and_applied(tmp_path, heater(limits=limits, **SLOW_OVEN))
    assert applied.outcome == "applied" and bench.tags()["integral"] == 3276
    assert any("designed within" in warning for warning in proposal.warnings)
    oven = Model((3.5,), (5200.0, 1.0), 680.0).sampled_every(50.0)
    assert peak_sensitivity(oven, proposal.settings) < 1.8


def test_7_a_range_that_is_not_stated_clips_nothing_silently(tmp_path):
    plant = heater(limits={"max_duration_s": 2e5}, **SLOW_OVEN)
    bench, proposal, applied = tuned_and_applied(tmp_path, plant)
    assert proposal.native["integral"] > 4500
    assert "but reads 3276" in applied.message and "state its range" in applied.message
    bench.assert_left_for_a_check(applied, integral=3276)


def test_7_a_derivative_time_beyond_its_register_is_never_sent(tmp_path, monkeypatch):
    async def faulty_design(rig, *_):
        await rig.set_settings(replace(rig.settings, td_s=5000.0), 0.1)

    monkeypatch.setattr(apply, "monitor", faulty_design)
    bench, _, applied = tuned_and_applied(tmp_path, heater(limits={"derivative": [0, 3276]}))
    assert applied.outcome == "aborted" and ("derivative", 5000) not in bench.wire.writes
    bench.assert_as_found()


def test_7_the_test_and_its_settings_keep_to_a_range_of_the_gain(tmp_path):
    bench, result = tuned(tmp_path, heater(limits={"gain": [0.1, 1.7]}))
    assert result.outcome == "proposed"
    assert max(scan.gain for scan in bench.plc.scans) == pytest.approx(1.7)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.02, 0.05])
def test_8_a_pv_that_is_reported_only_on_change_is_no_dead_sensor(tmp_path, noise):
    plant = heater(sensor={"noise": noise, "deadband": 0.1}, **ONE_MINUTE_PERIOD)
    assert score(Case("", plant, 60, seed=1)).error < 0.15
    bench, _, applied = tuned_and_applied(tmp_path, plant)
    assert applied.outcome == "applied"
    if not noise:
        rests = (len(list(same)) for _, same in itertools.groupby(s.pv for s in bench.plc.scans))
        assert max(rests) * bench.plc.scan_s > 60


@pytest.mark.slow
def test_8_nor_is_it_taken_for_a_plant_without_noise(tmp_path):
    sensor = {"noise": 0.0, "deadband": 0.1}
    plant = heater(sensor=sensor, **ONE_MINUTE_PERIOD)
    bench, result = tuned(tmp_path / "large", plant)
    (noise_sd,) = bench.database.rows("SELECT noise_sd FROM runs")[0]
    assert noise_sd == pytest.approx(0.1 / math.sqrt(12), rel=0.5)
    limits = plant.limits.model_copy(update={"max_step": 0.3})
    _, result = tuned(tmp_path / "small", plant, loop={"limits": limits})
    assert result.settings and true_ms(plant, result.settings) < 1.7, result.message


@pytest.mark.slow
def test_9_a_building_loop_with_a_period_of_two_hours(tmp_path):
    plant = heater(
        plant={"num": [2.0], "den": [2.16e6, 4200.0, 1.0], "delay_s": 1500.0},
        controller={"scan_s": 30.0, "kc": 0.2, "ti_s": 3000.0},
        limits={"max_duration_s": 2e5},
    )
    assert score(Case("", plant, 7200, seed=1)).error < 0.15
    assert tuned_and_applied(tmp_path, plant)[2].outcome == "applied"


@pytest.mark.slow
@pytest.mark.parametrize(("op", "min_named"), [(50.0, 3), (12.0, 2)])
def test_10_a_valve_that_sticks_and_is_dead_below_10_percent_is_named(tmp_path, op, min_named):
    """Near the dead zone, a limit can stop the test before the valve has shown its band enough."""

    async def scenario(bench):
        bench.rest_with_the_output_at(op)
        await bench.after_a_scan()
        return await bench.tune()

    plant, named = heater(valve={"stiction": 3.0, "dead_below": 10.0}), 0
    for seed in range(3):
        bench, result = on_bench(tmp_path / str(seed), scenario, plant, seed=seed)
        assert result.reason in ("valve-fault", "growing-oscillation", "op-limit"), result.message
        named += "the valve seems to" in result.message and "have the valve" in result.message
        bench.assert_as_found()
    assert named >= min_named


@pytest.mark.slow
def test_10_a_little_backlash_gives_settings_and_a_warning(tmp_path):
    _, result = tuned(tmp_path, heater(valve={"backlash": 1.0}))
    assert result.settings and any("The valve seems to have backlash" in w for w in result.warnings)


@pytest.mark.slow_except("keys0")
@pytest.mark.parametrize("keys", [{}, {"value": float(0x8003)}, {"value": 0x8003 - 65536.0}])
def test_11_nan_or_an_error_code_stops_at_the_second_reading(tmp_path, keys):
    bench, result = with_fault(tmp_path, "bad-pv", "Step 2", **keys)
    last_in_test_s = max(scan.time_s for scan in bench.plc.scans if not scan.integral)
    assert result.reason == "bad-quality"
    assert last_in_test_s - bench.plc.faults_met[0][0] <= 2 * bench.plc.scan_s
    bench.assert_as_found()


@pytest.mark.slow_except("Step 1")
@pytest.mark.parametrize("phase", ["Step 1", "Moving", "Step 2", "Restoring"])
def test_12_aborting_again_and_again_cuts_no_restore_short(tmp_path, phase):
    async def scenario(bench):
        task = await bench.tune_until(phase, then_s=0 if phase == "Restoring" else 2)
        while not task.done():
            bench.runner.abort()
            task.cancel()
            await asyncio.sleep(0.1)
        return task.cancelled()

    bench, cancelled = on_bench(tmp_path, scenario)
    assert cancelled
    assert bench.largest_gain_bump() < 0.5
    bench.assert_as_found()
