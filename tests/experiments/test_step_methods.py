"""Whole runs of Good Gain, and of the overshoot method for PID."""

import pytest

from agent.cli.wording import for_the_terminal
from agent.tuning.rules.good_gain import good_gain_pi
from agent.tuning.rules.overshoot import pi_settings
from tests.harness import heater, on_bench, plant_of, to_three_digits, true_ms, tuned_by

PAPERS_PID_PLANT = [1.0], [1.0, 2.0, 1.0, 0.0], 0.0, 0.02, 0.2, 12.0
DOUBLE_INTEGRATOR = [0.01], [1.0, 0.0, 0.0], 1.0, 0.25, 2.0, 40.0
PLAIN_LAG = [2.0], [20.0, 1.0], 0.0, 0.25, 1.0, 20.0
PLAIN_INTEGRATOR = [0.1], [1.0, 0.0], 0.0, 0.25, 1.0, 40.0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "kc", "ti_s"),
    [
        (plant_of([3.5], [11.5, 23.5, 1.0], 3.0, 0.25, 0.3, 60.0), 1.2, 16.5),
        (
            plant_of(
                [0.00191], [20.0, 1.0, 0.0], 250.0, 10.0, 0.3, 4e3, limits={"max_duration_s": 1e5}
            ),
            1.2,
            1080,
        ),
    ],
    ids=["air heater", "wood-chip tank"],
)
def test_good_gain_finds_haugens_settings_by_itself(tmp_path, plant, kc, ti_s):
    bench, result = tuned_by(tmp_path, plant, "good-gain")
    found, settings = result.features, result.settings
    assert (settings.kc, settings.ti_s) == pytest.approx(
        (0.8 * found.kc0, 1.5 * found.tou_s), 0.005
    )
    assert settings.kc == pytest.approx(kc, rel=0.15)
    assert settings.ti_s == pytest.approx(ti_s, rel=0.25)
    assert any(
        scan.integral == pytest.approx(settings.ti_s, 0.005) and scan.sp != 50
        for scan in bench.plc.scans
    )
    assert bench.largest_gain_bump() < 0.5
    bench.assert_as_found()


@pytest.mark.slow
def test_good_gain_backs_off_when_the_check_step_oscillates(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Check step", method="good-gain")
        bench.plc.plant_gain = 1.9
        return await task

    bench, result = on_bench(tmp_path, scenario)
    found = result.features
    assert found.back_offs >= 1 and "poorly damped" in result.warnings[0]
    assert result.settings.kc == pytest.approx(0.8 * found.kc0 * 0.75**found.back_offs, 0.005)
    stronger, by_the_rule = heater(plant={"num": [3.5 * 1.9]}), good_gain_pi(found.kc0, found.tou_s)
    assert true_ms(stronger, result.settings) < 3 < 4 < true_ms(stronger, by_the_rule)
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize("plant", [PLAIN_LAG, PLAIN_INTEGRATOR])
def test_without_dead_time_there_is_no_overshoot_and_the_method_that_is_named_works(
    tmp_path, plant
):
    _, result = tuned_by(tmp_path / "a", plant_of(*plant), "good-gain")
    assert (
        result.reason == "no-overshoot"
        and "--method relay with --rule simc" in for_the_terminal(result.message)
    )
    _, result = tuned_by(tmp_path / "b", plant_of(*plant), "relay", rule="simc")
    assert true_ms(plant_of(*plant), result.settings) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["overshoot", "good-gain", "relay", "kappa"])
def test_a_double_integrator_gets_no_pi(tmp_path, method):
    bench, result = tuned_by(
        tmp_path, plant_of(*DOUBLE_INTEGRATOR, controller={"td_s": 9.0}), method
    )
    assert result.reason == "needs-derivative"
    assert "--method overshoot with --controller pid" in for_the_terminal(result.message)
    bench.assert_as_found()


@pytest.mark.slow
def test_and_the_method_that_is_named_for_it_works(tmp_path):
    plant = plant_of(*DOUBLE_INTEGRATOR, controller={"td_s": 9.0})

    def tune(bench):
        return bench.tune("overshoot", controller="pid")

    results = [on_bench(tmp_path / str(seed), tune, plant, seed=seed)[1] for seed in range(8)]
    for proposal in results:
        assert proposal.settings, proposal.message
        assert proposal.features.p_only is None and true_ms(plant, proposal.settings) < 2


@pytest.mark.slow
@pytest.mark.parametrize("derivative_on", ["pv", "error"])
def test_the_pd_test_gives_the_papers_pid(tmp_path, derivative_on):
    block, limits = {"derivative_on": derivative_on}, {"max_duration_s": 600}
    plant = plant_of(*PAPERS_PID_PLANT, controller=block, sensor={"noise": 0.02}, limits=limits)
    bench, result = tuned_by(tmp_path, plant, "overshoot", controller="pid")
    found, settings, c = result.features, result.settings, 1 + 1.67 / 5.49
    assert (found.td_s, found.tp_s) == pytest.approx((1.67, 2.26), rel=0.12)
    assert (settings.kc, settings.ti_s, settings.td_s) == pytest.approx(
        (c * 0.945, c * 5.49, 1.67 / c), rel=0.15
    )
    pi = pi_settings(found.p_only)
    assert settings.kc / settings.ti_s > 4 * pi.kc / pi.ti_s and true_ms(plant, settings) < 1.9
    assert 0 < min(scan.op for scan in bench.plc.scans) < max(s.op for s in bench.plc.scans) < 100
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize(("true", "stated"), [("error", "pv"), ("pv", "error")])
def test_a_wrong_derivative_on_is_named(tmp_path, true, stated):
    limits = {"max_step": 1.0, "max_duration_s": 600}
    plant = plant_of(
        *PAPERS_PID_PLANT, controller={"derivative_on": true}, sensor={"noise": 0.01}, limits=limits
    )
    bench, result = on_bench(
        tmp_path,
        lambda bench: bench.tune("overshoot", controller="pid"),
        plant,
        loop={"derivative_on": stated},
    )
    assert result.settings is None and f'derivative_on = "{true}"' in result.message
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "why"),
    [
        (plant_of([1.0], [0.2, 1.0], 5.0, 0.1, 0.1, 3.0), "derivative action would not"),
        (plant_of([2.0], [20.0, 12.0, 1.0], 0.0, 0.1, 1.0, 20.0), "shake the output"),
        (heater(limits={"derivative": [60, 100]}), "no derivative time as short"),
        (heater(limits={"max_duration_s": 200}), "left no time"),
    ],
    ids=["dead time", "noise", "range", "time"],
)
def test_pid_falls_back_to_pi_and_says_why(tmp_path, plant, why):
    bench, result = tuned_by(tmp_path, plant, "overshoot", controller="pid")
    assert vars(result.settings) == to_three_digits(pi_settings(result.features)), result.message
    assert result.warnings[0].startswith("These are PI settings") and why in result.warnings[0]
    assert not any(scan.derivative for scan in bench.plc.scans)


@pytest.mark.slow
def test_7_a_derivative_time_keeps_to_its_register(tmp_path):
    limits = {"derivative": [0, 1.0], "max_duration_s": 600}
    plant = plant_of(*PAPERS_PID_PLANT, sensor={"noise": 0.02}, limits=limits)
    bench, result = tuned_by(tmp_path, plant, "overshoot", controller="pid")
    assert 0 < result.settings.td_s <= 1 and 0 < max(s.derivative for s in bench.plc.scans) <= 1
    assert true_ms(plant, result.settings) < 1.9
