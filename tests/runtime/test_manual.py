"""Checks going to manual and back: no bump, never left there, and the operator wins."""

import asyncio
import itertools
import re

import pytest

from tests.harness import choices, heater, on_bench

MID_RELAY = {"phase": "Relay: waiting", "then_s": 2.0, "method": "relay"}
either_block = pytest.mark.parametrize(
    "block", [{}, {"manual_op_tracks": True}], ids=["manual_op stays", "manual_op follows"]
)


def switches(bench):
    return [pair for pair in itertools.pairwise(bench.plc.scans) if pair[0].mode != pair[1].mode]


def by_hand(bench):
    return tuple(bench.plc.read(["mode", "manual_op"]))


@pytest.mark.slow_except("relay-manual_op follows")
@either_block
@pytest.mark.parametrize("method", ["relay", "kappa"])
def test_no_switch_bumps_the_output_though_manual_op_was_stale(tmp_path, block, method):
    async def scenario(bench):
        bench.plc.write("manual_op", 5.0)
        await bench.after_a_scan()
        return await bench.tune(method)

    bench, result = on_bench(tmp_path, scenario, heater(controller=block))
    assert result.outcome == "proposed", result.message
    (before, first), *others = switches(bench)
    assert abs(first.op - before.op) < 0.6  # The relay's first move is in it.
    assert all(abs(b.op - a.op) < 0.5 for a, b in others if b.mode == 1)
    assert min(scan.op for scan in bench.plc.scans) > 40
    assert by_hand(bench) == pytest.approx((1, 50 if block else 5), abs=1.5)


@pytest.mark.parametrize("op_tag", ["op", "manual_op"], ids=["two tags", "one tag for both"])
def test_an_abort_steadies_the_output_before_it_goes_back_to_auto(tmp_path, op_tag):
    async def scenario(bench):
        task = await bench.tune_until(**MID_RELAY)
        level = bench.plc.block.op
        bench.runner.abort()
        await task
        return level

    plant = heater(controller={"manual_op_tracks": op_tag != "op"})
    tags = plant.loop().tags.model_copy(update={"op": op_tag})
    bench, level = on_bench(tmp_path, scenario, plant, loop={"tags": tags})
    before, after = switches(bench)[-1]
    assert abs(level - 50) > 2.5 and (before.op, after.op) == pytest.approx((50, 50), abs=0.3)
    bench.assert_as_found()


def with_operator(tmp_path, moment, *changes, **block):
    async def scenario(bench):
        task = await bench.tune_until(**moment)
        for tag, value in changes:
            bench.inject("takeover", tag=tag, value=value)
        return await task

    return on_bench(tmp_path, scenario, heater(controller=block))


@either_block
def test_an_operator_who_sets_the_output_keeps_the_loop_in_manual(tmp_path, block):
    bench, result = with_operator(tmp_path, MID_RELAY, ("manual_op", 44.0), **block)
    assert result.outcome == "restore-failed" and "IT IS STILL IN MANUAL" in result.message
    assert "by hand: mode = auto" in result.message
    assert by_hand(bench) == (0, 44.0) and bench.tags() == bench.found


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_an_operator_who_goes_to_auto_keeps_it(tmp_path, mode):
    bench, result = with_operator(tmp_path, MID_RELAY, ("mode", 1.0), mode=mode)
    assert result.reason == "takeover" and by_hand(bench) == (1, 50)


@pytest.mark.slow_except("auto-manual_op follows")
@either_block
@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_an_operator_who_goes_to_manual_in_the_moment_step_keeps_the_output(tmp_path, block, mode):
    moment = {"phase": "Moment step", "then_s": 2.0, "method": "kappa"}
    bench, result = with_operator(tmp_path, moment, ("mode", 0.0), mode=mode, **block)
    _, taken = switches(bench)[-1]
    assert (
        result.reason == "takeover" and by_hand(bench) == (0, taken.op) and abs(taken.op - 50) > 3
    )
    assert bench.tags() == bench.found


def test_an_output_that_the_block_clamps_is_no_takeover(tmp_path):
    clamp = {"kind": "clamp-on-scan", "tag": "manual_op", "range": [48.0, 52.0]}
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("relay"), heater(faults=[clamp]))
    assert result.reason == "write-failed"
    bench.assert_as_found()


def test_an_output_that_does_not_follow_manual_op_stops_the_test(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until(**MID_RELAY)
        bench.inject("override", value=50.0)
        return await task

    bench, result = on_bench(tmp_path, scenario)
    assert result.reason == "saturated" and "manual_op" in result.message
    bench.assert_as_found()


def test_a_switch_to_manual_that_arrives_late_finds_the_output_steady_and_is_undone(tmp_path):
    async def scenario(bench):
        bench.plc.write("manual_op", 5.0)
        bench.inject("late-write", after_write=1, for_s=12.0)
        return await bench.tune("relay")

    bench, result = on_bench(tmp_path, scenario)
    assert result.reason == "no-link" and len(switches(bench)) == 2
    assert min(scan.op for scan in bench.plc.scans) > 49 and by_hand(bench) == (1, 5)


def test_a_lost_link_lists_the_mode_among_the_values_to_put_back(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until(**MID_RELAY)
        bench.wire.down = True
        failed = await task
        bench.wire.down = False
        return failed, await bench.new_runner().recover()

    bench, (failed, _) = on_bench(tmp_path, scenario)
    assert failed.outcome == "restore-failed"
    rest_op = re.search(r"by hand: manual_op = ([\d.]+), mode = auto\.", failed.message)[1]
    assert float(rest_op) == pytest.approx(50, abs=0.1)
    bench.assert_as_found()


@either_block
@pytest.mark.parametrize("watchdog", [False, True], ids=["recover", "watchdog"])
def test_after_a_crash_the_loop_goes_back_to_auto_from_its_steady_state(tmp_path, block, watchdog):
    async def scenario(bench):
        host = bench.host(tmp_path)
        asyncio.get_running_loop().call_later(60, host.crash)
        await host.run(lambda runner: runner.tune(choices("relay").request()))
        assert bench.plc.read(["mode"]) == [0]
        await (asyncio.sleep(12) if watchdog else host.run(lambda runner: runner.recover()))

    bench, _ = on_bench(tmp_path, scenario, heater(controller=block), watchdog=watchdog)
    before, after = switches(bench)[-1]
    assert after.mode == 1 and (before.op, after.op) == pytest.approx((50, 50), abs=0.5)
