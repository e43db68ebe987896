"""Runs the valve test on simulated loops, with hil_sim's valve and with those of the literature."""

import asyncio

import numpy as np
import pytest

from agent.core.remedies import SiteKey, remedies_in
from agent.core.results import Result
from hil_sim import plc
from hil_sim.plant.field import Valve
from hil_sim.spec import BLOCK_NAMES
from tests import valves
from tests.cascades import MASTER, on_the_reactor, tuned_slave
from tests.harness import on_bench, plant_of


def flow(sign=1, **tables):
    tables = {"sensor": {"noise": 0.05}} | tables
    return plant_of([sign * 1.2], [3.0, 1.0], 1.0, 0.5, 0.4, 4.0, **tables)


def lag(**tables):
    tables = {"limits": {"max_duration_s": 12_000}} | tables
    return plant_of([1.5], [1500.0, 160.0, 1.0], 40.0, 4.0, 0.8, 150.0, **tables)


def level(**tables):
    tables = {"limits": {"max_duration_s": 3000}} | tables
    return plant_of([-0.015], [3.0, 1.0, 0.0], 6.0, 1.0, 2.0, 120.0, **tables)


def run_on(state_dir, plant, **options):
    return on_bench(state_dir, lambda bench: bench.runner.valve_test(), plant, **options)


def assert_measured(result, backlash, stiction):
    assert result.outcome == "measured", result.message
    valve = result.valve
    assert valve.backlash == pytest.approx(backlash, rel=0.2, abs=0.2), result.message
    assert valve.stiction == pytest.approx(stiction, rel=0.2, abs=0.2), result.message
    faults = ["backlash"] * (backlash > 0) + ["stiction"] * (stiction > 0)
    assert valve.verdict == ("-and-".join(faults) or "good")


@pytest.mark.slow_except("flow")
@pytest.mark.parametrize("plant", [flow, lag, level])
def test_a_good_valve_is_cleared_with_small_moves_and_the_loop_restored(tmp_path, plant):
    bench, result = run_on(tmp_path, plant())
    assert_measured(result, 0, 0)
    assert result.valve.is_precise and not result.warnings and result.settings is None
    trace = bench.runner.status.trace
    assert np.abs(np.array(trace.pv) - 50).max() < 5 and np.ptp(trace.op) < 6
    assert {tag for tag, _ in bench.wire.writes} == {"mode", "manual_op"}
    assert Result.from_json(result.as_json()).valve == result.valve
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize(("backlash", "stiction"), [(0.5, 0), (5, 0), (0, 0.5), (0, 5), (2, 1)])
@pytest.mark.parametrize(
    ("model", "plant"),
    [
        (Valve, level),
        (valves.He, lag),
        (valves.Kano, flow),
        (valves.Choudhury, level),
        (valves.Sliding, flow),
    ],
)
def test_the_bands_of_each_valve_model(tmp_path, monkeypatch, model, plant, backlash, stiction):
    monkeypatch.setattr(plc, "Valve", model)
    bench, result = run_on(tmp_path, plant(valve={"backlash": backlash, "stiction": stiction}))
    assert_measured(result, backlash, stiction)
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"sign": -1},
        {"sensor": {"noise": 0.3}},
        {"sensor": {"noise": 0.0}},
        {"sensor": {"noise": 0.05, "quantum": 0.25, "drift_per_s": 0.005}},
        {"wander": [{"kind": "random-walk", "size": 0.3, "time_s": 100}]},
        {"limits": {"op": [0, 51]}},
        {"controller": {"mode": "manual"}},
        {"controller": {"running_for_s": 600}, "load": {"size": 0.5}},
    ],
    ids=str,
)
def test_both_bands_in_spite_of_trouble(tmp_path, tables):
    bench, result = run_on(tmp_path, flow(valve={"backlash": 1.0, "stiction": 2.0}, **tables))
    assert_measured(result, 1, 2)
    bench.assert_as_found()


@pytest.mark.slow
def test_a_level_whose_valve_has_stuck_off_balance(tmp_path):
    bench, result = run_on(tmp_path, level(valve={"stiction": 4.0}, load={"size": 2.0}))
    assert_measured(result, 0, 4)
    assert np.abs(np.array(bench.runner.status.trace.pv) - 50).max() < 9


@pytest.mark.slow
def test_a_stem_that_creeps_behind_a_slow_actuator(tmp_path):
    _, result = run_on(tmp_path, flow(valve={"backlash": 1.0, "stiction": 2.0, "lag_s": 1.0}))
    assert_measured(result, 1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("block", BLOCK_NAMES)
def test_every_block(tmp_path, block):
    plant = flow(valve={"backlash": 2.0}, controller={"block": block})
    bench, result = run_on(tmp_path, plant)
    assert_measured(result, 2, 0)
    assert not bench.open_changes()


@pytest.mark.slow
def test_the_bands_are_in_percent_whatever_the_outputs_units(tmp_path):
    _, result = run_on(
        tmp_path, flow(valve={"stiction": 2.0}, limits={"op": [4, 20]}), op_range=(4.0, 20.0)
    )
    assert_measured(result, 0, 2)
    assert (result.valve.trouble, result.valve.band) == ("stiction", pytest.approx(0.32, rel=0.2))


@pytest.mark.slow
def test_the_output_keeps_within_max_op_move(tmp_path):
    bench, result = run_on(tmp_path, flow(valve={"backlash": 3.0}, limits={"max_op_move": 3}))
    assert_measured(result, 3, 0)
    assert max(abs(value - 50) for tag, value in bench.wire.writes if tag == "manual_op") < 3


@pytest.mark.slow
def test_where_noise_hides_small_steps_it_gives_only_bounds(tmp_path):
    plant = flow(valve={"stiction": 0.6}, sensor={"noise": 2.0}, limits={"max_duration_s": 400})
    _, result = run_on(tmp_path, plant)
    valve = result.valve
    assert (valve.verdict, valve.stiction, valve.is_precise) == ("inconclusive", None, False)
    assert valve.stiction_range[1] > 0.6 and "stiction is no larger than" in result.message
    assert SiteKey("max_duration_s", 1200) in remedies_in(*result.warnings)


@pytest.mark.slow
def test_a_valve_that_never_moves_is_not_measured(tmp_path):
    bench, result = run_on(tmp_path, flow(valve={"stiction": 30.0}))
    assert (result.outcome, result.reason, result.valve) == ("aborted", "no-response", None)
    assert max(abs(value - 50) for tag, value in bench.wire.writes if tag == "manual_op") < 10.2
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize("plant", [flow, level])
def test_a_wrong_action_is_named(tmp_path, plant):
    plant = plant(controller={"mode": "manual"})
    other = "direct" if plant.action == "reverse" else "reverse"
    bench, result = run_on(tmp_path, plant, loop={"action": other})
    assert (result.reason, result.valve) == ("wrong-action", None), result.message
    assert np.abs(np.array(bench.runner.status.trace.pv) - 50).max() < 5
    bench.assert_as_found()


def test_an_abort_in_mid_staircase_restores_the_loop(tmp_path):
    async def scenario(bench):
        task = asyncio.ensure_future(bench.runner.valve_test())
        await bench.until("Staircase", task)
        await asyncio.sleep(12)
        bench.runner.abort()
        return await task

    bench, result = on_bench(tmp_path, scenario, flow())
    assert (result.outcome, result.reason, result.valve) == ("aborted", "interrupted", None)
    bench.assert_as_found()


def test_a_loop_without_a_manual_output_is_refused(tmp_path):
    tags = flow().loop().tags.model_copy(update={"manual_op": None})
    bench, result = run_on(tmp_path, flow(), loop={"tags": tags})
    assert (result.outcome, result.reason, bench.wire.writes) == ("refused", "bad-usage", [])
    assert "manual_op" in result.message


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [("max_op_move", 0.4, "no-room"), ("max_duration_s", 60, "time-limit")],
)
def test_limits_that_leave_no_room_stop_it_before_any_write(tmp_path, key, value, reason):
    bench, result = run_on(tmp_path, flow(limits={key: value}))
    assert (result.reason, bench.wire.writes) == (reason, [])
    assert [each.name for each in remedies_in(result.message)] == [key]


@pytest.mark.slow
def test_a_masters_test_says_that_the_slave_has_the_valve(tmp_path):
    stand, result = on_the_reactor(tmp_path, lambda x: x.runner(MASTER).valve_test(), tuned_slave())
    assert result.outcome == "measured" and "setpoint of TIC102" in result.warnings[-1]
    stand.assert_master_as_found()
