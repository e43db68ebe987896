"""Whole runs on plants that never rest, and on the plant files that once misled the agent."""

import math
from pathlib import Path

import numpy as np
import pytest

from agent.bench import tuning
from agent.bench.cases import random_cases, with_trouble
from agent.simulation.plant_file import PlantFile, simulated
from hil_sim.virtual_time import run_on_virtual_time
from tests.experiments.test_auto_run import assert_on_target, scores_of
from tests.harness import choices, disturbed_as_it_ends, heater, on_bench, true_ms, tuned_by

CASES = Path(__file__).parent.parent / "cases"


def simulate(plant, method="auto", seed=0):
    async def run():
        with simulated(plant, seed) as (_, runner):
            return await runner.tune(choices(method).request())

    return run_on_virtual_time(run())


def restless(kind, size, time_s, **controller):
    plant = heater(controller={"running_for_s": 300.0, **controller}).model_dump()
    return PlantFile.model_validate(
        plant | {"wander": [{"kind": kind, "size": size, "time_s": time_s}]}
    )


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["wander-10", "wander-20", "noise", "rate-limit", "skew"])
def test_random_plants_get_useful_settings_and_no_blame(trouble):
    scores = scores_of(with_trouble(case, trouble) for case in random_cases(6, 0.1, seed=8))
    assert not any(each.ms > 2.0 or each.blames_the_valve for each in scores)
    assert sum(each.is_useful for each in scores) >= 5
    assert sum(each.is_on_target for each in scores) >= 4


@pytest.mark.slow_except("low-pass-1.0-30.0")
@pytest.mark.parametrize(
    ("kind", "size", "time_s"), [("low-pass", 1.0, 30.0), ("random-walk", 3.0, 60.0)]
)
def test_a_wandering_load_costs_time_and_the_holds_are_unequal(tmp_path, kind, size, time_s):
    plant = restless(kind, size, time_s)
    bench, result = tuned_by(tmp_path, plant)
    assert result.settings and true_ms(plant, result.settings) < 1.75, result.message
    assert result.test.steps > 3 and result.features.disturbance_sd
    times_s, setpoints = np.array([(scan.time_s, scan.sp) for scan in bench.plc.scans]).T
    assert setpoints.min() == 45 and setpoints.max() == 55
    holds_s = np.diff(times_s[1:][np.abs(np.diff(setpoints)) > 2])
    assert holds_s[1:].max() > 1.3 * holds_s[1:].min()
    bench.assert_as_found()


@pytest.mark.slow
def test_a_load_that_drifts_is_taken_up_before_pv_reaches_a_limit(tmp_path):
    wander = [{"kind": "random-walk", "size": 1.5, "time_s": 12.0}]
    ramp = [{"kind": "load", "value": 0.4, "at_s": 15.0 + 2 * n} for n in range(60)]
    plant = heater(
        ramp,
        plant={"num": [1.0], "den": [1.0, 1.0], "delay_s": 5.0},
        controller={"kc": 0.3, "ti_s": 3.0},
        wander=wander,
    )
    bench, result = tuned_by(tmp_path, plant)
    assert result.settings and true_ms(plant, result.settings) < 1.8, result.message
    assert len({scan.integral for scan in bench.plc.scans}) > 2  # Its own, off, and the test's.
    assert bench.largest_gain_bump() < 0.5


@pytest.mark.slow
def test_a_load_that_the_model_allows_for_may_go_on_as_the_test_ends(tmp_path):
    def scenario(bench):
        return disturbed_as_it_ends(bench, "auto")

    bench, result = on_bench(tmp_path, scenario, restless("low-pass", 1.0, 30.0))
    assert result.settings and "Look at the loop now: PV is +11 from" in result.message
    bench.assert_as_found()


@pytest.mark.slow
def test_a_cycle_from_outside_is_named_and_the_loop_is_tuned_all_the_same(tmp_path):
    plant = restless("sinusoid", 7.0, 31.0)
    bench, result = tuned_by(tmp_path, plant)
    assert_on_target(plant, result)
    assert result.features.cycle_period_s == pytest.approx(31, rel=0.05)
    assert any("outside the loop" in each for each in result.warnings)
    assert not any("old settings make this loop" in each for each in result.warnings)
    bench.assert_as_found()


@pytest.mark.slow
def test_a_loop_that_its_settings_keep_oscillating_is_calmed_and_tuned(tmp_path):
    plant = restless("sinusoid", 2.5, 15.0, kc=2.6, ti_s=9.0)
    bench, result = tuned_by(tmp_path, plant)
    stepped = next(index for index, scan in enumerate(bench.plc.scans) if abs(scan.sp - 50) > 2)
    pvs = [scan.true_pv for scan in bench.plc.scans[:stepped]]
    assert np.ptp(pvs[-60:]) < np.ptp(pvs[:60]) / 2
    assert result.settings and true_ms(plant, result.settings) < 1.75, result.message
    assert any("old settings make this loop" in each for each in result.warnings)
    bench.assert_as_found()


@pytest.mark.slow
def test_a_test_that_is_too_short_for_the_load_says_what_would_do():
    plant = restless("low-pass", 12.0, 4.0, kc=0.05).model_dump()
    plant["limits"] |= {"max_step": 1, "max_duration_s": 200, "pv": (0, 100)}
    result = simulate(PlantFile.model_validate(plant))
    assert result.settings is None and "disturbance" in result.message
    assert "max_step = 4" in result.message and "max_duration_s = 3200" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "method"),
    [("noisy-flow", "auto"), ("weather-drift", "auto"), ("load-in-relay", "relay")],
)
def test_a_plant_file_that_misled_gets_settings(name, method, seed):
    plant = PlantFile.read(CASES / f"{name}.toml")
    result = simulate(plant, method, seed)
    assert result.settings and not tuning.blames_the_valve(result), result.message
    assert true_ms(plant, result.settings) < (2.0 if method == "auto" else 2.5)
    assert method == "auto" or any("load" in each for each in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["auto", "step", "relay"])
def test_a_dead_heater_whose_pv_creeps_does_not_respond(method, seed):
    result = simulate(PlantFile.read(CASES / "dead-heater.toml"), method, seed)
    assert result.reason == "no-response", result.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_relay_test_of_a_kettle_warns_of_any_ms_over_2(seed):
    plant = PlantFile.read(CASES / "kettle.toml")
    result = simulate(plant, "relay", seed)
    ms = true_ms(plant, result.settings)
    assert math.isfinite(ms) and (ms <= 2 or any("may oscillate" in w for w in result.warnings))
