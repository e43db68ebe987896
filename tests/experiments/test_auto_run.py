"""Whole runs of the auto method: how near the best they come, and when they hold back."""

import asyncio

import numpy as np
import pytest

from agent.bench import tuning
from agent.bench.cases import Case, benchmark_cases, random_cases, true_model, with_trouble
from agent.cli.wording import for_the_terminal
from agent.core.results import Result
from agent.identification import validation
from agent.lti.prediction import predict
from agent.runtime.jobs.retune import retune
from agent.store.runs import Runs
from agent.tuning.robust import Constraints, UncertainModel, optimum
from tests.harness import (
    choices,
    heater,
    on_bench,
    plant_of,
    to_three_digits,
    true_ms,
    tuned_by,
    with_fault,
)

UNSTABLE = plant_of([1], [2.5, -1], 1, 0.1, 1.6, 20, limits={"max_step": 2})


def scores_of(cases):
    return [tuning.score((case, tuning.CONTENDERS["auto"])) for case in cases]


def assert_on_target(plant, result):
    assert result.settings, result.message
    truth = true_model(Case("", plant, 0, 0))
    predicted = predict(truth, result.settings, 0.0, 1.0)
    assert (
        predicted.ms <= 1.7
        and predicted.iae <= 1.1 * optimum(UncertainModel(truth), Constraints(1.6)).cost
    )


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "first", "periods"), [(0.1, 0, 3.5), (0.25, 3, 5)])
def test_a_share_of_the_benchmark(noise, first, periods):
    scores = scores_of(list(benchmark_cases(noise, seed=7))[first::10])
    assert sum(not each.is_on_target for each in scores) <= 1 + (noise > 0.1)
    assert np.median([each.periods for each in scores]) < periods


@pytest.mark.slow
def test_plants_of_other_shapes_gains_and_scans():
    assert sum(each.is_on_target for each in scores_of(random_cases(15, 0.1, seed=7))) >= 14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "trouble"), [(0, "load"), (1, "backlash"), (2, "drift"), (3, "stiction")]
)
def test_no_trouble_gives_settings_that_oscillate(first, trouble):
    cases = list(benchmark_cases(0.1, seed=7))[5 * first :: 19][:10]
    scores = scores_of(with_trouble(case, trouble) for case in cases)
    assert not any(each.ms > 2.0 for each in scores)
    assert sum(each.iae_ratio <= 1.5 or each.reason == "valve-fault" for each in scores) >= 8


@pytest.mark.slow
def test_a_valve_that_sticks_for_half_of_the_tests_moves_hides_no_gain():
    case = with_trouble(list(random_cases(35, 0.1, seed=11))[-1], "stiction")
    (score,) = scores_of([case])
    assert score.ms <= 1.7 or score.reason == "valve-fault"


def test_the_result_predicts_what_the_true_plant_does(tmp_path):
    bench, result = tuned_by(tmp_path, heater())
    assert (result.method, result.rule, result.choices.ms, result.test.steps) == (
        "auto",
        "optimal",
        1.6,
        2,
    )
    truth = true_model(Case("", heater(), 0, 0))
    for settings, predicted in (
        (result.old.settings, result.predicted.old),
        (result.settings, result.predicted.new),
        (result.classic.settings, result.classic.predicted),
    ):
        true = vars(predict(truth, settings, 0.1, 0.25))
        true = {name: value for name, value in true.items() if value is not None}
        assert {name: getattr(predicted, name) for name in true} == pytest.approx(true, rel=0.15)
    assert result.predicted.new.iae < 0.7 * result.classic.predicted.iae
    assert not result.predicted.already_as_good and not result.warnings
    assert Result.from_json(result.as_json()) == result
    assert bench.largest_gain_bump() < 0.5
    bench.assert_as_found()


@pytest.mark.slow_except("relay")
@pytest.mark.parametrize("method", ["overshoot", "good-gain", "relay", "kappa", "step"])
def test_every_method_predicts(tmp_path, method):
    _, result = tuned_by(tmp_path, heater(), method)
    assert result.predicted.new.ms == pytest.approx(true_ms(heater(), result.settings), rel=0.1)
    assert result.predicted.old.op_noise == pytest.approx(0.03, rel=0.3)


def test_it_says_when_the_present_tuning_is_as_good(tmp_path):
    _, result = tuned_by(tmp_path, heater(controller={"kc": 0.88, "ti_s": 11.3}))
    assert result.predicted.already_as_good and "already as good" in result.message


def test_retune_needs_no_new_test(tmp_path):
    plant = heater(controller={"setpoint_weight": 1.0})
    bench, first = tuned_by(tmp_path, plant)
    runs = Runs(bench.database)

    def again(**typed):
        return retune(runs, runs.get(first.run), bench.loop, choices(**typed))

    assert again().native == pytest.approx(first.native) and first.settings.b < 0.9
    for ms in (1.3, 2.0):
        assert true_ms(plant, again(ms=ms).settings) == pytest.approx(ms, abs=0.07)
    doubled = heater(plant={"num": [7.0]})
    assert true_ms(doubled, again(detune=2).settings) == pytest.approx(1.6, abs=0.1)
    assert again(controller="pid").predicted.new.iae < 0.7 * first.predicted.new.iae
    assert vars(again(rule="overshoot").settings) == to_three_digits(first.classic.settings)


@pytest.mark.slow
@pytest.mark.parametrize(("op_noise", "has_derivative"), [(None, True), (0.4, True), (0.1, False)])
def test_pid_keeps_to_the_output_noise(tmp_path, op_noise, has_derivative):
    plant = heater(limits={"op_noise": op_noise}, controller={"derivative_filter": 10.0})
    _, result = tuned_by(tmp_path, plant, controller="pid")
    assert bool(result.settings.td_s) is has_derivative and true_ms(plant, result.settings) < 1.7
    assert result.predicted.new.op_noise <= 1.001 * (op_noise or 1.0)
    assert has_derivative or any("limits.op_noise" in each for each in result.warnings)


@pytest.mark.slow
def test_an_unstable_plant_gets_the_most_robust_settings_and_they_need_an_override(tmp_path):
    async def scenario(bench):
        proposal = await bench.tune("auto")
        writes = len(bench.wire.writes)
        refused = await bench.runner.apply(proposal.run)
        assert len(bench.wire.writes) == writes
        return proposal, refused, await bench.runner.apply(proposal.run, allow_high_ms=True)

    _, (proposal, refused, applied) = on_bench(tmp_path, scenario, UNSTABLE)
    assert any("unstable without control" in w and "most robust" in w for w in proposal.warnings)
    assert true_ms(UNSTABLE, proposal.settings) < 3.3
    assert refused.reason == "needs-override" and "--allow-high-ms" in for_the_terminal(
        refused.message
    )
    assert applied.outcome == "applied"


@pytest.mark.slow
def test_a_start_that_is_not_steady(tmp_path):
    async def scenario(bench):
        bench.plc.add_load(1.0)
        await asyncio.sleep(30)
        return await bench.tune("auto")

    bench, result = on_bench(tmp_path, scenario)
    stepped = next(scan for scan in bench.plc.scans if scan.sp != 50)
    assert abs(stepped.true_pv - 50) > 0.7
    assert_on_target(heater(), result)


@pytest.mark.slow_except("1.0-0.25")
@pytest.mark.parametrize(("scan_s", "sample_time_s"), [(0.05, 0.5), (1.0, 0.25)])
def test_a_block_that_scans_at_another_rate_than_it_is_read(tmp_path, scan_s, sample_time_s):
    plant, loop = heater(controller={"scan_s": scan_s}), {"sample_time_s": sample_time_s}
    _, result = on_bench(tmp_path, lambda bench: bench.tune("auto"), plant, loop=loop)
    assert 1.5 < true_ms(plant, result.settings) < 1.7


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"faults": [{"kind": "spike", "value": 15.0, "at_s": 11.0, "every_s": 7.0}]},
        {"plant": {"num": [-3.5]}},
        {"sensor": {"noise": 0.0, "deadband": 0.1}},
        {"sensor": {"noise": 0.15, "noise_lag_s": 2.0}},
        {"limits": {"pv": [48.5, 57]}},
        {"limits": {"op": [47, 53]}},
        {"limits": {"max_duration_s": 70}},
        {"controller": {"kc": 0.01}},
        {"controller": {"ti_s": 0.0}},
    ],
    ids=str,
)
def test_field_cases_stay_on_target(tmp_path, tables):
    bench, result = tuned_by(tmp_path, heater(**tables))
    assert_on_target(heater(**tables), result)
    bench.assert_as_found()


@pytest.mark.slow
def test_heating_four_times_as_fast_as_cooling_is_safe_both_ways(tmp_path):
    _, result = tuned_by(tmp_path, heater(plant={"gain_below_rest": 0.25}))
    assert result.features.asymmetry == pytest.approx(4, rel=0.15)
    assert any("asymmetric" in each for each in result.warnings)
    for gain in (3.5, 3.5 / 4):
        assert true_ms(heater(plant={"num": [gain]}), result.settings) < 1.75


def test_a_plant_without_dead_time_gets_a_floor_under_its_delay(tmp_path):
    plant = plant_of([1.5], [2, 1], 0, 1, 0.2, 4)
    _, result = tuned_by(tmp_path, plant)
    assert true_ms(plant, result.settings) < 1.5
    assert any("too little dead time" in each for each in result.warnings)


@pytest.mark.slow
def test_a_range_that_holds_the_settings_back_is_named(tmp_path):
    _, result = tuned_by(tmp_path, heater(limits={"gain": [0.1, 0.5]}))
    assert result.settings.kc <= 0.5 and "ranges of the block" in result.warnings[0]


def wandering_load(size):
    sizes = np.diff(np.random.default_rng(2).normal(0, size, 90)).tolist()
    return [{"kind": "load", "value": v, "at_s": 20.0 + 7 * n} for n, v in enumerate(sizes)]


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.9, 1.5])
def test_a_load_that_jumps_about_is_no_reason_for_a_refusal(tmp_path, size):
    _, result = tuned_by(tmp_path, heater(faults=wandering_load(size)))
    assert_on_target(heater(), result)


@pytest.mark.slow_except("-time-limit-max_duration_s = 105")
@pytest.mark.parametrize(
    ("plant", "reason", "text"),
    [
        (heater(valve={"stiction": 3.0}), "valve-fault", "have the valve"),
        (heater(valve={"backlash": 3.0}), "valve-fault", "backlash of about 3"),
        (
            plant_of([0.3], [1, 1], 5, 0.2, 0.1, 3, plant={"gain_below_rest": 8}),
            "nonlinear",
            "down",
        ),
        (heater(limits={"max_duration_s": 35}), "time-limit", "max_duration_s = 105"),
        (heater(valve={"stiction": 60.0}), "no-response", "Check the valve"),
        (
            plant_of([0.05], [1, 0, 0], 0.3, 0.1, 0.5, 200, controller={"td_s": 8}),
            "needs-derivative",
            "pid",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(tmp_path, plant, reason, text):
    bench, result = tuned_by(tmp_path, plant)
    assert (result.reason, result.settings, result.model) == (reason, None, None), result.message
    assert text in result.message
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "reason", "text"),
    [
        (heater(), "too-noisy", "max_step = 20"),
        (plant_of([1.5], [2, 1], 0, 1, 0.2, 4), "sampling-too-slow", "sample_time_s = 0.2"),
    ],
    ids=["noise", "sampling"],
)
def test_model_uncertainty_that_no_step_removes_is_refused(
    tmp_path, monkeypatch, plant, reason, text
):
    monkeypatch.setattr(validation, "cost_of_uncertainty", lambda *_: 2.0)
    bench, result = tuned_by(tmp_path, plant)
    assert result.reason == reason and text in result.message and result.test.steps > 6
    bench.assert_as_found()


def test_the_wrong_action_is_found_from_the_first_output_move(tmp_path):
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("auto"), loop={"action": "direct"})
    assert result.reason == "wrong-action" and sum(s.sp != 50 for s in bench.plc.scans) <= 3
    bench.assert_as_found()


@pytest.mark.slow_except("bad-pv")
@pytest.mark.parametrize("kind", ["bad-pv", "frozen-pv"])
def test_a_sensor_that_fails_gives_no_settings(tmp_path, kind):
    bench, result = with_fault(tmp_path, kind, "Step 2", method="auto")
    assert result.reason in ("bad-quality", "frozen-data")
    bench.assert_as_found()
