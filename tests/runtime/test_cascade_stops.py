"""What refuses or stops a run in a cascade, and what must not."""

import asyncio
import gc
import weakref

import pytest

from agent.controller.cascade import Cascade
from agent.runtime.runner import Runner
from agent.simulation.plant_file import block_on
from agent.site.schema import AgentSection
from agent.store.database import Database
from agent.store.journal import Journal
from hil_sim.blocks.base import AUTO, CASCADE, MANUAL
from hil_sim.cascade import CascadedPlc
from hil_sim.spec import SlaveSpec
from hil_sim.virtual_time import run_on_virtual_time
from tests.cascades import GENERIC, MASTER, SLAVE, on_the_reactor, reactor, tuned_slave
from tests.harness import Wire

PIDE = {"block": "rockwell-pide-dependent"}
NEAR_THE_LIMIT = {SLAVE: {"limits": {"op": [5, 49]}}}
HEALTHY = {
    "noisy": tuned_slave(sensor={"noise": 1.0}),
    "noisy and slow": reactor(sensor={"noise": 1.5, "noise_lag_s": 2.0}),
    "sluggish": reactor(controller={"kc": 0.3, "ti_s": 30.0}),
    "long dead time": reactor(plant={"delay_s": 12.0}, controller={"kc": 0.2, "ti_s": 5.0}),
    "wandering load": tuned_slave(wander=[{"kind": "low-pass", "size": 3.0, "time_s": 30.0}]),
    "backlash": tuned_slave(valve={"backlash": 3.0}),
    "scaled": tuned_slave(controller=GENERIC, sp_per_op=0.3),
    "reversed": tuned_slave({"controller": {"action": "direct"}}, sp_per_op=-1.0),
    "ramped setpoint": tuned_slave(controller={"sp_ramp_per_s": 0.3}),
    "coarse": tuned_slave(sensor={"noise": 0.0, "quantum": 0.5}),
    "rounded setpoint": tuned_slave(
        controller=GENERIC, faults=[{"kind": "rounding", "tag": "sp", "value": 1.0}]
    ),
    "slow link": tuned_slave(faults=[{"kind": "link-slow", "value": 1.2}]),
    "no integral": reactor(controller=GENERIC | {"kc": 2.0, "ti_s": 0.0}),
}


def with_fault(state_dir, kind, plant=None, method=None, site_keys=None, **keys):
    async def scenario(stand):
        task = await stand.once_it_moves(stand.tune(method=method))
        await asyncio.sleep(5)
        stand.inject(kind, **keys)
        return await task

    return on_the_reactor(state_dir, scenario, plant or tuned_slave(), keys=site_keys)


@pytest.mark.parametrize(
    ("slave", "keys", "reason", "words"),
    [
        ({"mode": "auto"}, None, "slave-not-following", "Put TIC102 in cascade"),
        (PIDE | {"mode": "manual"}, None, "slave-not-following", "TIC102 is in manual"),
        (GENERIC | {"mode": "manual"}, None, "slave-not-following", "Put TIC102 in auto"),
        ({}, NEAR_THE_LIMIT, "slave-saturated", "limits are [5, 49]"),
        ({}, {SLAVE: {"limits": {"pv": [60, 70]}}}, "pv-limit", "the PV of its slave TIC102"),
    ],
)
def test_a_master_is_refused_for_its_slave(tmp_path, slave, keys, reason, words):
    plant = reactor(controller=slave)
    stand, result = on_the_reactor(tmp_path, lambda stand: stand.tune(), plant, keys=keys)
    assert (result.outcome, result.reason) == ("refused", reason) and words in result.message
    assert not stand.wires[MASTER].writes and not stand.wires[SLAVE].writes


@pytest.mark.parametrize(
    ("kind", "keys", "reason", "words"),
    [
        ("takeover", {"tag": "mode", "value": 1.0}, "slave-not-following", "TIC102 is in auto"),
        ("takeover", {"tag": "gain", "value": 0.5}, "takeover", "changed its slave TIC102"),
        ("plant-gain", {"value": 0.0}, "slave-not-following", "has come no nearer"),
        ("load", {"value": -46.0}, "slave-saturated", "its limits are [5, 95]"),
        ("output-clamp", {"range": (0.0, 52.0)}, "slave-saturated", "its output stays at 52"),
        ("frozen-pv", {}, "frozen-data", "at its slave TIC102"),
        ("bad-pv", {}, "bad-quality", "at its slave TIC102, the pv tag"),
        ("link-silent", {}, "no-link", "at its slave TIC102"),
    ],
)
def test_a_master_is_stopped_and_restored_for_its_slave(tmp_path, kind, keys, reason, words):
    stand, result = with_fault(tmp_path, kind, **keys)
    assert (result.outcome, result.reason) == ("aborted", reason) and words in result.message
    assert result.test.elapsed_s < 100
    stand.assert_master_as_found()


def test_a_test_is_stopped_before_it_drives_the_slave_far_past_its_limits(tmp_path):
    keys = {SLAVE: {"limits": {"pv": [48, 52]}}}
    stand, result = on_the_reactor(tmp_path, lambda s: s.tune(), tuned_slave(), keys=keys)
    assert (result.outcome, result.reason) == ("aborted", "pv-limit")
    assert "the PV of its slave TIC102" in result.message
    assert max(abs(scan.pv - 50) for scan in stand.slave.scans) < 4
    stand.assert_master_as_found()


@pytest.mark.slow_except("auto")
@pytest.mark.parametrize("method", ["auto", "step", "relay"])
def test_a_local_setpoint_shows_though_the_block_has_no_cascade_mode(tmp_path, method):
    plant = tuned_slave(controller=GENERIC, connected=False)
    stand, result = on_the_reactor(tmp_path, lambda stand: stand.tune(method=method), plant)
    assert result.reason == "slave-not-following" and "setpoint stayed at 50" in result.message
    stand.assert_master_as_found()


@pytest.mark.slow_except("relay-1")
@pytest.mark.parametrize(
    ("method", "limit"), [("auto", 4), ("step", 1), ("relay", 1), ("relay", 3)]
)
def test_a_limit_on_the_slaves_setpoint_stops_the_test(tmp_path, method, limit):
    async def scenario(stand):
        stand.inject("clamp-on-scan", tag="sp", range=(50.0 - limit, 50.0 + limit))
        return await stand.tune(method=method)

    _, result = on_the_reactor(tmp_path, scenario, tuned_slave(controller=GENERIC))
    assert result.reason == "slave-not-following", (result.message, result.model)
    assert "set limits.op of TIC101 inside it" in result.message


@pytest.mark.slow
def test_a_clamp_shows_though_noise_keeps_lifting_the_output_off_it(tmp_path):
    plant = tuned_slave(controller=PIDE, sensor={"noise": 0.3})
    assert with_fault(tmp_path, "output-clamp", plant, range=(0.0, 51.0))[1].reason == (
        "slave-saturated"
    )


@pytest.mark.slow
def test_a_clamp_shows_on_a_transmitter_whose_range_dwarfs_the_test(tmp_path):
    wide = {"plant": {"num": [0.05]}, "controller": {"kc": 26.6}, "sensor": {"noise": 0.002}}
    plant = tuned_slave({"plant": {"num": [40.0]}}, sp_per_op=0.05, **wide)
    _, result = with_fault(tmp_path, "output-clamp", plant, "relay", range=(48.0, 52.0))
    assert result.reason == "slave-saturated"


@pytest.mark.slow
def test_a_slow_slave_with_a_dead_valve_is_named_once_the_test_has_failed(tmp_path):
    plant = reactor(controller={"kc": 0.3, "ti_s": 60.0})
    _, result = with_fault(tmp_path, "plant-gain", plant, value=0.0)
    assert result.reason == "slave-not-following"
    assert "PV did not respond" in result.message and "its PV by only" in result.message


@pytest.mark.slow
def test_a_setpoint_that_another_loop_moves_is_named_once_the_test_has_failed(tmp_path):
    async def scenario(stand):
        task = asyncio.ensure_future(stand.tune())
        while not task.done():
            stand.slave.operate("sp", 50 + 0.01 * (stand.slave.time_s * 7 % 5))
            await asyncio.sleep(1)
        return task.result()

    _, result = on_the_reactor(tmp_path, scenario, tuned_slave(controller=GENERIC, connected=False))
    assert "its setpoint did not move with the output of TIC101" in result.message


def test_a_master_that_is_forced_to_manual_blames_its_slave(tmp_path):
    async def scenario(stand):
        task = await stand.once_it_moves(stand.tune())
        await asyncio.sleep(5)
        stand.slave.operate("mode", AUTO)
        stand.master.operate("mode", MANUAL)
        return await task

    # The slave is read so seldom that the master's own change of mode is seen first.
    _, result = on_the_reactor(tmp_path, scenario, keys={SLAVE: {"sample_time_s": 9.0}})
    assert result.reason == "slave-not-following" and "TIC102 is in auto" in result.message


def test_one_lost_reading_and_a_slow_slave_link_neither_stop_nor_delay_a_test(tmp_path):
    async def scenario(stand):
        task = await stand.once_it_moves(stand.tune())
        stand.inject("link-slow", value=1.5)
        stand.inject("lost-read", every_s=20.0)
        await asyncio.sleep(60)
        stand.last_runner.abort()
        return await task

    stand, result = on_the_reactor(tmp_path, scenario)
    assert result.reason == "interrupted" and not result.warnings
    times_s = stand.last_runner.status.trace.time_s
    assert len(times_s) == pytest.approx(times_s[-1] / 0.5, abs=2)
    stand.assert_master_as_found()


def test_a_job_that_its_slave_has_stopped_leaves_no_reference_cycle(tmp_path):
    async def scenario(stand):
        task = await stand.once_it_moves(stand.tune())
        stand.inject("takeover", tag="mode", value=1.0)
        await task
        return weakref.ref(vars(stand).pop("last_runner")._context.cascade)

    gc.disable()
    try:
        assert on_the_reactor(tmp_path, scenario)[1]() is None
    finally:
        gc.enable()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "method"), [(1, "auto"), (2, "auto"), (3, "relay")])
@pytest.mark.parametrize("slave", HEALTHY)
def test_a_healthy_cascade_is_not_stopped(tmp_path, slave, seed, method):
    plant = HEALTHY[slave]
    stand, result = on_the_reactor(tmp_path, lambda s: s.tune(method=method), plant, seed=seed)
    assert result.outcome == "proposed", result.message
    stand.assert_master_as_found()


def test_only_a_check_step_needs_the_slave(tmp_path):
    async def scenario(stand):
        run = (await stand.tune()).run
        task = await stand.once_it_moves(stand.runner(MASTER).apply(run, verify=True))
        stand.slave.operate("mode", AUTO)
        stopped = await task
        stand.assert_master_as_found()
        refused = await stand.runner(MASTER).apply(run, verify=True)
        return stopped, refused, await stand.runner(MASTER).apply(run)

    _, (stopped, refused, applied) = on_the_reactor(tmp_path, scenario, tuned_slave())
    assert (stopped.outcome, stopped.reason) == ("aborted", "slave-not-following")
    assert (refused.outcome, refused.reason) == ("refused", "slave-not-following")
    assert applied.outcome == "applied" and "TIC102 is in auto" in applied.warnings[-1]


@pytest.mark.parametrize(("first", "second"), [(MASTER, SLAVE), (SLAVE, MASTER)])
def test_the_two_are_never_tested_together(tmp_path, first, second):
    async def scenario(stand):
        task = await stand.once_it_moves(stand.tune(first), first)
        refused = await stand.tune(second)
        task.cancel()
        await asyncio.wait([task])
        return refused

    stand, result = on_the_reactor(tmp_path, scenario)
    assert result.reason == "busy" and "cascade of TIC101" in result.message
    assert not stand.wires[second].writes


def test_a_master_waits_for_the_recovery_of_its_slave(tmp_path):
    async def scenario(stand):
        context = stand.runner(SLAVE)._context
        context.runs.start("crashed", SLAVE, context.block.location, "auto")
        Journal(stand.database).open(context.new_change("crashed", "test", {}))
        return await stand.tune()

    _, result = on_the_reactor(tmp_path, scenario)
    assert result.reason == "busy" and "run crashed on its slave TIC102" in result.message


def test_the_innermost_of_three_loops_stops_the_outermost(tmp_path):
    async def main():
        clock, plant = asyncio.get_running_loop().time, tuned_slave()
        flow = plant.slave.model_dump(exclude_unset=True) | {"plant": {"num": [1.0], "den": [1, 1]}}
        inner = CascadedPlc(SlaveSpec.model_validate(flow), clock)
        middle = CascadedPlc(plant.slave, clock, inner, seed=1)
        outer = CascadedPlc(plant, clock, middle, seed=2)
        of_the_flow = plant.slave_loop().model_copy(update={"master": SLAVE})
        slaves = (
            block_on(Wire(middle), plant.slave, plant.slave_loop(), "middle", SLAVE),
            block_on(Wire(inner), plant.slave, of_the_flow, "inner", "FIC103"),
        )
        block, database = block_on(Wire(outer), plant, plant.loop()), Database(tmp_path)
        runner = Runner(block, database, AgentSection(), cascade=Cascade(MASTER, slaves=slaves))
        inner.at(35.0, lambda: setattr(inner, "is_connected", False))
        return await runner.tune()

    message = run_on_virtual_time(main()).message
    assert "its slave FIC103 is not following" in message and "output of TIC102 went" in message


def under_a_load(mode="auto", **slave):
    """Returns a reactor whose master has cause to act while its slave is tested."""
    controller = {"kc": 3.0, "ti_s": 30.0, "mode": mode}
    return reactor({"controller": controller, "load": {"size": 10.0}}, **slave)


def test_a_slaves_test_stops_once_its_master_has_wound_up(tmp_path):
    stand, result = on_the_reactor(tmp_path, lambda stand: stand.tune(SLAVE), under_a_load())
    assert (result.outcome, result.reason) == ("aborted", "master-windup")
    assert "Put TIC101 in manual" in result.message
    assert "has no effect during the test" in stand.last_runner.status.notices[0]
    assert stand.slave.block.mode == CASCADE and not stand.wires[MASTER].writes


def test_a_smaller_jump_on_the_return_to_cascade_is_reported(tmp_path):
    plant = reactor({"controller": {"kc": 3.0, "ti_s": 30.0}})
    _, result = on_the_reactor(tmp_path, lambda stand: stand.tune(SLAVE), plant)
    assert result.outcome == "proposed"
    assert any("bumps the setpoint on the return" in each for each in result.warnings)


@pytest.mark.parametrize(
    "plant",
    [under_a_load("manual"), under_a_load(master_tracks=True, sp_per_op=0.3)],
    ids=["in manual", "tracking"],
)
def test_a_master_that_cannot_wind_up_is_no_concern(tmp_path, plant):
    _, result = on_the_reactor(tmp_path, lambda stand: stand.tune(SLAVE), plant)
    assert result.outcome == "proposed" and not any(MASTER in each for each in result.warnings)


@pytest.mark.parametrize(("limits", "reason"), [([49.8, 50.2], "pv-limit"), ([60, 70], None)])
def test_a_slaves_test_stops_if_the_masters_pv_leaves_its_limits(tmp_path, limits, reason):
    keys = {MASTER: {"limits": {"pv": limits}}}
    _, result = on_the_reactor(tmp_path, lambda stand: stand.tune(SLAVE), keys=keys)
    assert result.reason == reason


@pytest.mark.parametrize(("mode", "reason"), [("cascade", "no-link"), ("auto", None)])
def test_a_slave_leaves_cascade_only_while_its_master_can_be_read(tmp_path, mode, reason):
    async def scenario(stand):
        stand.wires[MASTER].down = True
        return await stand.tune(SLAVE)

    stand, result = on_the_reactor(tmp_path, scenario, reactor(controller={"mode": mode}))
    assert result.reason == reason and bool(stand.wires[SLAVE].writes) == (reason is None)


def test_a_slave_returns_to_cascade_though_its_master_is_lost(tmp_path):
    async def scenario(stand):
        task = await stand.once_it_moves(stand.tune(SLAVE), SLAVE)
        stand.inject("link-silent", MASTER)
        return await task

    stand, result = on_the_reactor(tmp_path, scenario)
    assert result.outcome == "aborted" and "at its master TIC101" in result.message
    assert stand.slave.block.mode == CASCADE


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_a_slave_whose_setpoint_is_overwritten_names_its_master(tmp_path, mode):
    plant = reactor({"controller": {"mode": mode}}, controller=GENERIC)
    _, result = on_the_reactor(tmp_path, lambda stand: stand.tune(SLAVE), plant)
    assert "If its master TIC101 still writes the setpoint" in result.message
