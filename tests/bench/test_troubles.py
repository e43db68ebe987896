"""Tests that each trouble of the benchmarks is as large as it says, and how a run is scored."""

import math
from dataclasses import replace

import numpy as np
import pytest

from agent.bench.cases import best_pi, old_settings, random_cases, true_model, with_trouble
from agent.bench.tuning import TuningScore, blames_the_valve, summarise
from agent.cli.bench import Trouble
from agent.core.reasons import Reason
from agent.core.results import Result
from agent.lti.margins import peak_sensitivity, ultimate_point
from agent.simulation.plant_file import PlantFile
from hil_sim.plc import Plc
from tests.harness import heater

CASES = list(random_cases(6, 0.1, seed=0))


@pytest.mark.parametrize("trouble", Trouble)
def test_every_trouble_gives_a_valid_plant_with_a_stable_loop(trouble):
    case = with_trouble(CASES[0], trouble.value)
    assert PlantFile.model_validate(case.plant.model_dump(exclude_none=True)) == case.plant
    assert peak_sensitivity(true_model(case), old_settings(case)) < 10


@pytest.mark.parametrize(("seed", "kind"), [*enumerate(["low-pass", "random-walk", "sinusoid"])])
def test_a_wandering_load_moves_pv_by_its_level(seed, kind):
    plant = heater(controller={"scan_s": 0.5, "kc": 1.0, "ti_s": 15.0}, sensor={"noise": 0.0})
    case = with_trouble(replace(CASES[0], plant=plant, period_s=12.0, seed=seed), "wander-20")
    now = [0.0]
    plc = Plc(case.plant, lambda: now[0], record=True)
    now[0] = 8000.0
    plc.catch_up()
    assert case.plant.wander[0].kind == kind
    assert np.std([scan.true_pv for scan in plc.scans]) == pytest.approx(1.0, rel=0.12)


def test_an_oscillating_loop_has_too_much_gain_or_too_short_an_integral_time():
    for case in CASES:
        old, new = old_settings(case), old_settings(with_trouble(case, "oscillating"))
        assert 4 <= peak_sensitivity(true_model(case), new) <= 10
        assert (new.kc > old.kc, new.ti_s < old.ti_s) == (case.seed % 2 == 0, case.seed % 2 == 1)


def test_a_step_under_the_rate_limit_takes_a_quarter_of_a_period():
    case = with_trouble(CASES[0], "rate-limit")
    travel_s = 5 * best_pi(case).settings.kc / case.plant.valve.rate_per_s
    assert travel_s == pytest.approx(case.period_s / 4)


@pytest.mark.parametrize("trouble", ["filter", "analyser"])
def test_added_lags_are_in_the_true_model_and_the_time_scale(trouble):
    case, slowed = CASES[0], with_trouble(CASES[0], trouble)
    stretch = ultimate_point(true_model(slowed))[1] / ultimate_point(true_model(case))[1]
    assert stretch > 1 and slowed.period_s == pytest.approx(stretch * case.period_s)


def test_the_summary_counts_useful_and_unsafe_proposals_and_false_diagnoses():
    good = TuningScore(None, 1.6, 1.0, 3.0, 5.0, 1.0, 10.0, 2.1, False)
    nothing = replace(good, ms=math.nan, iae_ratio=math.nan, ms_over_range=math.nan)
    scores = [
        good,
        replace(good, ms=1.9, iae_ratio=1.4, op_move=30.0),
        replace(good, ms=math.inf, iae_ratio=math.inf, ms_over_range=math.inf),
        replace(nothing, reason=Reason.WRONG_ACTION),
        replace(nothing, reason=Reason.VALVE_FAULT, blames_the_valve=True),
    ]
    expected = {
        "on_target": 1,
        "useful": 2,
        "ms_over_2": 1,
        "ms_over_2_in_range": 3,
        "worst_ms_in_range": 2.1,
        "valve_blamed": 1,
        "action_or_profile_blamed": 1,
        "median_op_move": 10,
        "largest_op_move": 30,
    }
    assert summarise(scores).items() >= expected.items()


def test_a_warning_blames_the_valve_only_if_it_names_a_fault():
    assert blames_the_valve(Result(reason=Reason.VALVE_FAULT))
    assert blames_the_valve(Result(warnings=("The valve seems to have backlash of about 1.",)))
    assert not blames_the_valve(Result(warnings=("Check the valve's characteristic.",)))
