"""Whole runs of the relay method, judged from the PLC's side, and its cases from the field."""

import asyncio
import itertools

import numpy as np
import pytest

from agent.bench.cases import Case, true_model
from agent.cli.wording import for_the_terminal
from agent.lti.margins import ultimate_point
from tests.harness import heater, on_bench, plant_of, true_ms, tuned_by

KU, TU_S = ultimate_point(true_model(Case("", heater(), 0, 0)))
ONE_MINUTE_PERIOD = [2.0], [100.0, 1.0], 16.0, 0.5, 0.8, 120.0


def manual_outputs(bench):
    return [op for op, _ in itertools.groupby(s.op for s in bench.plc.scans if s.mode == 0)]


def assert_on_the_ultimate_point(result, rel=0.06):
    assert result.outcome == "proposed", result.message
    assert (result.features.ku, result.features.tu_s) == pytest.approx((KU, TU_S), rel=rel)


def test_it_starts_small_adapts_and_stops_when_the_cycles_agree(tmp_path):
    bench, result = tuned_by(tmp_path, heater(), "relay")
    assert_on_the_ultimate_point(result)
    moves = np.abs(np.array(manual_outputs(bench)) - 50)
    assert moves[0] < 0.6 and moves.max() > 2.5 and len(moves) < 16
    assert 1.5 < max(abs(scan.true_pv - 50) for scan in bench.plc.scans) < 3.7
    assert result.test.elapsed_s < 10 * TU_S and {scan.sp for scan in bench.plc.scans} == {50}
    assert not result.measurement.warnings
    bench.assert_as_found()


@pytest.mark.slow_except("0.1")
@pytest.mark.parametrize("noise", [0.05, 0.1, 0.3])
def test_the_hysteresis_comes_from_the_noise(tmp_path, noise):
    _, result = tuned_by(tmp_path, heater(sensor={"noise": noise}), "relay")
    assert 2 * noise < result.features.hysteresis < 4.5 * noise
    assert_on_the_ultimate_point(result, rel=0.1)


@pytest.mark.slow_except("ziegler-nichols-pid-0.6-0.5-0.125")
@pytest.mark.parametrize(
    ("rule", "controller", "kc", "ti", "td"),
    [("ziegler-nichols", "pid", 0.6, 0.5, 0.125), ("tyreus-luyben", "pi", 0.313, 2.2, 0)],
)
def test_the_rule_can_be_picked(tmp_path, rule, controller, kc, ti, td):
    _, result = tuned_by(tmp_path, heater(), "relay", rule=rule, controller=controller)
    found = result.settings.kc / KU, result.settings.ti_s / TU_S, result.settings.td_s / TU_S
    assert found == pytest.approx((kc, ti, td), rel=0.06) and result.rule == rule


@pytest.mark.slow_except("0.7")
@pytest.mark.parametrize("scan_s", [0.02, 0.2, 0.7, 1.4])
def test_a_block_that_scans_faster_or_slower_than_we_sample(tmp_path, scan_s):
    plant = heater(controller={"scan_s": scan_s})
    loop = {"sample_time_s": 0.7}
    _, result = on_bench(tmp_path, lambda bench: bench.tune("relay"), plant, loop=loop)
    ku, tu_s = ultimate_point(true_model(Case("", plant, 0, 0)))
    assert 0.9 < result.features.ku / ku < 1.04 and 0.96 < result.features.tu_s / tu_s < 1.1


def test_a_loop_in_manual_stays_there_wherever_its_setpoint_is(tmp_path):
    async def scenario(bench):
        bench.plc.write("sp", 0.0)
        bench.found = bench.tags()
        return await bench.tune("relay")

    bench, result = on_bench(tmp_path, scenario, heater(controller={"mode": "manual"}))
    assert_on_the_ultimate_point(result)
    assert {tag for tag, _ in bench.wire.writes} == {"manual_op"}
    bench.assert_as_found()


def test_other_methods_refuse_a_loop_in_manual_and_name_the_relay(tmp_path):
    bench, result = tuned_by(tmp_path, heater(controller={"mode": "manual"}), "good-gain")
    assert result.reason == "not-in-auto" and "--method step, relay" in for_the_terminal(
        result.message
    )
    assert not bench.wire.writes


def test_without_a_manual_op_tag_nothing_is_written(tmp_path):
    tags = heater().loop().tags.model_copy(update={"manual_op": None})
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("relay"), loop={"tags": tags})
    assert result.reason == "bad-usage" and "manual_op" in result.message and not bench.wire.writes


@pytest.mark.slow
def test_the_bias_follows_a_change_of_load(tmp_path):
    bench, result = tuned_by(tmp_path, heater(load={"at_s": 45.0, "size": 4.0}), "relay")
    assert_on_the_ultimate_point(result)
    assert manual_outputs(bench)[-1] == pytest.approx(46, abs=0.6)
    assert result.features.asymmetry == 1 and "load seems to have changed" in result.warnings[0]


@pytest.mark.slow
def test_a_plain_lag_has_no_limit_cycle_and_the_rule_that_is_named_works(tmp_path):
    lag = plant_of([2.0], [20.0, 1.0], 0.0, 0.25, 1.0, 20.0)
    bench, result = tuned_by(tmp_path / "a", lag, "relay")
    assert result.reason == "no-limit-cycle" and "--rule simc" in for_the_terminal(result.message)
    bench.assert_as_found()
    _, result = tuned_by(tmp_path / "b", lag, "relay", rule="simc")
    assert result.settings.kc > 3 and true_ms(lag, result.settings) < 1.4


@pytest.mark.slow
def test_an_unstable_plant_is_stopped_short_of_its_limit_and_sent_to_auto(tmp_path):
    unstable = plant_of([1.0], [5.0, -1.0], 1.0, 0.05, 2.5, 8.0, limits={"max_duration_s": 600})
    bench, result = tuned_by(tmp_path, unstable, "relay")
    assert result.reason == "no-limit-cycle" and "--method auto" in for_the_terminal(result.message)
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize(("size", "every_s"), [(15.0, 97.0), (-15.0, 61.0), (15.0, 23.0)])
def test_1_no_spike_switches_the_relay(tmp_path, size, every_s):
    spikes = [{"kind": "spike", "value": size, "at_s": 41.0, "every_s": every_s}]
    limits = {"max_duration_s": 5000}
    quiet, clean = tuned_by(tmp_path / "a", plant_of(*ONE_MINUTE_PERIOD, limits=limits), "relay")
    bench, result = tuned_by(
        tmp_path / "b", plant_of(*ONE_MINUTE_PERIOD, faults=spikes, limits=limits), "relay"
    )
    assert result.features.period_s == pytest.approx(clean.features.period_s, rel=0.05)
    assert len(manual_outputs(bench)) <= len(manual_outputs(quiet)) + 1
    assert result.native == pytest.approx(clean.native, rel=0.1), result.message
    assert "noise spikes" in result.warnings[-1]


@pytest.mark.slow
def test_2_an_output_at_92_percent_keeps_the_relay_inside_its_limit(tmp_path):
    async def scenario(bench):
        bench.rest_with_the_output_at(92)
        return await bench.tune("relay")

    bench, result = on_bench(tmp_path, scenario, heater(limits={"op": [5, 95]}))
    assert_on_the_ultimate_point(result, rel=0.1)
    assert 93 < max(manual_outputs(bench)) < 95


def test_3_an_upper_level_that_cannot_lift_pv_is_widened(tmp_path):
    weak = plant_of([0.15], [10.0, 1.0], 3.0, 0.25, 2.0, 10.0)
    bench, result = tuned_by(tmp_path, weak, "relay")
    assert manual_outputs(bench)[:3] == pytest.approx([50.5, 51, 52], abs=0.2)
    assert result.features.ku == pytest.approx(37.9, rel=0.08)


@pytest.mark.slow_except("tight limits")
@pytest.mark.parametrize(
    ("tables", "reason", "text"),
    [
        ({"limits": {"op": [49, 51]}}, "no-limit-cycle", "cannot lift PV across 50."),
        (
            {"load": {"at_s": 170.0, "size": -12.0}, "limits": {"op": [40, 60]}},
            "no-limit-cycle",
            "cannot lift",
        ),
        ({"faults": [{"kind": "plant-gain", "value": 0.0}]}, "no-response", "did not respond"),
    ],
    ids=["tight limits", "a heavy load", "a dead valve"],
)
def test_3_or_else_it_stops_early_and_names_the_cause(tmp_path, tables, reason, text):
    weak = plant_of([0.15], [10.0, 1.0], 3.0, 0.25, 2.0, 10.0, **tables)
    bench, result = tuned_by(tmp_path, weak, "relay")
    assert result.reason == reason and text in result.message, result.message
    assert result.test.elapsed_s < 0.4 * 1800
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["relay", "kappa"])
@pytest.mark.parametrize(("num", "den"), [([3.5], [23.0, 1.0]), ([0.1], [1.0, 0.0])])
def test_4_heating_is_four_times_as_fast_as_cooling(tmp_path, method, num, den):
    tail = 3.0, 0.25, 0.3, 80.0
    plant = plant_of(num, den, *tail, plant={"gain_below_rest": 0.25})
    bench, result = tuned_by(tmp_path, plant, method)
    assert result.features.asymmetry == pytest.approx(4, rel=0.25), result.message
    assert "drives PV up" in result.warnings[0]
    assert max(manual_outputs(bench)) - 50 < 0.5 * (50 - min(manual_outputs(bench)))
    assert bench.plc.scans[-1].op == pytest.approx(50, abs=2.5)
    heating, cooling = plant_of(num, den, *tail), plant_of([num[0] / 4], den, *tail)
    assert max(true_ms(heating, result.settings), true_ms(cooling, result.settings)) < 2.3


def test_5_a_cooling_loop(tmp_path):
    _, result = tuned_by(tmp_path, heater(plant={"num": [-3.5]}), "relay")
    assert_on_the_ultimate_point(result)


def test_6_the_wrong_action_is_found_before_the_first_switch(tmp_path):
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("relay"), loop={"action": "direct"})
    assert result.reason == "wrong-action" and 'action = "reverse"' in result.message
    assert max(abs(scan.true_pv - 50) for scan in bench.plc.scans) < 4
    bench.assert_as_found()


@pytest.mark.slow_except("sensor1")
@pytest.mark.parametrize("sensor", [{"deadband": 0.1}, {"quantum": 0.5}])
def test_8_a_pv_that_is_constant_at_steady_state(tmp_path, sensor):
    _, result = tuned_by(tmp_path, heater(sensor={"noise": 0.01} | sensor), "relay")
    assert_on_the_ultimate_point(result, rel=0.1)


@pytest.mark.slow
def test_9_a_period_of_two_hours(tmp_path):
    building = plant_of(
        [2.0], [9000.0, 1.0], 1900.0, 60.0, 0.5, 9e3, limits={"max_duration_s": 2e5}
    )
    _, result = tuned_by(tmp_path, building, "relay")
    assert result.features.tu_s == pytest.approx(7200, rel=0.06)


@pytest.mark.slow
def test_10_a_sticking_valve_is_named(tmp_path):
    bench, result = tuned_by(tmp_path, heater(valve={"stiction": 3.0}), "relay")
    assert result.reason == "valve-fault", result.message
    bench.assert_as_found()


def test_11_a_pv_that_freezes_without_noise_does_not_wind_the_relay_up(tmp_path):
    frozen = [{"kind": "frozen-pv", "at_s": 45.0}]
    bench, result = tuned_by(tmp_path, heater(sensor={"noise": 0.0}, faults=frozen), "relay")
    assert result.reason == "frozen-data" and max(manual_outputs(bench)) < 60
    bench.assert_as_found()


def test_12_aborting_again_and_again_still_ends_in_auto(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Relay: waiting", method="relay")
        while not task.done():
            bench.runner.abort()
            await asyncio.sleep(0.01)
        return task.result()

    bench, result = on_bench(tmp_path, scenario)
    assert result.reason == "interrupted"
    bench.assert_as_found()
