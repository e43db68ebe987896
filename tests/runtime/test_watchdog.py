"""Checks the agent's side of the PLC's watchdog."""

import asyncio

import pytest

from hil_sim.record import By, Written
from tests.harness import OVERSHOOT, heater, on_bench, tuned


def by_the_watchdog(bench):
    return [e for e in bench.plc.traffic if isinstance(e, Written) and e.by is By.WATCHDOG]


def test_is_armed_before_the_first_change_and_never_trips_in_a_normal_run(tmp_path):
    async def scenario(bench):
        applied = await bench.runner.apply((await bench.tune()).run)
        await asyncio.sleep(60)
        return applied

    bench, result = on_bench(tmp_path, scenario, watchdog=True)
    writes = [write for write in bench.wire.writes if write[0] != "heartbeat"]
    assert result.outcome == "applied" and not by_the_watchdog(bench)
    assert writes[0] == ("arm", 15)
    assert [value for tag, value in writes if tag == "arm"] == [15, 0, 14, 0]
    assert bench.tags() == {"sp": 50, **result.native}


@pytest.mark.parametrize("in_the_apply", [False, True])
def test_the_plc_restores_the_loop_of_a_dead_host(tmp_path, in_the_apply):
    async def scenario(bench):
        host = bench.host(tmp_path)
        run = (await bench.tune()).run if in_the_apply else None
        asyncio.get_running_loop().call_later(40, host.crash)
        lived, _ = await host.run(
            lambda runner: runner.apply(run) if run else runner.tune(OVERSHOOT)
        )
        assert not lived and bench.tags() != bench.found
        await asyncio.sleep(11)
        assert bench.tags() == bench.found
        return await bench.new_runner().recover()

    bench, result = on_bench(tmp_path, scenario, watchdog=True)
    assert "someone else" not in result.message
    bench.assert_as_found()


def test_the_plc_is_told_to_leave_what_an_operator_has_taken(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Waiting")
        bench.plc.write("sp", 41.0)
        await asyncio.sleep(0.6)
        bench.wire.down = True
        return await task

    bench, result = on_bench(tmp_path, scenario, watchdog=True)
    assert result.outcome == "restore-failed" and "watchdog may have done it" in result.message
    assert bench.tags() == bench.found | {"sp": 41}


def test_no_test_starts_if_the_plc_does_not_run_the_block(tmp_path):
    def scenario(bench):
        bench.plc.watchdog.scan = lambda *_: {}
        return bench.tune()

    bench, result = on_bench(tmp_path, scenario, watchdog=True)
    assert result.reason == "watchdog" and bench.plc.watchdog.arm == 0
    assert {tag for tag, _ in bench.wire.writes} == {"heartbeat", "arm"}


def test_a_trip_in_mid_test_is_named_and_is_no_takeover(tmp_path):
    _, result = tuned(
        tmp_path, heater(controller={"watchdog_s": 0.1, "scan_s": 0.05}), watchdog=True
    )
    assert result.reason == "watchdog"


def test_the_plc_takes_over_when_the_agents_writes_are_refused(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Waiting")

        def only_heartbeats(tag, value):
            if tag != "heartbeat":
                raise PermissionError("locked")
            bench.plc.write(tag, value)

        bench.wire.on_write = only_heartbeats
        return await task

    bench, result = on_bench(tmp_path, scenario, watchdog=True)
    assert (result.outcome, result.reason) == ("aborted", "write-failed") and by_the_watchdog(bench)
    bench.assert_as_found()


def test_an_armed_watchdog_keeps_another_host_out(tmp_path):
    def scenario(bench):
        bench.plc.write("arm", 15)
        return bench.tune()

    bench, result = on_bench(tmp_path, scenario, watchdog=True)
    assert (result.reason, bench.wire.writes) == ("busy", [])
