"""Checks that a saved recording is applied only after the checks of a live test."""

import asyncio
import functools
import itertools

import pytest

from agent.bench.block_runs import MISTAKES, mistaken
from agent.bench.recordings import output_steps
from agent.controller.grid import Grid
from agent.controller.profile import Profile
from agent.core.goals import Goal
from agent.core.request import Choices, Controller, Rule
from agent.report.page import html_of
from agent.report.stored import report_data_of
from agent.runtime.jobs.recording_match import for_the_block
from agent.runtime.jobs.retune import retune
from agent.runtime.runner import Runner
from agent.store.runs import Runs
from hil_sim.spec import BLOCK_NAMES
from tests.cascades import MASTER, on_the_reactor, tuned_slave
from tests.harness import heater, on_bench, true_ms
from tests.saved import recorded, saved


@functools.cache
def in_auto():
    return recorded(heater())


@functools.cache
def in_manual():
    return recorded(heater(), output_steps)


def with_a_run(state_dir, scenario, columns=in_auto, plant=None, typed=None, **options):
    async def main(bench):
        proposal = saved(state_dir, columns(), bench.loop, **typed or {})
        assert proposal.run, proposal.message
        return proposal, await scenario(bench, proposal.run)

    bench, (proposal, result) = on_bench(state_dir, main, plant, **options)
    return bench, proposal, result


def apply(bench, run, **flags):
    return bench.new_runner().apply(run, **flags)


def retuned(bench, run, **typed):
    runs = Runs(bench.database)
    return retune(runs, runs.get(run), bench.loop, Choices(**typed))


def settings_written(bench):
    return [tag for tag, _ in bench.wire.writes if tag not in ("sp", "arm", "heartbeat")]


@pytest.mark.parametrize("columns", [in_auto, in_manual])
def test_it_is_checked_applied_and_rolled_back_to_what_the_block_held(tmp_path, columns):
    async def scenario(bench, run):
        result = await apply(bench, run)
        assert bench.tags() == pytest.approx({"sp": 50, **result.native}), result.message
        assert (await bench.new_runner().rollback()).outcome == "rolled-back"
        return result

    bench, proposal, result = with_a_run(tmp_path, scenario, columns)
    assert proposal.old.native is None and result.native == proposal.native
    assert result.old.native == {"gain": 0.3, "integral": 60, "derivative": 0}
    assert result.predicted.old.iae > 3 * result.predicted.new.iae
    assert result.test.confirmed_profile and true_ms(heater(), result.settings) < 1.75
    bench.assert_as_found()


@pytest.mark.slow_except("plain-time unit")
@pytest.mark.parametrize("mistake", [*MISTAKES[:3], "action"])
@pytest.mark.parametrize("verify", [False, True], ids=["plain", "verify"])
def test_a_wrong_profile_is_refused_with_the_loop_as_found(tmp_path, mistake, verify):
    def columns():
        return in_manual() | {"op": 100 - in_manual()["op"]} if mistake == "action" else in_manual()

    profile = heater().loop().profile
    loop = (
        {"action": "direct"}
        if mistake == "action"
        else {"profile": mistaken(profile, mistake, "reverse")}
    )
    scenario = functools.partial(apply, verify=verify)
    bench, proposal, result = with_a_run(tmp_path, scenario, columns, loop=loop)
    assert result.reason == ("wrong-action" if mistake == "action" else "wrong-profile"), (
        result.message
    )
    assert settings_written(bench) == []
    assert Runs(bench.database).get(proposal.run).result == proposal.as_json()
    bench.assert_as_found()


@pytest.mark.parametrize(
    ("mistake", "reason", "min_points"), [(None, None, 8), ("time unit", "wrong-profile", 4)]
)
def test_a_crash_at_any_write_is_recovered(tmp_path, mistake, reason, min_points):
    async def scenario(bench, run):
        host = bench.host(tmp_path)
        for point in range(1, 100):
            host.points_passed, host.crash_points = 0, {point}
            has_lived, result = await host.run(lambda runner: runner.apply(run))
            if has_lived:
                break
            host.crash_points = set()
            await host.run(Runner.recover)
            await asyncio.sleep(60)
            bench.assert_as_found()
        return point, result

    plant = heater(sensor={"noise": 0.0})  # It takes a pulse to show the profile.
    loop = {"profile": mistaken(plant.loop().profile, mistake, "reverse")} if mistake else {}
    _, _, (points, result) = with_a_run(tmp_path, scenario, plant=plant, loop=loop)
    assert result.reason == reason and points > min_points


@pytest.mark.slow_except("Checking the profile")
@pytest.mark.parametrize("phase", ["Checking that", "Checking the profile", "Writing", "Watching"])
def test_an_abort_restores_and_the_next_apply_checks_again(tmp_path, phase):
    async def scenario(bench, run):
        task = asyncio.ensure_future(bench.runner.apply(run))
        while not bench.runner.status.phase.startswith(phase):
            assert not task.done()
            await asyncio.sleep(0.001)
        bench.runner.abort()
        result = await task
        assert (result.reason, result.outcome == "refused") == (
            "interrupted",
            not bench.wire.writes,
        )
        bench.assert_as_found()
        assert Runs(bench.database).get(run).result["old_native"] is None

    with_a_run(tmp_path, scenario, plant=heater(sensor={"noise": 0.0}))


def in_other_units():
    return in_auto() | {tag: 50 + 1.8 * (in_auto()[tag] - 50) for tag in ("pv", "sp")}


def as_a_share():
    return in_manual() | {"op": in_manual()["op"] / 100}


def of_a_slower_loop():
    return recorded(
        heater(plant={"num": [9.0], "delay_s": 40.0}), output_steps, period_s=150, every=4
    )


@pytest.mark.slow_except("in_other_units-ran under about")
@pytest.mark.parametrize(
    ("columns", "told"),
    [
        (in_other_units, "ran under about"),
        (as_a_share, "the output is at"),
        (of_a_slower_loop, "would be unstable"),
    ],
)
def test_a_recording_that_does_not_match_the_loop_needs_a_check_step(tmp_path, columns, told):
    bench, _, result = with_a_run(tmp_path, apply, columns)
    assert result.reason == "needs-verify" and told in result.message, result.message
    assert settings_written(bench) == []
    bench.assert_as_found()


@pytest.mark.slow
def test_settings_that_were_changed_since_are_applied_over_with_a_check_step(tmp_path):
    async def scenario(bench, run):
        bench.plc.write("gain", 0.6)
        assert (await apply(bench, run)).reason == "needs-verify"
        await asyncio.sleep(300)
        return await apply(bench, run, verify=True)

    _, _, result = with_a_run(tmp_path, scenario)
    assert (result.outcome, result.old.native["gain"]) == ("applied", 0.6) and result.verification


@pytest.mark.slow
def test_a_check_step_that_fails_does_not_clear_the_doubt(tmp_path):
    async def scenario(bench, run):
        assert (await apply(bench, run, verify=True)).outcome == "aborted"
        await asyncio.sleep(600)
        return await apply(bench, run)

    bench, _, result = with_a_run(tmp_path, scenario, as_a_share)
    assert result.reason == "needs-verify"
    bench.assert_as_found()


@pytest.mark.slow
def test_a_profile_that_cannot_be_confirmed_needs_a_check_step(tmp_path):
    async def scenario(bench, run):
        bench.plc.write("integral", 0.0)
        return await apply(bench, run)

    _, _, result = with_a_run(tmp_path, scenario, in_manual)
    assert result.reason == "needs-verify" and "time unit" in result.message


@pytest.mark.slow
def test_a_loop_in_manual_takes_an_earlier_confirmation(tmp_path):
    async def scenario(bench, run):
        bench.plc.operate("manual_op", 50.0)
        bench.plc.operate("mode", 0.0)
        assert (await apply(bench, run)).reason == "not-in-auto" and bench.wire.writes == []
        bench.plc.operate("mode", 1.0)
        await bench.tune("auto")
        bench.plc.operate("mode", 0.0)
        return await apply(bench, run)

    assert with_a_run(tmp_path, scenario)[2].outcome == "applied"


@pytest.mark.slow
def test_the_gates_of_any_apply_hold(tmp_path):
    async def scenario(bench, run):
        bench.wire.overrides["permissive"] = 0
        assert (await apply(bench, run)).reason == "no-permissive"
        bench.wire.overrides.clear()
        assert (await bench.new_runner("elsewhere").apply(run)).reason == "no-proposal"
        assert (await apply(bench, retuned(bench, run, ms=2.6).run)).reason == "needs-override"
        bench.loop = bench.loop.model_copy(update={"op_range": (0, 200)})
        assert (await apply(bench, run)).reason == "settings-changed"
        with bench.database.transaction() as connection:
            connection.execute("UPDATE runs SET started_at = '2020-01-01T00:00:00+00:00'")
        assert (await apply(bench, run)).reason == "expired"

    assert with_a_run(tmp_path, scenario, watchdog=True)[0].wire.writes == []


def test_tags_that_the_proposal_does_not_set_stay_as_the_block_holds_them(tmp_path):
    plant = heater(controller={"setpoint_weight": 0.7, "derivative_filter": 6.0})
    bench, proposal, result = with_a_run(tmp_path, apply, in_manual, plant, {"rule": Rule.SIMC})
    assert result.outcome == "applied", result.message
    assert bench.plc.read(["setpoint_weight", "derivative_filter"]) == [0.7, 6.0]
    assert result.predicted.new.setpoint_overshoot < proposal.predicted.new.setpoint_overshoot


@pytest.mark.slow
@pytest.mark.parametrize(
    "block", [name for name in BLOCK_NAMES if not name.startswith(("delta", "euro", "omron"))]
)
def test_each_block_keeps_its_other_tags_and_gets_the_proposal(tmp_path, block):
    plant = heater(controller={"block": block})
    _, proposal, result = with_a_run(tmp_path, apply, lambda: recorded(plant), plant)
    assert result.outcome == "applied", result.message
    changed = {tag for tag, value in result.native.items() if value != result.old.native[tag]}
    assert {"gain", "integral"} <= changed <= {"gain", "integral", "setpoint_weight"}
    assert result.settings.kc == pytest.approx(proposal.settings.kc)


@pytest.mark.slow
def test_a_block_that_is_slower_than_the_recording_was_is_predicted_so(tmp_path):
    async def scenario(bench, run):
        read, flicker = bench.wire.read, itertools.cycle((0.0, 0.001, 0.002))

        async def with_a_pv_that_changes_between_scans(tags):
            values = zip(tags, await read(tags), strict=True)
            return [value + next(flicker) if tag == "pv" else value for tag, value in values]

        bench.wire.read = with_a_pv_that_changes_between_scans
        refused = await apply(bench, run)
        assert refused.reason == "needs-override" and settings_written(bench) == []
        await asyncio.sleep(300)
        return await apply(bench, run, allow_high_ms=True)

    plant, loop = heater(controller={"scan_s": 1.0}), {"sample_time_s": 0.25}
    typed = {"ms": 2.15}
    _, proposal, result = with_a_run(tmp_path, scenario, in_manual, plant, typed, loop=loop)
    assert (result.outcome, result.recording.scan_s) == ("applied", pytest.approx(1, abs=0.25))
    assert result.predicted.new.ms > proposal.predicted.new.ms


def test_settings_are_rounded_for_a_node_that_only_the_server_knows_as_an_integer(tmp_path):
    loop = heater().loop()
    proposal = saved(tmp_path, in_auto(), loop)
    held = {"gain": 0.3, "integral": 60.0, "derivative": 0.0}
    checked = for_the_block(proposal, Profile(loop, {"integral": Grid(1.0)}), held, 0.0)
    assert checked.native["integral"] % 1 == 0 != proposal.native["integral"] % 1
    assert checked.predicted.new != proposal.predicted.new
    assert any("can hold" in each for each in checked.warnings)


@pytest.mark.slow
def test_a_recording_in_manual_is_designed_for_the_sites_sample_time(tmp_path):
    loop = heater().loop().model_copy(update={"sample_time_s": 3.0})
    slow, fast = (saved(tmp_path, in_manual(), loop, scan_s=scan_s) for scan_s in (None, 0.25))
    assert (slow.recording.scan_s, fast.recording.scan_s) == (3, 0.25)
    assert slow.settings.kc < 0.8 * fast.settings.kc


@pytest.mark.slow
def test_a_retune_gives_what_the_analysis_would_and_can_follow_an_apply(tmp_path):
    async def scenario(bench, run):
        same = retuned(bench, run)
        for typed in (
            {"rule": Rule.SIMC},
            {"rule": Rule.KAPPA},
            {"controller": Controller.PID},
            {"goal": Goal(lambda_s=20.0)},
        ):
            other = retuned(bench, run, **typed)
            assert other.native == saved(tmp_path, columns(), bench.loop, **typed).native
            assert other.old.native is None
        own = retuned(bench, same.run, own={"gain": 0.5})
        assert own.native == same.native | {"gain": 0.5}
        for each in (run, other.run, own.run):
            assert (await apply(bench, each)).outcome == "applied"
        return same

    def columns():
        return recorded(heater(), every=4)

    _, proposal, same = with_a_run(tmp_path, scenario, columns)
    assert same.native == proposal.native and same.recording.scan_s == 1


@pytest.mark.parametrize(
    ("changed", "told"),
    [
        ({"pv": 300.0}, "outside the loop's pv_range"),
        ({"op": 4000.0}, "outside the loop's op_range"),
    ],
)
def test_a_recording_outside_the_ranges_is_not_saved(tmp_path, changed, told):
    columns = {tag: in_manual()[tag] + changed.get(tag, 0) for tag in ("time_s", "pv", "op")}
    result = saved(tmp_path, columns, heater().loop())
    assert (result.run, result.settings) == (None, None) and told in result.message
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_its_report_has_the_samples_before_and_after_the_apply(tmp_path):
    def without_a_setpoint():
        return {tag: in_manual()[tag] for tag in ("time_s", "pv", "op")}

    async def scenario(bench, run):
        before = report_data_of(bench.database, run)
        await apply(bench, run)
        return before, report_data_of(bench.database, run)

    _, _, (before, after) = with_a_run(tmp_path, scenario, without_a_setpoint)
    for each in (before, after):
        assert each.trend.sp is None and each.fitted and each.other_rules
        assert each.trend.pv == pytest.approx(in_manual()["pv"])
    assert "no controller was connected" in html_of(before)
    assert "not read from a controller" not in html_of(after)


@pytest.mark.slow
def test_a_master_is_checked_only_while_its_slave_follows_it(tmp_path):
    async def scenario(stand):
        like_the_vessel = heater(plant={"num": [2.0], "den": [60.0, 1.0], "delay_s": 10.0})
        columns = recorded(like_the_vessel, output_steps, period_s=60, every=2)
        run = saved(tmp_path, columns, stand.loops[MASTER], MASTER, MASTER).run
        refused = await stand.runner(MASTER).apply(run)
        assert refused.outcome == "refused" and "slave" in refused.message, refused.message
        assert stand.wires[MASTER].writes == []

    on_the_reactor(tmp_path, scenario, tuned_slave(controller={"mode": "auto"}))
