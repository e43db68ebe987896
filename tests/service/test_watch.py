"""Tests the watch after an apply, and the comparison of before and after."""

import asyncio

import numpy as np
import pytest

from agent.bench.service.history_size import rows_of
from agent.monitoring.health import health_of
from agent.monitoring.recording import LoopFacts
from agent.service.monitor.watch import ApplyWatch
from agent.service.monitor.windows import recording_of
from agent.service.recorded import recorded_comparisons
from agent.store.history import OP, PV, SP, TIME
from agent.store.watched import JobSpan
from hil_sim.servers.large_plc import STICKS_EVERY, ManyLoops
from tests.service.monitored import monitored

pytestmark = pytest.mark.slow


async def tune_and_apply(stand):
    await stand.propose()
    assert stand.ask("apply") is None
    await stand.until("Idle")


def alerts(stand):
    return [entry.outcome for entry in stand.audit() if entry.action == "watch"]


def test_an_oscillation_is_told_once_even_over_a_restart_and_nothing_is_written(tmp_path):
    async def scenario(stand):
        heard = []
        async with stand.serving() as service:
            service.monitor.on_alert.append(heard.append)
            await tune_and_apply(stand)
            stand.wires["A"].writes.clear()
            await asyncio.sleep(2400)
            assert heard == []
            stand.inject("plant-gain", value=5.0)
            await asyncio.sleep(420)
            assert [alert.kind for alert in heard] == ["oscillating-after-apply"]
            assert "rollback" in heard[0].message
        async with stand.serving() as service:
            await asyncio.sleep(300)
            assert service.monitor.status_of("A") == "poor"
            assert [each.message for each in service.monitor.comparisons["A"].alerts] == [
                heard[0].message
            ]
        assert alerts(stand) == ["oscillating-after-apply"] and stand.wires["A"].writes == []

    monitored(tmp_path, scenario)


def test_an_oscillation_that_the_apply_has_cured_raises_nothing(tmp_path):
    async def scenario(stand):
        async with stand.serving() as service:
            stand.make_it_cycle()
            await asyncio.sleep(600)
            assert service.monitor.status_of("A") == "poor"
            stand.wires["A"].plc.write("gain", 0.3)
            await asyncio.sleep(300)
            await tune_and_apply(stand)
            await asyncio.sleep(600)
            assert service.monitor.assessed["A"].health.findings == () and alerts(stand) == []
            compared = service.monitor.comparisons["A"]
            assert compared.after["error_sd"] < compared.before["error_sd"] / 5

    monitored(tmp_path, scenario)


def test_an_apply_at_the_command_line_is_watched_until_it_is_rolled_back(tmp_path):
    async def scenario(stand):
        proposal = await stand.command_line().tune()
        assert (await stand.command_line().apply(proposal.run)).outcome == "applied"
        async with stand.serving() as service:
            stand.wires["A"].plc.write("sp", 58.0)  # Within the margin.
            await asyncio.sleep(300)
            assert alerts(stand) == []
            assert "no comparison" in service.monitor.comparisons["A"].message
            stand.wires["A"].plc.write("sp", 75.0)
            await asyncio.sleep(600)
            assert alerts(stand) == ["left-tested-range"]
            (alert,) = recorded_comparisons(stand.site_file)["A"].alerts
            assert "PV is at 7" in alert.message
            assert (await stand.command_line().rollback()).outcome == "rolled-back"
            stand.make_it_cycle()
            await asyncio.sleep(600)
            assert service.monitor.comparisons == recorded_comparisons(stand.site_file) == {}
            assert alerts(stand) == ["left-tested-range"]

    monitored(tmp_path, scenario)


def test_of_loops_with_wandering_loads_only_those_that_stick_raise_an_alert():
    watch, facts = ApplyWatch(JobSpan(1, "run", "A", "apply", "kept", 0, 0), ()), LoopFacts()
    alerted = {
        number
        for number, rows in enumerate(rows_of(ManyLoops(30, seed=8), 0, 2300)[:, 300:])
        for samples in (240, 400, 700, 2000)
        if watch.oscillation(health_of(recording_of("A", rows[:samples], facts)))
    }
    assert alerted == set(range(0, 30, STICKS_EVERY))


def test_the_watch_ends(tmp_path):
    async def scenario(stand):
        async with stand.serving():
            await tune_and_apply(stand)
            await asyncio.sleep(150)
            stand.wires["A"].plc.write("sp", 75.0)
            await asyncio.sleep(300)
            assert alerts(stand) == []

    monitored(tmp_path, scenario, monitor={"watch_days": 120 / 86_400})


def test_before_and_after_are_what_the_samples_show(tmp_path):
    def measured(rows):
        is_near = np.diff(rows[:, TIME]) < 2
        travel = np.abs(np.diff(rows[:, OP]))[is_near].mean() * 3600
        error_sd = np.std(rows[:, SP] - rows[:, PV])
        return {"error_sd": error_sd, "op_travel_per_h": travel, "duration_s": is_near.sum()}

    async def scenario(stand):
        async with stand.serving():
            await asyncio.sleep(3900)  # Part of it is then in an hour's sums.
            await tune_and_apply(stand)
            applied_s = asyncio.get_running_loop().time()
            await asyncio.sleep(300)
        async with stand.serving() as service:
            await asyncio.sleep(300)
            shown = service.monitor.comparisons["A"]
        compared, rows = recorded_comparisons(stand.site_file)["A"], stand.rows()
        is_after = rows[:, TIME] > applied_s - 1
        for found, samples in ((compared.before, ~is_after), (compared.after, is_after)):
            expected = measured(rows[samples])
            assert {key: found[key] for key in expected} == pytest.approx(expected, rel=0.01)
            assert found["share_normal_mode"] == 1
        assert shown.after == pytest.approx(compared.after, rel=0.06)
        assert "valve travel per hour went from" in compared.message

    monitored(tmp_path, scenario)
