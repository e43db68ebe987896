"""Retunes of live tests: another goal, the engineer's own numbers, and several operating points."""

import asyncio
import math

import numpy as np
import pytest

from agent.bench.cases import Case, true_model
from agent.core.goals import Goal, GoalKind
from agent.core.request import Choices, Controller, Rule
from agent.core.results import Result
from agent.lti.margins import peak_sensitivity
from agent.runtime.jobs.retune import retune
from agent.store.runs import Runs
from agent.tuning.predictions import needs_override
from hil_sim.plant.field import flow_change, flow_slope
from tests.harness import heater, on_bench, plant_of

SURGE = Goal(GoalKind.LEVEL, max_flow_change=20.0, max_deviation=25.0)


def drum(block="emerson-deltav"):
    limits = {"pv": [20, 80], "op": [2, 98], "max_duration_s": 3000}
    return plant_of(
        *([-0.01], [2.0, 1.0, 0.0], 1.0, 0.5, 1.5, 300.0),
        controller={"block": block},
        limits=limits,
        sensor={"noise": 0.15},
    )


def retuned(bench, result, *also, **choices):
    runs = Runs(bench.database)
    others = [runs.get(each.run) for each in also]
    return retune(runs, runs.get(result.run), bench.loop, Choices(**choices), others)


async def after_a_flow_change(bench):
    """Returns the level's largest deviation, and the fastest change of the flow in ten seconds."""
    await asyncio.sleep(4000)
    bench.plc.add_load(20.0)
    await asyncio.sleep(2000)
    await bench.after_a_scan()
    scans = bench.plc.scans[-4000:]
    flows = np.array([scan.op for scan in scans]).reshape(-1, 20).mean(axis=1)
    return max(abs(scan.true_pv - 50) for scan in scans), np.abs(np.diff(flows)).max()


@pytest.mark.parametrize(
    ("block", "controller"), [("emerson-deltav", None), ("generic-ideal", "p")]
)
def test_a_surge_drum_uses_its_volume_and_passes_on_a_smoother_flow(tmp_path, block, controller):
    async def scenario(bench):
        proposed = await bench.tune("auto", controller=controller, goal=SURGE)
        await asyncio.sleep(2000)
        applied = await bench.runner.apply(proposed.run, verify=True)
        assert applied.outcome == "applied", applied.message
        await asyncio.sleep(0)
        figures = await after_a_flow_change(bench)
        assert (await bench.runner.rollback()).outcome == "rolled-back"
        return applied, *figures

    _, (_, old_change) = on_bench(tmp_path / "old", after_a_flow_change, drum(block))
    bench, (result, deviation, change) = on_bench(tmp_path, scenario, drum(block))
    assert result.settings.kc < 1 and math.isinf(result.settings.ti_s) == (controller == "p")
    assert 0.9 * 25 < deviation < 1.05 * 25 and change < 0.6 * old_change
    assert 20 * result.predicted.new.load_peak == pytest.approx(deviation, rel=0.05)
    assert Result.from_json(result.as_json()).settings == result.settings
    bench.assert_as_found()


def test_a_surge_level_is_averaged_by_default_and_a_classic_rule_says_that_it_is_not(tmp_path):
    loop = {"type": "surge-level"}
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("auto"), drum(), loop=loop)
    assert result.goal.kind == "level" and result.settings.kc < 1
    assert "assumes max_flow_change = 20" in result.warnings[0]
    classic = retuned(bench, result, rule=Rule.SIMC)
    assert classic.goal is None and "This loop's goal is level" in classic.warnings[0]


def test_a_goal_that_lacks_a_number_is_refused_before_the_plant_is_touched(tmp_path):
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("auto", goal=Goal(GoalKind.LEVEL)))
    assert result.reason == "bad-usage" and not bench.wire.writes


def test_a_goal_that_cannot_be_met_keeps_the_test_for_a_retune(tmp_path):
    tight = Goal(max_flow_change=20.0, max_deviation=0.5)
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("auto", goal=tight), drum())
    assert result.reason == "goal-unreachable"
    bench.assert_as_found()
    averaged = retuned(bench, result, goal=SURGE)
    assert averaged.settings.kc < 1
    gentler = retuned(bench, averaged, own={"gain": 0.3}, goal=SURGE)
    assert "and the goal allows 25" in gentler.warnings[-1]
    assert "To keep that goal, add" in retuned(bench, averaged).warnings[-1]


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    plant = heater(
        controller={"block": "emerson-deltav"}, limits={"gain": [0.01, 10], "op_noise": 0.4}
    )
    return on_bench(tmp_path_factory.mktemp("state"), lambda bench: bench.tune("auto"), plant)


def test_own_numbers_are_proposed_as_typed_with_the_usual_predictions(tested):
    own = retuned(*tested, own={"GAIN": 0.7654, "integral": 20.0})
    assert (own.native["gain"], own.native["integral"], own.rule) == (0.7654, 20, None)
    truth = true_model(Case("", tested[0].plc.spec, 0, 0))
    assert own.predicted.new.ms == pytest.approx(peak_sensitivity(truth, own.settings), abs=0.03)
    assert Result.from_json(own.as_json()).own_settings == {"GAIN": 0.7654, "integral": 20}


def test_a_setting_that_is_not_given_stays_as_the_run_proposed_it(tested):
    own = retuned(*tested, own={"gain": 0.5})
    assert own.native == tested[1].native | {"gain": 0.5}
    p_only = retuned(tested[0], own, own={"integral": 0.0})
    assert math.isinf(p_only.settings.ti_s) and "no integral action" in p_only.warnings[0]
    assert p_only.goal is None and not p_only.predicted.already_as_good
    noisy = retuned(*tested, own={"gain": 1.1, "derivative": 1.5})
    assert "limits.op_noise allows 0.4" in noisy.warnings[-1]


@pytest.mark.parametrize(
    ("choices", "reason", "words"),
    [
        ({"own": {"gain": 9.0}}, "unsafe-settings", "as unstable"),
        ({"own": {"gain": 2.6}}, "unsafe-settings", "near oscillation"),
        ({"own": {"gain": 11.0}}, "bad-usage", "allow 0.01 to 10"),
        ({"own": {"gain": 0.0}}, "bad-usage", "GAIN cannot be 0"),
        ({"own": {"integral": -3.0}}, "bad-usage", "RESET cannot be -3"),
        ({"own": {"kp": 1.0}}, "bad-usage", "Use gain, integral and derivative"),
        ({"own": {"reset": 9.0, "integral": 9.0}}, "bad-usage", "given twice"),
        ({"own": {"gain": 1.0}, "controller": Controller.PID}, "bad-usage", "nothing to design"),
    ],
)
def test_own_numbers_meet_the_gates(tested, choices, reason, words):
    result = retuned(*tested, **choices)
    assert (result.reason, result.run) == (reason, None) and words in result.message


def test_own_numbers_with_a_high_ms_take_the_override(tmp_path):
    async def scenario(bench):
        own = retuned(bench, await bench.tune("auto"), own={"gain": 2.0, "integral": 20.0})
        assert (await bench.runner.apply(own.run)).reason == "needs-override"
        return await bench.runner.apply(own.run, allow_high_ms=True)

    bench, result = on_bench(tmp_path, scenario)
    assert result.outcome == "applied" and (bench.tags()["gain"], bench.tags()["integral"]) == (
        2,
        20,
    )


async def runs_at(bench, outputs):
    """Tests the loop under the loads that bring its output to each of these."""
    results, load = [], 0.0
    for op in outputs:
        wanted = -flow_change(bench.plc.spec.valve, op - 50.0)
        bench.plc.add_load(wanted - load)
        load = wanted
        await asyncio.sleep(3000)
        results.append(await bench.tune("auto"))
        assert results[-1].settings, results[-1].message
    return results


def flow_loop(**tables):
    limits = {"pv": [0, 100], "max_step": 2}
    return plant_of(
        [0.6], [4.0, 1.0], 1.0, 0.25, 0.3, 4.0, limits=limits, sensor={"noise": 0.03}, **tables
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_equal_percentage_valve_tuned_at_three_points_is_safe_over_its_range(tmp_path, seed):
    plant = flow_loop(valve={"rangeability": 50.0})

    async def scenario(bench):
        low, high, middle = await runs_at(bench, (20, 80, 50))
        joined = retuned(bench, middle, low, high)
        assert (await bench.runner.apply(joined.run, verify=True)).outcome == "applied"
        return middle, joined

    bench, (alone, joined) = on_bench(tmp_path, scenario, plant, seed=seed)

    def true_ms(settings, op):
        model = true_model(Case("", plant, 0, 0))
        return peak_sensitivity(model.scaled(flow_slope(plant.valve, op - 50)), settings)

    assert true_ms(alone.settings, 90) > 5
    assert 1.5 < max(true_ms(joined.settings, op) for op in range(0, 101, 5)) < 2
    assert all(true_ms(each.settings, each.op) < 1.7 for each in joined.proposal.schedule)
    assert joined.proposal.schedule[0].settings.kc > 5 * joined.settings.kc
    curve = joined.proposal.characteriser
    valve = np.interp((10, 25, 50, 75), curve.output, curve.valve)
    assert valve == pytest.approx((45.4, 66.1, 82.8, 92.8), abs=2.5)
    # A later retune keeps the other points, and judges the engineer's numbers at each.
    own = retuned(bench, joined, own=alone.native)
    assert own.reason == "unsafe-settings" or needs_override(own)


def test_runs_are_joined_only_where_that_makes_sense(tmp_path):
    async def scenario(bench):
        first, second = await runs_at(bench, (50, 60))
        await bench.runner.apply(second.run)
        # The block now holds neither run's old settings, but those of one of the joined tests.
        assert (await bench.runner.apply(retuned(bench, first, second, ms=1.3).run)).reason is None
        return first, second

    bench, (first, second) = on_bench(tmp_path, scenario, flow_loop())
    assert "one and the same test" in retuned(bench, first, retuned(bench, first)).message
    assert "cannot design for several" in retuned(bench, first, second, rule=Rule.SIMC).message
    joined = retuned(bench, first, second)
    assert joined.proposal.characteriser is None and len(joined.proposal.schedule) == 2
    assert joined.settings.kc == pytest.approx(first.settings.kc, rel=0.15)
