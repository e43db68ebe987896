"""Checks that an apply is written, refused or undone as a whole."""

import asyncio

import pytest

from agent.store.runs import Runs
from hil_sim.blocks.base import Span
from tests.harness import heater, on_bench


def applied_after(state_dir, meanwhile):
    async def scenario(bench):
        proposal = await bench.tune()
        bench.wire.writes.clear()
        runner = await meanwhile(bench) or bench.new_runner()
        return proposal, await runner.apply(proposal.run)

    bench, (proposal, result) = on_bench(state_dir, scenario)
    return bench, proposal, result


async def nothing(_):
    await asyncio.sleep(60)


def test_writes_the_proposal_and_records_it(tmp_path):
    bench, proposal, result = applied_after(tmp_path, nothing)
    assert result.outcome == "applied"
    assert bench.tags() == {"sp": 50, **proposal.native}
    assert Runs(bench.database).get(proposal.run).result == result.as_json()
    assert not bench.open_changes()


def test_does_not_bump_an_output_that_is_under_a_large_error(tmp_path):
    async def move_the_setpoint(bench):
        bench.plc.write("sp", 60.0)
        await asyncio.sleep(1)

    bench, proposal, result = applied_after(tmp_path, move_the_setpoint)
    assert result.outcome == "applied"
    assert 10 * (proposal.native["gain"] - 0.3) > 5  # The bump that one write would have caused.
    assert bench.largest_gain_bump() < 0.5


def test_applying_twice_writes_nothing_more(tmp_path):
    async def scenario(bench):
        run = (await bench.tune()).run
        await bench.runner.apply(run)
        bench.wire.writes.clear()
        return await bench.runner.apply(run)

    bench, result = on_bench(tmp_path, scenario)
    assert (result.outcome, bench.wire.writes) == ("applied", [])


async def retuned_by_hand(bench):
    bench.plc.write("integral", 45.0)


async def another_plc(bench):
    return bench.new_runner("elsewhere")


async def interrupted(bench):
    bench.runner.abort()
    return bench.runner


@pytest.mark.slow_except("another_plc-no-proposal")
@pytest.mark.parametrize(
    ("meanwhile", "reason"),
    [
        (retuned_by_hand, "settings-changed"),
        (another_plc, "no-proposal"),
        (interrupted, "interrupted"),
    ],
)
def test_refuses_and_keeps_the_proposal(tmp_path, meanwhile, reason):
    bench, proposal, result = applied_after(tmp_path, meanwhile)
    assert (result.outcome, result.reason, bench.wire.writes) == ("refused", reason, [])
    assert Runs(bench.database).get(proposal.run).result == proposal.as_json()


def test_half_an_apply_is_undone(tmp_path):
    async def lock_the_gain(bench):
        bench.wire.on_write = lambda tag, value: bench.plc.write(tag.replace("gain", "pv"), value)

    bench, _, result = applied_after(tmp_path, lock_the_gain)
    assert (result.outcome, result.reason) == ("aborted", "write-failed")
    assert bench.wire.writes[0][0] == "integral"
    bench.assert_as_found()


def test_plc_logic_that_overwrites_a_setting_a_scan_later_is_noticed(tmp_path):
    async def recipe_holds_the_gain(bench):
        def write(tag, value):
            bench.plc.write(tag, value)
            asyncio.get_running_loop().call_later(0.1, bench.plc.write, "gain", 0.3)

        await asyncio.sleep(60)
        bench.wire.on_write = write

    bench, _, result = applied_after(tmp_path, recipe_holds_the_gain)
    assert (result.outcome, result.reason) == ("aborted", "write-failed")
    bench.assert_as_found()


def test_a_run_without_settings_cannot_be_applied(tmp_path):
    async def scenario(bench):
        bench.wire.overrides["mode"] = 0
        return await bench.runner.apply((await bench.tune()).run)

    bench, result = on_bench(tmp_path, scenario)
    assert (result.reason, bench.wire.writes) == ("no-proposal", [])


def test_every_headline_gives_what_a_deltav_block_on_0_to_10_bar_holds(tmp_path):
    async def scenario(bench):
        proposal = await bench.tune("auto")
        return proposal, await bench.runner.apply(proposal.run)

    limits = {"pv": [3.5, 6.5], "max_step": 0.5}
    plant = heater(controller={"block": "emerson-deltav"}, limits=limits)
    bench, results = on_bench(tmp_path, scenario, plant, pv_range=Span(0.0, 10.0))
    gain, reset = bench.plc.read(["gain", "integral"])
    for result in results:
        assert result.settings.kc == pytest.approx(10 * gain)
        assert f"GAIN {gain:.3g} and RESET {reset:.3g} s" in result.message
        assert "Kc" not in result.message
    overshoot = results[0].predicted.new.setpoint_overshoot
    assert f"Predicted setpoint overshoot {100 * overshoot:.0f} %." in results[0].message


def test_a_stopped_apply_gives_no_settings_but_still_their_predictions(tmp_path):
    async def scenario(bench):
        proposal = await bench.tune("auto")
        task = asyncio.ensure_future(bench.runner.apply(proposal.run))
        await bench.until("Writing", task)
        bench.runner.abort()
        return proposal.as_json(), (await task).as_json()

    _, (proposed, stopped) = on_bench(tmp_path, scenario)
    assert (stopped["outcome"], stopped["settings"], stopped["native"]) == ("aborted", None, None)
    assert all(stopped[key] == proposed[key] is not None for key in ("predicted", "classic"))
