"""Checks on the simulator's own scans that no test moves the output further than it may."""

import asyncio
from dataclasses import replace

import pytest

from agent.bench.cases import random_cases, with_trouble
from agent.bench.tuning import CONTENDERS, score
from agent.core.request import Method
from agent.experiments.headroom import Envelope, Headroom, OperatingPoint, max_output_move
from tests.harness import heater, on_bench, plant_of, tuned_by

MOVE = 8.0
TABLES = {"limits": {"max_op_move": MOVE, "max_duration_s": 7200}, "sensor": {"noise": 0.01}}
KICKS = {"td_s": 1.0, "derivative_on": "error"}
PLANTS = {
    "level": plant_of([0.01], [3.0, 1.0, 0.0], 2, 0.5, 8, 80, **TABLES),
    "small drum": plant_of([0.3], [3.0, 1.0, 0.0], 2, 0.5, 0.3, 80, **TABLES),
    "weak heater": plant_of([0.4], [23.0, 1.0], 3, 0.25, 3, 40, **TABLES),
    "cooler": plant_of([-0.5], [16.0, 8.0, 1.0], 6, 0.5, 0.6, 15, **TABLES),
    "kicking": plant_of([1.0], [50.0, 15.0, 1.0], 2, 0.25, 1, 20, controller=KICKS, **TABLES),
}


def furthest_move(bench):
    return max(abs(scan.op - 50) for scan in bench.plc.scans)


@pytest.mark.slow_except("level-auto", "level-relay")
@pytest.mark.parametrize("method", [method.value for method in Method])
@pytest.mark.parametrize("plant", PLANTS)
def test_every_method_stays_within_max_op_move(tmp_path, plant, method):
    bench, result = tuned_by(tmp_path, PLANTS[plant], method)
    assert result.outcome == "proposed", result.message
    assert furthest_move(bench) <= MOVE
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "overshoot"])
@pytest.mark.parametrize("plant", ["level", "kicking"])
def test_so_do_a_pid_test_and_the_check_step_of_its_apply(tmp_path, plant, method):
    async def scenario(bench):
        proposal = await bench.tune(method, controller="pid")
        assert proposal.outcome == "proposed", proposal.message
        await asyncio.sleep(600)
        return await bench.runner.apply(proposal.run, verify=True)

    quiet = PLANTS[plant].model_copy(update={"sensor": heater(sensor={"noise": 0.002}).sensor})
    bench, result = on_bench(tmp_path, scenario, quiet)
    assert result.outcome == "applied" and result.verification, result.message
    assert furthest_move(bench) <= MOVE


@pytest.mark.parametrize(
    ("seed", "index", "trouble", "move"),
    [(3122, 105, "noise", 5), (3126, 29, "oscillating", 8)],
    ids=["noise times the gain", "a first step from a loop in motion"],
)
def test_auto_allows_for_what_else_moves_the_output(seed, index, trouble, move):
    case = with_trouble([*random_cases(index + 1, 0.1, seed)][index], trouble)
    limits = case.plant.limits.model_copy(update={"max_op_move": move})
    case = replace(case, plant=case.plant.model_copy(update={"limits": limits}))
    assert score((case, CONTENDERS["auto"])).reason != "op-limit"


def test_a_load_that_takes_the_output_past_it_stops_the_test(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Step 1", 1.0, method="auto")
        bench.plc.add_load(-2 * MOVE)
        return await task

    bench, result = on_bench(tmp_path, scenario, PLANTS["level"])
    assert result.reason == "op-limit" and "max_op_move = 8" in result.message
    assert max(abs(op - 50) for op in bench.runner.status.trace.op) <= 1.1 * MOVE
    bench.assert_as_found()


def test_it_does_not_bound_the_control_of_a_load_after_an_apply(tmp_path):
    async def scenario(bench):
        proposal = await bench.tune("relay")
        await asyncio.sleep(600)
        task = asyncio.ensure_future(bench.runner.apply(proposal.run))
        await bench.until("Watching the loop", task)
        bench.plc.add_load(-2 * MOVE)
        return await task

    bench, result = on_bench(tmp_path, scenario, PLANTS["weak heater"])
    assert result.outcome == "applied" and furthest_move(bench) > 1.1 * MOVE


def test_a_bound_that_leaves_no_headroom_is_named(tmp_path):
    bench, result = tuned_by(tmp_path, heater(limits={"max_op_move": 0.1}), "overshoot")
    assert result.reason == "no-room" and "max_op_move = 0.2" in result.message
    assert not bench.wire.writes


@pytest.mark.parametrize(
    ("limits", "noise_sd", "op_move"),
    [
        ({}, 0.01, 20),
        ({}, 0.2, 30),
        ({"max_op_move": 30}, 0.0, 30),
        ({"max_op_move": 12}, 0.2, 6.45),
    ],
)
def test_only_without_the_key_does_noise_widen_a_move(limits, noise_sd, op_move):
    at, kc = OperatingPoint(50, 50, 50), 5.0
    headroom = Headroom(heater(limits=limits).loop(), 50, noise_sd, original_op=50)
    step = headroom.widest_step(at, kc, Envelope.unknown(kc))
    assert 1.5 * kc * abs(step) == pytest.approx(op_move, rel=0.01)


def test_the_same_holds_in_manual():
    free, bound = heater().loop(), heater(limits={"max_op_move": 10}).loop()
    assert [max_output_move(free, 50, 1, needed) for needed in (0, 25, 99)] == [20, 25, 30]
    assert max_output_move(bound, 50, -1, needed=99) <= 10


def test_a_step_of_a_loop_in_motion_suits_everywhere_that_it_may_be():
    headroom, envelope = Headroom(heater().loop(), 50, 0.1, original_op=50), Envelope.unknown(10.0)
    was, will_be = OperatingPoint(50, 50, 45), OperatingPoint(50, 50, 80)
    assert headroom.widest_step(was, 10.0, envelope) > 0
    step = headroom.widest_step(was, 10.0, envelope, will_be)
    assert -headroom.free(was, 10.0, envelope, -1.0) <= step < 0


def test_a_wandering_load_takes_up_to_half_of_the_headroom():
    at, envelope = OperatingPoint(50, 50, 50), Envelope.unknown(0.5)
    headrooms = (Headroom(heater().loop(), 50, 0.0, load_swing=each) for each in (0, 3, 40))
    assert [each.free(at, 0.5, envelope, 1.0) for each in headrooms] == [7.5, 6, 3.75]
