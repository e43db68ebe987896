"""Tests an apply after its writes: the monitoring period, the check step, and rollback."""

import asyncio

import pytest

from agent.store.runs import Runs
from tests.harness import heater, on_bench


def applied_with(state_dir, event=lambda _: None, phase="Watching", verify=False, **options):
    async def scenario(bench):
        proposal = await bench.tune()
        await asyncio.sleep(100)
        task = asyncio.ensure_future(bench.runner.apply(proposal.run, verify=verify))
        await bench.until(phase, task)
        event(bench)
        return proposal, await task

    bench, (proposal, result) = on_bench(state_dir, scenario, **options)
    return bench, proposal, result


def test_a_quiet_monitoring_period_takes_eight_peak_times(tmp_path):
    _, proposal, result = applied_with(tmp_path)
    watched_s = result.test.elapsed_s - proposal.test.elapsed_s
    assert result.outcome == "applied" and result.verification is None
    assert watched_s == pytest.approx(8 * proposal.features.tp_s, abs=3)


@pytest.mark.slow
def test_the_site_file_may_set_its_length(tmp_path):
    _, proposal, result = applied_with(tmp_path, loop={"probation_s": 12.0})
    assert result.test.elapsed_s - proposal.test.elapsed_s == pytest.approx(12, abs=3)


def more_plant_gain(bench):
    bench.inject("plant-gain", value=3.2)
    bench.plc.add_load(0.5)


@pytest.mark.slow_except("-no-link")
@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (more_plant_gain, "growing-oscillation"),
        (lambda bench: bench.plc.add_load(45), "pv-limit"),
        (lambda bench: bench.inject("bad-pv"), "bad-quality"),
        (lambda bench: bench.inject("link-down", for_s=30.0), "no-link"),
        (lambda bench: bench.inject("takeover", tag="mode", value=0.0), "takeover"),
        (lambda bench: bench.runner.abort(), "interrupted"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_trouble_in_the_monitoring_period_rolls_back(tmp_path, event, reason):
    bench, proposal, result = applied_with(tmp_path, event)
    assert (result.outcome, result.reason, result.settings) == ("aborted", reason, None)
    assert "Apply stopped; original settings restored" in result.message
    stored = Runs(bench.database).get(proposal.run).result
    assert stored["outcome"] == "proposed" and "earlier apply" in stored["warnings"][-1]
    bench.assert_as_found()


@pytest.mark.slow
def test_the_operator_may_move_the_setpoint_in_the_monitoring_period(tmp_path):
    bench, proposal, result = applied_with(tmp_path, lambda bench: bench.plc.write("sp", 56.0))
    assert result.outcome == "applied"
    assert bench.tags() == {"sp": 56, **proposal.native}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "verify", "outcome", "text"),
    [
        ({"mode": 0}, False, "applied", "were not monitored"),
        ({"mode": 0}, True, "refused", "is in manual"),
        ({"pv": 70.0}, False, "refused", "not inside its limits"),
    ],
)
def test_a_loop_that_cannot_be_watched(tmp_path, overrides, verify, outcome, text):
    async def scenario(bench):
        proposal = await bench.tune()
        bench.wire.overrides = overrides
        return await bench.runner.apply(proposal.run, verify=verify)

    _, result = on_bench(tmp_path, scenario)
    assert result.outcome == outcome and text in " ".join((result.message, *result.warnings))


@pytest.mark.slow
@pytest.mark.parametrize("process", [{}, {"num": [-3.5], "den": [90.0, 1.0]}])
def test_the_check_step_reports_what_the_plant_really_did(tmp_path, process):
    plant = heater(plant=process, limits={"max_op_move": 50})
    bench, proposal, result = applied_with(tmp_path, phase="Check step", verify=True, plant=plant)
    measured = result.verification
    stepped = [s for s in bench.plc.scans if s.sp != 50 and s.integral]
    errors = [(scan.sp - scan.true_pv) / measured.step for scan in stepped]
    assert measured.step == pytest.approx(stepped[0].sp - 50)
    assert measured.overshoot == pytest.approx(max(-min(errors), 0), abs=0.03)
    assert measured.iae_s == pytest.approx(0.25 * sum(map(abs, errors)), rel=0.12)
    last_outside = max(index for index, error in enumerate(errors) if abs(error) > 0.1)
    assert measured.settling_s == pytest.approx(0.25 * last_outside, rel=0.2)
    assert f"overshot by {measured.overshoot:.0%}" in result.message
    assert bench.tags() == {"sp": 50, **proposal.native}


@pytest.mark.slow
def test_a_check_step_that_keeps_oscillating_rolls_back(tmp_path):
    def nearly_unstable(bench):
        bench.inject("plant-gain", value=2.98)

    bench, _, result = applied_with(tmp_path, nearly_unstable, "Check step", verify=True)
    assert result.reason == "too-oscillatory"
    bench.assert_as_found()


def after_an_apply(state_dir, scenario, verify=False):
    async def both(bench):
        applied = await bench.runner.apply((await bench.tune()).run, verify=verify)
        assert applied.outcome == "applied"
        bench.wire.writes.clear()
        return await scenario(bench, applied)

    return on_bench(state_dir, both)


@pytest.mark.slow_except("False")
@pytest.mark.parametrize("verify", [False, True])
def test_rollback_undoes_the_apply_without_a_bump_and_only_once(tmp_path, verify):
    async def scenario(bench, applied):
        bench.plc.write("sp", 58.0)
        await asyncio.sleep(1)
        first = await bench.new_runner().rollback()
        writes = len(bench.wire.writes)
        second = await bench.new_runner().rollback()
        assert (second.reason, len(bench.wire.writes)) == ("no-apply", writes)
        assert Runs(bench.database).get(applied.run).result["outcome"] == "rolled-back"
        return first

    bench, result = after_an_apply(tmp_path, scenario, verify)
    assert result.outcome == "rolled-back" and "gain = 0.3, integral = 60" in result.message
    assert bench.largest_gain_bump() < 0.5
    bench.found["sp"] = 58
    bench.assert_as_found()


@pytest.mark.slow
def test_a_later_check_step_does_not_hide_the_apply_from_rollback(tmp_path):
    async def scenario(bench, applied):
        assert (await bench.runner.apply(applied.run, verify=True)).verification
        return await bench.runner.rollback()

    bench, _ = after_an_apply(tmp_path, scenario)
    bench.assert_as_found()


@pytest.mark.slow
def test_a_run_that_was_rolled_back_can_be_applied_again(tmp_path):
    async def scenario(bench, applied):
        await bench.runner.rollback()
        return await bench.runner.apply(applied.run)

    bench, result = after_an_apply(tmp_path, scenario)
    assert result.outcome == "applied" and bench.tags() == {"sp": 50, **result.native}


def test_rollback_keeps_off_settings_that_someone_has_changed_since(tmp_path):
    def scenario(bench, _):
        bench.plc.write("integral", 45.0)
        return bench.runner.rollback()

    bench, result = after_an_apply(tmp_path, scenario)
    assert (result.reason, bench.wire.writes) == ("settings-changed", [])
    assert "gain = 0.3, integral = 60" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bad-pv", "no-permissive"])
def test_nothing_in_the_plant_holds_up_a_rollback(tmp_path, kind):
    def scenario(bench, _):
        bench.inject(kind)
        return bench.runner.rollback()

    bench, _ = after_an_apply(tmp_path, scenario)
    bench.assert_as_found()


@pytest.mark.slow
def test_a_full_disk_does_not_hold_up_a_rollback(tmp_path):
    def scenario(bench, _):
        host = bench.host(tmp_path)
        host.fill_the_disk()
        return host.run(lambda runner: runner.rollback())

    bench, (_, result) = after_an_apply(tmp_path, scenario)
    assert result.outcome == "rolled-back"
    bench.assert_as_found()


@pytest.mark.slow
def test_a_rollback_that_was_cut_short_is_finished_by_the_next(tmp_path):
    async def scenario(bench, _):
        host = bench.host(tmp_path)
        host.crash_points = {2}
        await host.run(lambda runner: runner.rollback())
        assert bench.tags() != bench.found
        return await bench.new_runner().rollback()

    bench, result = after_an_apply(tmp_path, scenario)
    assert result.outcome == "rolled-back"
    bench.assert_as_found()


@pytest.mark.slow
def test_rollback_with_no_apply_or_on_another_plc(tmp_path):
    _, never = on_bench(tmp_path / "a", lambda bench: bench.runner.rollback())
    bench, other = after_an_apply(tmp_path, lambda bench, _: bench.new_runner("other").rollback())
    assert (never.reason, other.reason, bench.wire.writes) == ("no-apply", "no-apply", [])
