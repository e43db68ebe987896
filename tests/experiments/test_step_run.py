"""Whole runs of the open-loop step method."""

import pytest

from agent.bench import tuning
from agent.bench.cases import benchmark_cases
from agent.core.results import Result
from agent.runtime.jobs.retune import retune
from agent.store.runs import Runs
from tests.harness import choices, heater, on_bench, plant_of, to_three_digits, true_ms, tuned_by


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["manual", "auto"])
def test_it_tunes_without_the_setpoint_and_leaves_the_mode_as_it_was(tmp_path, mode):
    plant = heater(controller={"mode": mode})
    bench, result = tuned_by(tmp_path, plant, "step")
    step = result.features
    assert (step.kp, step.t_s, step.l_s) == pytest.approx((3.5, 23, 3.1), rel=0.12)
    assert true_ms(plant, result.settings) == pytest.approx(1.6, abs=0.08)
    assert {tag for tag, _ in bench.wire.writes} <= {"manual_op", "mode"}
    assert max(abs(scan.true_pv - 50) for scan in bench.plc.scans) < 5.5
    assert Result.from_json(result.as_json()) == result
    bench.assert_as_found()


@pytest.mark.slow
def test_the_same_test_gives_each_rule(tmp_path):
    plant = plant_of([2], [16, 8, 1], 2, 0.25, 0.2, 10, controller={"mode": "manual"})
    bench, first = tuned_by(tmp_path, plant, "step")
    runs = Runs(bench.database)

    def by(rule, **typed):
        return retune(runs, runs.get(first.run), bench.loop, choices(rule=rule, **typed)).settings

    assert vars(by("simc")) == to_three_digits(first.classic.settings)
    assert true_ms(plant, by("simc")) == pytest.approx(1.6, abs=0.2)
    assert true_ms(plant, by("tau")) == pytest.approx(1.4, abs=0.1)
    assert true_ms(plant, by("tau", ms=2.0, controller="pid")) == pytest.approx(2.0, abs=0.35)
    assert by("ziegler-nichols-step", detune=1.5).kc == pytest.approx(0.6 / first.features.a, 0.005)


@pytest.mark.slow
def test_an_integrating_plant_is_brought_back_to_where_it_was(tmp_path):
    plant = plant_of([0.15], [2, 1, 0], 2, 0.25, 0.5, 30, controller={"mode": "manual"})
    bench, result = tuned_by(tmp_path, plant, "step")
    assert result.features.kp is None or result.features.tau < 0.03
    assert abs(bench.plc.scans[-1].true_pv - 50) < 1.5
    assert true_ms(plant, result.settings) < 1.7


@pytest.mark.slow
def test_settings_in_the_block_that_mean_nothing_do_not_size_the_step(tmp_path):
    plant = plant_of([15], [1, 1], 5, 0.25, 1.0, 10, controller={"mode": "manual"})
    bench, result = tuned_by(tmp_path, plant, "step")
    assert max(abs(scan.true_pv - 50) for scan in bench.plc.scans) < 8
    assert true_ms(plant, result.settings) < 1.7


@pytest.mark.slow
def test_a_share_of_the_benchmark():
    cases = list(benchmark_cases(0.1, seed=7))[::16]
    scores = [tuning.score((case, tuning.CONTENDERS["step"])) for case in cases]
    assert all(each.ms < 1.8 and each.iae_ratio < 1.5 for each in scores)


@pytest.mark.slow_except("tables2-loop2-no-room")
@pytest.mark.parametrize(
    ("tables", "loop", "reason"),
    [
        ({}, {"action": "direct"}, "wrong-action"),
        ({"valve": {"stiction": 60.0}}, {}, "no-response"),
        ({"limits": {"pv": [49.5, 50.5]}}, {}, "no-room"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, tables, loop, reason):
    plant = heater(controller={"mode": "manual"}, **tables)
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("step"), plant, loop=loop)
    assert result.reason == reason, result.message
    bench.assert_as_found()
