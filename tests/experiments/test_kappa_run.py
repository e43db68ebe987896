"""Whole runs of the kappa method, and settings made again from a stored run."""

import asyncio

import pytest

from agent.bench.cases import random_cases
from agent.bench.kappa import kappa_cases, score, summarise
from agent.cli.wording import for_the_terminal
from agent.core.results import Result
from agent.runtime.jobs.retune import retune
from agent.store.runs import Runs
from tests.harness import choices, heater, on_bench, plant_of, to_three_digits, true_ms, tuned_by

LONG_DEAD_TIME = [2.0], [3.0, 1.0], 8.0, 0.25, 0.05, 6.0
THREE_LAGS = [1.5], [27.0, 27.0, 9.0, 1.0], 1.0, 0.25, 0.3, 15.0


@pytest.mark.slow
@pytest.mark.long
def test_the_46_plants():
    cases = list(kappa_cases(noise=0.1, seed=0))
    figures = summarise([score(cases[3 * index + index % 3]) for index in range(46)])
    assert figures["kind_of_plant_right"] == len(cases) / 3 == 46
    assert figures["all_three_within_10_percent"] >= 0.9 * 46
    assert figures["ms_from_1.2_to_1.7"] >= 0.9 * 46


@pytest.mark.slow
def test_plants_of_other_shapes_scales_and_scan_rates():
    figures = summarise([score(case) for case in random_cases(12, noise=0.1, seed=0)])
    assert figures["unstable"] == 0 and figures["all_three_within_10_percent"] >= 11


@pytest.mark.slow_except("auto")
@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_it_reports_the_plant_and_leaves_the_loop_as_it_was(tmp_path, mode):
    bench, result = tuned_by(tmp_path, heater(controller={"mode": mode}), "kappa")
    found = result.features
    assert (found.kp, found.t_s, found.kappa) == pytest.approx((3.5, 23, 0.082), rel=0.1)
    assert (found.l_s, found.tau) == pytest.approx((3.1, 0.12), rel=0.3) and not found.integrating
    assert result.model.num[-1] / result.model.den[-1] == pytest.approx(3.5, rel=0.1)
    bench.assert_as_found()


@pytest.mark.slow
def test_an_integrating_plant_gets_no_open_loop_step(tmp_path):
    bench, result = tuned_by(
        tmp_path, plant_of([0.1], [2.0, 1.0, 0.0], 2.0, 0.25, 0.5, 80.0), "kappa"
    )
    assert result.features.integrating and result.features.t_s is None
    assert result.features.kp_tar == pytest.approx(0.4125, rel=0.08)
    assert [value for tag, value in bench.wire.writes if tag == "mode"] == [0, 1]


@pytest.mark.slow
def test_a_load_that_comes_with_the_moment_step_is_not_taken_for_the_plant(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Moment step", then_s=12.0, method="kappa")
        bench.plc.add_load(2.0)
        return await task

    _, result = on_bench(tmp_path, scenario)
    assert result.features.kp == pytest.approx(3.5, rel=0.12) and result.test.steps > 2


@pytest.mark.slow
def test_the_steps_can_follow_a_stored_relay_run(tmp_path):
    async def scenario(bench):
        relay = await bench.tune("relay")
        await asyncio.sleep(300)
        bench.wire.writes.clear()
        kappa = choices("kappa").request()
        return relay, await bench.runner.tune(kappa, relay.run), await bench.runner.tune(kappa, "x")

    bench, (relay, kappa, unknown) = on_bench(tmp_path, scenario)
    assert kappa.features.ku == relay.features.ku
    assert kappa.features.kp == pytest.approx(3.5, rel=0.1)
    assert sum(tag == "manual_op" for tag, _ in bench.wire.writes) <= 3
    assert unknown.reason == "bad-usage"
    bench.assert_as_found()


@pytest.mark.slow
def test_the_setpoint_weight_is_set_to_1_for_the_test_applied_and_rolled_back(tmp_path):
    async def scenario(bench):
        proposal = await bench.tune("kappa", controller="pid")
        bench.assert_as_found()
        applied = await bench.runner.apply(proposal.run, verify=True)
        weight = bench.plc.block.setpoint_weight
        await bench.runner.rollback()
        return applied, weight

    plant = plant_of(*THREE_LAGS, controller={"setpoint_weight": 0.0})
    bench, (applied, weight) = on_bench(tmp_path, scenario, plant)
    assert applied.outcome == "applied" and applied.settings.td_s > 0, applied.message
    assert weight == applied.settings.b == pytest.approx(0.23, abs=0.03)
    assert applied.verification.overshoot < 0.1 and true_ms(plant, applied.settings) < 1.5
    bench.assert_as_found()


@pytest.mark.slow
def test_ppi_is_written_to_a_block_that_has_it_and_beats_pi_on_a_load(tmp_path):
    async def load_error(bench, run):
        assert (await bench.runner.apply(run)).outcome == "applied"
        first = len(bench.plc.scans)
        bench.plc.add_load(2.0)
        await asyncio.sleep(150)
        bench.plc.catch_up()
        return sum(abs(scan.true_pv - 50) for scan in bench.plc.scans[first:])

    async def scenario(bench):
        pi = await bench.tune("kappa")
        ppi = retuned(bench, pi.run, controller="ppi")
        return pi, ppi, await load_error(bench, pi.run), await load_error(bench, ppi.run)

    plant = plant_of(*LONG_DEAD_TIME, controller={"dead_time_s": 0.0})
    bench, (pi, ppi, pi_error, ppi_error) = on_bench(tmp_path, scenario, plant)
    assert "--controller ppi" in for_the_terminal(pi.warnings[0]) and vars(
        ppi.settings
    ) == to_three_digits(pi.proposal.ppi)
    expected = {"gain": 0.5, "integral": 3, "derivative": 0, "dead_time": 8.1}
    assert ppi.native == pytest.approx(expected, rel=0.12)
    assert bench.plc.block.dead_time == ppi.native["dead_time"] and ppi_error < 0.7 * pi_error


def test_ppi_is_refused_before_any_test_for_a_block_without_it(tmp_path):
    bench, result = tuned_by(tmp_path, plant_of(*LONG_DEAD_TIME), controller="ppi")
    assert result.reason == "bad-usage" and "dead_time" in result.message and not bench.wire.writes


def retuned(bench, run, **typed):
    runs = Runs(bench.database)
    return retune(runs, runs.get(run), bench.loop, choices(**typed))


@pytest.mark.slow
def test_retune_gives_every_rule_from_one_run_without_touching_the_plant(tmp_path):
    plant = plant_of(*THREE_LAGS)
    bench, tested = tuned_by(tmp_path, plant, "kappa")
    writes = len(bench.wire.writes)
    assert retuned(bench, tested.run).settings == tested.settings
    by_ms = [
        true_ms(plant, retuned(bench, tested.run, ms=ms).settings) for ms in (1.2, 1.3, 1.4, 2.0)
    ]
    assert by_ms == pytest.approx([1.2, 1.3, 1.4, 1.85], abs=0.08)
    for rule in ("kristiansson-lennartson", "relay-tuner", "ziegler-nichols", "simc"):
        made = retuned(bench, tested.run, rule=rule, controller="pid")
        assert made.settings.td_s > 0 and true_ms(plant, made.settings) < 2.4, rule
        assert (made.rule, made.source_run, made.features) == (rule, tested.run, tested.features)
    halved = retuned(bench, tested.run, detune=2).settings
    assert halved.kc == pytest.approx(tested.settings.kc / 2, 0.01)
    assert len(bench.wire.writes) == writes
    assert Result.from_json(Runs(bench.database).get(tested.run).result) == tested


@pytest.mark.slow_except("relay")
@pytest.mark.parametrize("method", ["overshoot", "good-gain", "relay"])
def test_simc_comes_from_the_model_of_any_run(tmp_path, method):
    bench, tested = tuned_by(tmp_path, heater(), method)
    settings = retuned(bench, tested.run, rule="simc").settings
    assert (settings.kc, settings.ti_s) == pytest.approx((1.05, 23), rel=0.2)
    assert retuned(bench, tested.run, rule="kappa").reason == "bad-usage"


@pytest.mark.slow
def test_a_retuned_proposal_can_follow_the_first_and_be_rolled_back_to_it(tmp_path):
    async def scenario(bench):
        first = await bench.runner.apply((await bench.tune()).run)
        second = await bench.runner.apply(retuned(bench, first.run, detune=2).run)
        await bench.runner.rollback()
        held = bench.tags()
        bench.plc.write("gain", 0.77)
        return first, second, held, await bench.runner.apply(second.run)

    _, (first, second, held, late) = on_bench(tmp_path, scenario)
    assert second.outcome == "applied" and second.old.native == first.native
    assert held == pytest.approx(first.native | {"sp": 50}) and late.reason == "settings-changed"


@pytest.mark.slow
def test_a_rule_that_fails_keeps_the_test_for_another_and_a_stopped_test_gives_none(tmp_path):
    integrator = plant_of([0.1], [1.0, 0.0], 3.0, 0.25, 0.5, 80.0)
    bench, tested = tuned_by(tmp_path / "a", integrator, rule="kristiansson-lennartson")
    assert (tested.reason, tested.settings) == ("wrong-rule", None)
    assert true_ms(integrator, retuned(bench, tested.run).settings) < 1.5
    bench, stopped = tuned_by(tmp_path / "b", heater(limits={"max_duration_s": 40}), "kappa")
    assert retuned(bench, stopped.run).reason == "no-proposal"
