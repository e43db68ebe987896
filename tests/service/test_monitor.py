"""Tests what the service records of its loops, and what it makes of that."""

import asyncio
import json
import math
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from agent.controller.tags import AUTO, CASCADE
from agent.monitoring.health import health_of
from agent.monitoring.ranking import rank
from agent.server.http.server import health
from agent.service.monitor.plan import MonitoredLoop
from agent.service.recorded import recent_samples, recorded_health, recorded_indices
from agent.store.history import HISTORY_FILE, NORMAL, OP, PV, TIME
from tests.cascades import MASTER, SLAVE, on_the_reactor
from tests.harness import choices
from tests.service.monitored import START_S, monitored
from tests.service.site import FOUND

TWO = {"A": {}, "B": {}}


def service_health(stand):
    return health(stand.service, asyncio.get_running_loop().time())


def test_every_loop_is_recorded_once_a_second_and_nothing_is_written(tmp_path):
    async def scenario(stand):
        async with stand.serving():
            await asyncio.sleep(100.2)
        for loop in "AB":
            recording = stand.recording(loop)
            assert np.diff(recording.time_s) == pytest.approx([1] * 100, abs=1e-3)
            assert recording.time_s[0] == pytest.approx(START_S, abs=0.01, rel=0)
            assert 0.05 < recording.pv.std() < 0.2 and set(recording.sp) == {50}
            assert recording.in_normal_mode.all() and stand.wires[loop].writes == []

    monitored(tmp_path, scenario, TWO)


def test_it_can_be_switched_off(tmp_path):
    async def scenario(stand):
        stand.monitor_worker = None
        async with stand.serving():
            await asyncio.sleep(100)
        assert not (tmp_path / HISTORY_FILE).exists()
        assert "enabled = false" in stand.recording().notes[0]

    monitored(tmp_path, scenario, monitor={"enabled": False})


def test_bad_values_are_nan_a_lost_link_is_a_gap_and_manual_is_not_normal(tmp_path):
    async def scenario(stand):
        wire = stand.wires["A"]
        async with stand.serving():
            await asyncio.sleep(9.5)
            for overrides in (
                {"pv": math.nan},
                {"mode": math.nan},
                {"mode": 0.0},
                {"op": 1e39},
                {},
            ):
                wire.overrides = overrides
                await asyncio.sleep(10)
            wire.down = True
            await asyncio.sleep(40)
            wire.down = False
            await asyncio.sleep(20)
        rows = stand.rows()

        def seconds(is_so):
            return rows[is_so, TIME].round().tolist()

        assert seconds(np.isnan(rows[:, PV])) == list(range(10, 20))
        assert seconds(np.isnan(rows[:, OP])) == [*range(20, 30), *range(40, 50)]
        assert seconds(rows[:, NORMAL] == 0) == list(range(20, 40))
        assert 40 < np.diff(rows[:, TIME]).max() <= 47 and rows[-1, TIME] > 115

    monitored(tmp_path, scenario)


def test_a_slaves_normal_mode_is_cascade(tmp_path):
    async def scenario(stand):
        blocks = {n: stand.links[x.connection].block(n, x) for n, x in stand.loops.items()}
        assert MonitoredLoop.of(blocks[SLAVE], ()).normal_modes == (CASCADE,)
        assert AUTO in MonitoredLoop.of(blocks[MASTER], ()).normal_modes

    async def without_such_a_mode(stand):
        async with stand.serving():
            await asyncio.sleep(10)
        assert stand.recording("B").in_normal_mode.all()

    on_the_reactor(tmp_path / "reactor", scenario)
    monitored(tmp_path, without_such_a_mode, {"A": {}, "B": {"master": "A"}})


def test_a_cycling_loop_shows_within_minutes_and_again_right_after_a_restart(tmp_path):
    async def scenario(stand):
        stand.make_it_cycle("B")
        await asyncio.sleep(300)
        async with stand.serving() as service:
            await asyncio.sleep(335)
            assert list(service.monitor.ranks) == ["B", "A"]
            worst = service.monitor.ranking.loops[0]
            assert worst.status == "poor" and 10 < worst.metrics["period_s"] < 16
            assert service.monitor.counts["poor"] == 1 and service.monitor.counts.total() == 2
        assert recorded_health(stand.site_file)["B"].health.findings == worst.findings
        offline = health_of(stand.recording("B"))
        assert [x.kind for x in offline.findings] == [x.kind for x in worst.findings]
        async with stand.serving() as service:
            await asyncio.sleep(31)
            assert service.monitor.status_of("B") == "poor"

    monitored(tmp_path, scenario, TWO)


@pytest.mark.slow_except("service")
@pytest.mark.parametrize("tester", ["service", "command line"])
def test_its_own_test_is_neither_manual_time_nor_an_oscillation(tmp_path, tester):
    async def scenario(stand):
        async with stand.serving() as service:
            await asyncio.sleep(60)
            if tester == "service":
                assert stand.ask("start", method="relay") is None
                await stand.until("Proposed")
            else:
                await stand.command_line().tune(choices("relay").request())
            ended_s = asyncio.get_running_loop().time()
            await asyncio.sleep(300)
            assert ("mode", 0) in stand.wires["A"].writes
            assert service.monitor.assessed["A"].health.findings == ()
        for loop, has_a_gap in (("A", True), ("B", True), ("C", False)):
            rows = stand.rows(loop)
            assert rows[:, NORMAL].all() and np.ptp(rows[:, PV]) < 1.5
            assert (np.diff(rows[:, TIME]).max() > (ended_s - 60) * 0.8) == has_a_gap

    monitored(tmp_path, scenario, {"A": {"groups": ["g"]}, "B": {"groups": ["g"]}, "C": {}})


@pytest.mark.slow
def test_only_the_clearest_cycles_are_kept_for_the_ranking(tmp_path, monkeypatch):
    def noting_the_cycles(healths):
        healths = list(healths)
        given.append({each.loop for each in healths if each.cycle})
        return rank(healths)

    async def scenario(stand):
        stand.make_it_cycle("B"), stand.make_it_cycle("C")
        async with stand.serving() as service:
            await asyncio.sleep(400)
            assert service.monitor.counts["poor"] == 2
        assert max(map(len, given)) == 1 and given[-1] <= {"B", "C"}

    given = []
    monkeypatch.setattr("agent.service.monitor.worker.rank", noting_the_cycles)
    monkeypatch.setattr("agent.service.monitor.worker._MAX_CYCLES", 1)
    monitored(tmp_path, scenario, {"A": {}, "B": {}, "C": {}})


def test_a_crash_loses_half_a_minute_at_most(tmp_path):
    async def scenario(stand):
        async with stand.serving():
            await asyncio.sleep(119.5)
            assert stand.rows()[-1, TIME] >= 89

    monitored(tmp_path, scenario)


@pytest.mark.slow
def test_the_history_is_thinned_summed_and_bounded(tmp_path):
    async def scenario(stand):
        async with stand.serving():
            await asyncio.sleep(3600)
            stand.wires["A"].overrides = {"mode": 0.0}
            await asyncio.sleep(900)
            stand.wires["A"].overrides = {}
            await asyncio.sleep(2700 + 2 * 3600 + 600)
        now_s = asyncio.get_running_loop().time()
        assert stand.rows()[0, TIME] == pytest.approx(now_s - 2 * 3600, abs=31)
        assert stand.rows(step_s=10)[[0, -1], TIME] == pytest.approx([7200, 14390], abs=5)
        assert len(stand.rows(step_s=60)) == 240
        ((_, indices),) = recorded_indices(stand.site_file)
        assert [hour.start_s - START_S for hour in indices.hourly] == [0, 3600, 7200, 10_800]
        shares = [hour.metrics["share_normal_mode"] for hour in indices.hourly]
        assert shares == pytest.approx([1, 0.75, 1, 1], abs=0.005)
        assert "manual" in indices.hourly[1].findings
        total_s = sum(day.metrics["duration_s"] for day in indices.daily)
        assert total_s == pytest.approx(4 * 3600, rel=0.005)
        json.dumps([each.as_json() for each in indices.daily], allow_nan=False)
        for span_s, step_s in ((600, 5), (7300, 10), (14_000, 60)):
            time_s = recent_samples(stand.site_file, "A", span_s).time_s
            assert np.diff(time_s) == pytest.approx(step_s, abs=5.01 * (step_s > 5) + 0.01)
            assert time_s[-1] - time_s[0] == pytest.approx(span_s, abs=2 * step_s)

    bounds = {"keep_raw_hours": 2, "keep_10s_days": 2.1 / 24, "assess_every_s": 900}
    monitored(tmp_path, scenario, monitor=bounds, service={"poll_s": 5})


def test_a_full_disk_stops_the_history_and_no_test(tmp_path, monkeypatch):
    async def scenario(stand):
        async with stand.serving() as service:
            await asyncio.sleep(31)
            size = (tmp_path / HISTORY_FILE).stat().st_size
            with monkeypatch.context() as patch:
                patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=150e6))
                await asyncio.sleep(600)
                assert "min_free_mb" in service.monitor.problem
                assert service_health(stand)["status"] == "degraded"
                assert (await stand.propose()).outcome == "proposed" and stand.tags() == FOUND
                assert (tmp_path / HISTORY_FILE).stat().st_size == size
            freed_s = asyncio.get_running_loop().time()
            await asyncio.sleep(31)
            assert service_health(stand)["status"] == "ok"
        # The batches that waited in memory are saved after all.
        assert ((stand.rows("B")[:, TIME] - freed_s) // 240 == -1).sum() == 240

    monitored(tmp_path, scenario, TWO)


@pytest.mark.slow
def test_old_health_is_not_shown_as_the_present_one(tmp_path):
    async def scenario(stand):
        stand.make_it_cycle()
        await asyncio.sleep(300)
        async with stand.serving() as service:
            await asyncio.sleep(305)
            assert service.monitor.status_of("A") == "poor"
            (tmp_path / HISTORY_FILE).unlink()
            (tmp_path / HISTORY_FILE).mkdir()
            await asyncio.sleep(3600)
            assert "cannot be used" in service.monitor.problem
            assert service.monitor.status_of("A") == "unknown"

    monitored(tmp_path, scenario)


def test_a_damaged_history_is_set_aside(tmp_path):
    async def scenario(stand):
        async with stand.serving() as service:
            await asyncio.sleep(100)
            assert service.monitor.problem is None
        assert len(stand.rows()) >= 70

    (tmp_path / HISTORY_FILE).write_bytes(b"no database" * 1000)
    monitored(tmp_path, scenario)
    assert (tmp_path / "history.damaged").read_bytes().startswith(b"no database")


def test_an_assessment_that_fails_spoils_no_other(tmp_path, monkeypatch):
    def failing_on_a(recording):
        return 1 / 0 if recording.name == "A" else health_of(recording)

    async def scenario(stand):
        async with stand.serving() as service:
            await asyncio.sleep(100)
            assessed = service.monitor.assessed
            assert "ZeroDivisionError" in assessed["A"].health.notes[0] and "B" in assessed

    monkeypatch.setattr("agent.service.monitor.worker.health_of", failing_on_a)
    monitored(tmp_path, scenario, TWO)
