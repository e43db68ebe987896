"""Checks every way that a test is refused or stopped, and the state that the loop is left in."""

import asyncio
import math
import sqlite3

import pytest

from agent.runtime.jobs import tune
from agent.store.database import StoreError
from agent.store.journal import Journal
from tests.harness import OVERSHOOT, disturbed_as_it_ends, heater, on_bench, tuned


@pytest.mark.parametrize(
    ("plant", "overrides", "reason"),
    [
        (heater(), {"mode": 0}, "not-in-auto"),
        (heater(), {"pv": math.nan}, "bad-quality"),
        (heater(), {"gain": -1.0}, "wrong-profile"),
        (heater(), {"gain": 2.3e-41, "op": -4.8e33}, "bad-settings"),
        (heater(), {"pv": 70.0}, "no-room"),
        (heater(limits={"op": [49.7, 50.3]}), {}, "no-room"),
        (heater(sensor={"noise": 1.0}), {}, "too-noisy"),
        (heater(), {"pv": 53.0}, "not-steady"),
        (
            heater(controller={"kc": 3.6, "ti_s": 100.0}, load={"size": 3.0}),
            {},
            "growing-oscillation",
        ),
        (heater(), {"permissive": 0}, "no-permissive"),
        (heater(), {"pv": float(0x8003)}, "bad-quality"),
        (heater(limits={"gain": [0.5, 10]}), {}, "bad-settings"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_loop_that_is_not_ready_is_not_touched(tmp_path, plant, overrides, reason):
    def scenario(bench):
        bench.wire.overrides = overrides
        return bench.tune()

    bench, result = on_bench(tmp_path, scenario, plant)
    assert (result.outcome, result.reason, bench.wire.writes) == ("refused", reason, [])
    assert result.message.startswith("TIC101: ") and "Nothing was changed." in result.message


def stopped_by(state_dir, event, phase="Step 2", plant=None):
    async def scenario(bench):
        task = await bench.tune_until(phase, then_s=2)
        event(bench)
        return await task

    return on_bench(state_dir, scenario, plant)


@pytest.mark.parametrize("phase", ["Step 1", "Moving", "Waiting", "Step 2"])
@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (lambda bench: bench.runner.abort(), "interrupted"),
        (lambda bench: bench.wire.overrides.update(pv=math.nan), "bad-quality"),
        (lambda bench: bench.wire.overrides.update(pv=66.0), "pv-limit"),
        (lambda bench: bench.wire.overrides.update(op=100.0), "op-limit"),
    ],
    ids=["interrupted", "bad-quality", "pv-limit", "op-limit"],
)
def test_a_stop_in_any_phase_restores(tmp_path, phase, event, reason):
    async def scenario(bench):
        task = await bench.tune_until(phase, then_s=0.3)
        event(bench)
        return await task

    bench, result = on_bench(tmp_path, scenario)
    assert (result.outcome, result.reason, result.settings) == ("aborted", reason, None)
    assert "original settings restored" in result.message
    bench.assert_as_found()


def test_a_gain_goes_back_though_an_unreadable_output_proves_no_scan(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Restoring")
        bench.wire.overrides.update(op=math.nan)
        is_done, _ = await asyncio.wait([task], timeout=1200)
        bench.wire.overrides.clear()
        await task
        return is_done

    bench, is_done = on_bench(tmp_path, scenario)
    assert is_done
    bench.assert_as_found()


def test_the_time_limit(tmp_path):
    bench, result = tuned(tmp_path, heater(limits={"max_duration_s": 40}))
    assert (result.reason, round(result.test.elapsed_s)) == ("time-limit", 40)
    bench.assert_as_found()


def test_a_block_that_drops_its_integral_is_found_out_before_any_step(tmp_path):
    def scenario(bench):
        def write(tag, value):
            bench.plc.write(tag, value)
            bench.wire.overrides = {"op": 30.0} if (tag, value) == ("integral", 0) else {}

        bench.wire.on_write = write
        return bench.tune()

    bench, result = on_bench(tmp_path, scenario)
    assert (result.reason, bench.wire.writes) == ("bump", [("integral", 0), ("integral", 60)])


@pytest.mark.parametrize(
    ("tag", "value"), [("sp", 47.0), ("gain", 0.77), ("integral", 33.0), ("mode", 0)]
)
def test_what_the_operator_changes_stays_and_the_rest_goes_back(tmp_path, tag, value):
    bench, result = stopped_by(tmp_path, lambda bench: bench.plc.write(tag, value), "Moving")
    assert result.reason == "takeover"
    assert bench.plc.read([tag]) == [value]
    bench.found |= {} if tag == "mode" else {tag: value}
    bench.assert_as_found()


def test_a_controller_that_rounds_is_no_takeover(tmp_path):
    def scenario(bench):
        bench.wire.on_write = lambda tag, value: bench.plc.write(tag, round(value, 2))
        return bench.tune()

    bench, result = on_bench(tmp_path, scenario)
    assert result.outcome == "proposed"
    bench.assert_as_found()


@pytest.mark.parametrize(
    "tamper",
    [
        lambda tag, value: ("pv", value) if tag == "sp" else (tag, value),
        lambda tag, value: ("heartbeat", value) if tag == "sp" else (tag, value),
        lambda tag, value: (tag, min(value, 0.5) if tag == "gain" else value),
        lambda tag, value: (tag, max(value, 1.0) if tag == "integral" else value),
    ],
    ids=["refused", "ignored", "gain clamped", "integral clamped"],
)
def test_a_write_that_does_not_hold(tmp_path, tamper):
    def scenario(bench):
        bench.wire.on_write = lambda tag, value: bench.plc.write(*tamper(tag, value))
        return bench.tune()

    bench, result = on_bench(tmp_path, scenario)
    assert (result.outcome, result.reason) == ("aborted", "write-failed")
    bench.assert_as_found()


def with_a_limit_on_the_next_scan(tmp_path, limited_tag, limit):
    def scenario(bench):
        def write(tag, value):
            bench.plc.write(tag, value)
            if tag == limited_tag:
                asyncio.get_running_loop().call_later(0.1, bench.plc.write, tag, limit(value))

        bench.wire.on_write = write
        return bench.tune()

    return on_bench(tmp_path, scenario)


@pytest.mark.parametrize(
    ("limited_tag", "limit", "outcome"),
    [
        ("integral", lambda value: max(value, 1.0), "aborted"),
        ("gain", lambda value: min(value, 1.0), "aborted"),
        ("gain", lambda value: round(value, 2), "proposed"),
    ],
)
def test_a_limit_applied_on_the_next_scan_is_no_takeover(tmp_path, limited_tag, limit, outcome):
    bench, result = with_a_limit_on_the_next_scan(tmp_path, limited_tag, limit)
    assert (result.outcome, result.reason or "write-failed") == (outcome, "write-failed")
    bench.assert_as_found()


@pytest.mark.parametrize(
    ("tag", "limit"),
    [("integral", lambda value: value or 9999.0), ("sp", lambda value: min(max(value, 48), 52))],
)
def test_a_limit_that_an_operator_might_have_set_is_left_for_a_check(tmp_path, tag, limit):
    bench, result = with_a_limit_on_the_next_scan(tmp_path, tag, limit)
    (written,) = (value for each, value in bench.wire.writes if each == tag)
    bench.assert_left_for_a_check(result, **{tag: limit(written)})


def test_a_write_that_the_block_holds_for_a_far_scan_is_displaced(tmp_path):
    async def scenario(bench):
        waiting = {}
        bench.wire.on_write = waiting.__setitem__
        result = await bench.tune()
        for tag, value in waiting.items():
            bench.plc.write(tag, value)
        return result

    bench, result = on_bench(tmp_path, scenario)
    assert result.reason == "write-failed"
    bench.assert_as_found()


def test_a_write_that_is_refused_after_it_took_effect_is_undone(tmp_path):
    def scenario(bench):
        def write(tag, value):
            bench.plc.write(tag, value)
            raise ValueError("device failure")

        bench.wire.on_write = write
        return bench.tune()

    bench, result = on_bench(tmp_path, scenario)
    assert (result.outcome, result.reason) == ("aborted", "write-failed")
    bench.assert_as_found()


def test_a_limit_passed_during_a_smooth_restore_ends_the_ramp_and_is_reported(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Step 2", then_s=1)
        bench.runner.abort()
        await asyncio.sleep(1)
        assert bench.tags()["integral"] == 0
        bench.wire.overrides["pv"] = 66.0
        await asyncio.sleep(0.3)
        bench.assert_as_found()
        return await task

    _, result = on_bench(tmp_path, scenario)
    assert "Look at the loop now: PV 66 passed its limit of 65." in result.message


def test_a_disturbance_as_the_test_ends_withholds_the_settings(tmp_path):
    bench, result = on_bench(tmp_path, disturbed_as_it_ends)
    assert (result.outcome, result.reason, result.settings) == ("aborted", "disturbed", None)
    assert "PV is +11 from its setpoint" in result.message
    bench.assert_as_found()


def test_restores_when_a_lost_link_returns(tmp_path):
    def cut_for_a_while(bench):
        bench.wire.down = True
        asyncio.get_running_loop().call_later(30, setattr, bench.wire, "down", False)

    bench, result = stopped_by(tmp_path, cut_for_a_while, "Step 1")
    assert (result.outcome, result.reason) == ("aborted", "no-link")
    bench.assert_as_found()


async def stranded(bench):
    task = await bench.tune_until("Step 1", then_s=2)
    bench.wire.down = True
    result = await task
    bench.wire.down = False
    return result


def test_a_link_that_stays_down_lists_the_values_to_put_back(tmp_path):
    bench, result = on_bench(tmp_path, stranded)
    assert (result.outcome, bench.runner.status.state) == ("restore-failed", "RestoreFailed")
    assert "Put back by hand: sp = 50, integral = 60." in result.message
    assert len(bench.open_changes()) == 1


def test_the_next_test_finishes_an_open_restore_first(tmp_path):
    async def scenario(bench):
        await stranded(bench)
        return await bench.new_runner().tune(OVERSHOOT)

    bench, result = on_bench(tmp_path, scenario)
    assert (result.outcome, result.old.native["integral"]) == ("proposed", 60)
    assert "left unfinished" in result.warnings[0]
    bench.assert_as_found()


def test_recovery_keeps_what_someone_has_changed_since(tmp_path):
    async def scenario(bench):
        await stranded(bench)
        bench.plc.write("sp", 48.0)
        return await bench.new_runner().recover()

    bench, result = on_bench(tmp_path, scenario)
    assert "but for sp = 48 (it was 50)" in result.message
    bench.found["sp"] = 48
    bench.assert_as_found()


def test_an_open_restore_is_not_spent_on_another_plc_with_the_same_loop_name(tmp_path):
    async def scenario(bench):
        await stranded(bench)
        writes = len(bench.wire.writes)
        blocked = await bench.new_runner("elsewhere").tune(OVERSHOOT)
        assert (blocked.outcome, len(bench.wire.writes)) == ("restore-failed", writes)
        return await bench.new_runner("elsewhere").recover(moved=True)

    bench, _ = on_bench(tmp_path, scenario)
    bench.assert_as_found()


def test_one_test_for_each_loop(tmp_path):
    async def scenario(bench):
        first = await bench.tune_until("Step 1")
        return await bench.new_runner().tune(OVERSHOOT), await first

    _, (second, first) = on_bench(tmp_path, scenario)
    assert (second.reason, first.outcome) == ("busy", "proposed")


def test_the_originals_and_the_intent_are_on_disk_before_every_write(tmp_path):
    seen = []

    def scenario(bench):
        def check_the_disk(tag, value):
            disk = sqlite3.connect(bench.database.path)
            query = "SELECT originals, tag, value FROM writes JOIN changes ON changes.id = change"
            originals, *intent = disk.execute(query + " ORDER BY writes.id DESC").fetchone()
            disk.close()
            seen.append('"integral": 60' in originals and intent == [tag, value])
            bench.plc.write(tag, value)

        bench.wire.on_write = check_the_disk
        return bench.tune()

    on_bench(tmp_path, scenario)
    assert len(seen) > 5 and all(seen)


def fail_to_store(*_):
    raise StoreError("the disk is full")


def test_no_test_starts_without_a_journal(tmp_path, monkeypatch):
    monkeypatch.setattr(Journal, "open", fail_to_store)
    bench, result = tuned(tmp_path)
    assert (result.outcome, result.reason, bench.wire.writes) == ("refused", "store-failed", [])


def test_a_disk_that_fills_stops_the_test_but_not_the_restore(tmp_path, monkeypatch):
    def fill(_):
        monkeypatch.setattr(Journal, "record_intent", fail_to_store)

    bench, result = stopped_by(tmp_path, fill, "Step 1")
    assert (result.outcome, result.reason) == ("aborted", "store-failed")
    bench.assert_as_found()


@pytest.mark.parametrize("setpoint", [55.5, math.nan])
def test_a_faulty_experiment_cannot_write_past_the_limits(tmp_path, monkeypatch, setpoint):
    async def faulty(rig, *_):
        await rig.set_setpoint(52)
        await rig.set_setpoint(setpoint)

    monkeypatch.setattr(tune, "experiment", faulty)
    bench, result = tuned(tmp_path)
    assert (result.reason, bench.wire.writes) == ("internal-error", [("sp", 52), ("sp", 50)])
