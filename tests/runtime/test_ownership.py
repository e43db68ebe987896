"""Checks tag ownership under late writes, clamps, restarts and operators."""

import asyncio
import itertools

import pytest

from tests.harness import heater, on_bench, tuned, with_fault


def writes_of(bench, tag):
    return [value for written, value in bench.wire.writes if written == tag]


@pytest.mark.parametrize("late_s", [1.0, 3.0, 12.0, 29.0])
@pytest.mark.parametrize("after_write", [0, 1, 3])
def test_a_late_write_is_caught_and_undone(tmp_path, after_write, late_s):
    fault = {"kind": "late-write", "after_write": after_write, "for_s": late_s}

    async def scenario(bench):
        result = await bench.tune()
        await asyncio.sleep(60)
        return result

    bench, result = on_bench(tmp_path, scenario, heater(faults=[fault]))
    assert any(getattr(entry, "by", None) == "late client" for entry in bench.plc.traffic)
    assert result.reason == (None if late_s < 2 else "no-link")
    bench.assert_as_found()


def test_a_write_that_never_arrives_is_named(tmp_path):
    bench, result = tuned(tmp_path, heater(faults=[{"kind": "lost-write"}]))
    assert any("integral = 0 was never seen to arrive" in text for text in result.warnings)
    bench.assert_as_found()


def test_a_late_write_over_an_operators_value_gives_way_to_it_again(tmp_path):
    faults = [
        {"kind": "late-write", "after_write": 1, "for_s": 15.0},
        {"kind": "takeover", "after_write": 2, "at_s": 8.0, "tag": "sp", "value": 61.0},
    ]
    bench, result = tuned(tmp_path, heater(faults=faults))
    assert writes_of(bench, "sp")[-1] == 61 and "sp = 61 (it was 50)" in result.message
    bench.found["sp"] = 61
    bench.assert_as_found()


@pytest.mark.parametrize(("after_write", "tag"), [(1, "integral"), (2, "sp")])
def test_an_operator_who_acts_just_as_a_clamp_would_still_wins(tmp_path, after_write, tag):
    upward = writes_of(tuned(tmp_path / "undisturbed")[0], "sp")[0] > 50
    value = 33.0 if tag == "integral" else 52.0 if upward else 48.0
    fault = {"kind": "takeover", "after_write": after_write, "tag": tag, "value": value}
    bench, result = tuned(tmp_path, heater(faults=[fault | {"at_s": 0.01}]))
    assert len(writes_of(bench, tag)) == 1  # Nothing is written to find out who set it.
    bench.assert_left_for_a_check(result, **{tag: value})


@pytest.mark.parametrize("phase", ["Step 1", "Moving", "Step 2"])
def test_an_operator_who_goes_to_manual_does_not_find_the_loop_in_p_only(tmp_path, phase):
    bench, result = with_fault(tmp_path, "takeover", phase, tag="mode", value=0.0)
    assert result.reason == "takeover" and "put the loop in manual" in result.message
    assert bench.plc.read(["mode"]) == [0] and not writes_of(bench, "mode")
    bench.assert_as_found()


def test_a_setting_that_is_changed_in_the_restore_leaves_findings_but_no_proposal(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Restoring")
        bench.plc.press([("derivative", 0.7)])
        return await task

    bench, result = on_bench(tmp_path, scenario)
    assert (result.reason, result.settings) == ("takeover", None) and result.features
    bench.found["derivative"] = 0.7
    bench.assert_as_found()


def test_a_takeover_message_lists_the_mode_too(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Step 1", then_s=1)
        bench.plc.press([("sp", 41.0), ("mode", 0.0)])
        return await task

    _, result = on_bench(tmp_path, scenario)
    assert "sp = 41 (it was 50) and mode = manual (it was auto)" in result.message


@pytest.mark.slow_except("0.1")
@pytest.mark.parametrize("step", [0.1, 0.01])
def test_rounding_of_every_value_is_no_takeover(tmp_path, step):
    faults = [{"kind": "rounding", "tag": tag, "value": step} for tag in ("sp", "gain", "integral")]

    async def scenario(bench):
        proposal = await bench.tune()
        return proposal, await bench.runner.apply(proposal.run), await bench.runner.rollback()

    plant = heater(faults=faults, limits={"max_step": 4.37})
    bench, results = on_bench(tmp_path, scenario, plant)
    assert [result.outcome for result in results] == ["proposed", "applied", "rolled-back"]
    bench.assert_as_found()


def test_a_cold_restart_leaves_nothing_to_do(tmp_path):
    bench, result = with_fault(tmp_path, "cold-restart", "Moving", for_s=20.0)
    assert (result.outcome, result.reason) == ("aborted", "no-link")
    assert "someone else" not in result.message
    bench.assert_as_found()


def test_a_plc_that_comes_back_with_older_settings_of_ours_is_restored(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Waiting")
        bench.inject("restart", for_s=10.0)
        await asyncio.sleep(5)
        bench.plc.write("gain", writes_of(bench, "gain")[0])
        return await task

    bench, _ = on_bench(tmp_path, scenario)
    bench.assert_as_found()


def test_reconnecting_backs_off_and_goes_on_for_the_stated_time(tmp_path):
    tries_s = []

    async def scenario(bench):
        task = await bench.tune_until("Step 1", then_s=2)

        async def refuse(_):
            tries_s.append(asyncio.get_running_loop().time())
            raise ConnectionError("the link is down")

        bench.wire.read = refuse
        return await task

    _, result = on_bench(tmp_path, scenario)
    pauses_s = [later - earlier for earlier, later in itertools.pairwise(tries_s[2:-1])]
    assert result.outcome == "restore-failed"
    assert pauses_s == pytest.approx([0.25, 0.5, 1, 2, 4] + [5] * 10)
    assert tries_s[-1] - tries_s[2] == pytest.approx(60)


@pytest.mark.parametrize("then_s", [0.0, 2.0])
@pytest.mark.parametrize(("tag", "glitch"), [("sp", 0.0), ("sp", 47.0), ("gain", 0.01)])
def test_one_wrong_reading_is_neither_kept_nor_written(tmp_path, tag, glitch, then_s):
    async def scenario(bench):
        task = await bench.tune_until("Moving", then_s)
        read = bench.wire.read

        async def wrong_once(tags):
            bench.wire.read = read
            return [glitch if t == tag else v for t, v in zip(tags, await read(tags), strict=True)]

        bench.wire.read = wrong_once
        return await task

    bench, result = on_bench(tmp_path, scenario)
    assert result.outcome == "aborted" and glitch not in writes_of(bench, tag)
    bench.assert_as_found()


def test_a_plc_that_serves_zeros_as_it_starts_is_waited_for(tmp_path):
    bench, result = with_fault(tmp_path, "blank", "Waiting", for_s=20.0)
    assert result.reason == "bad-quality" and "someone else" not in result.message
    bench.assert_as_found()


def test_a_block_that_holds_no_step_of_the_ramp_back_still_gets_its_gain(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Step 2", then_s=1)

        def only_the_original(tag, value):
            if tag != "gain" or value == 0.3:
                bench.plc.write(tag, value)

        bench.wire.on_write = only_the_original
        bench.runner.abort()
        return await task

    bench, result = on_bench(tmp_path, scenario)
    assert result.outcome == "aborted"
    bench.assert_as_found()


def test_a_write_that_was_answered_and_ignored_is_not_waited_for(tmp_path):
    bench, result = tuned(tmp_path, heater(faults=[{"kind": "ignored-write"}]))
    assert (result.reason, result.warnings) == ("write-failed", ()) and result.test.elapsed_s < 30
    bench.assert_as_found()


def test_a_clamp_in_the_server_and_a_tighter_one_in_the_block(tmp_path):
    faults = [
        {"kind": "clamp", "tag": "integral", "range": (1.0, 99.0)},
        {"kind": "clamp-on-scan", "tag": "integral", "range": (5.0, 99.0)},
    ]
    bench, result = tuned(tmp_path, heater(faults=faults))
    assert result.reason == "write-failed"
    bench.assert_as_found()
