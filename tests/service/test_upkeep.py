"""Tests what the service does unasked: restarts, dead PLCs, restores, expiry and retention."""

import asyncio
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from agent.core.request import Choices
from agent.runtime.jobs.retune import retune
from agent.runtime.runner import Runner
from agent.server.http.server import health
from agent.store.database import Database, StoreError
from agent.store.journal import Journal
from agent.store.runs import Runs
from tests.service.site import FOUND, on_a_stand, served

TWO = {"A": {}, "B": {}}


def health_of(stand):
    return health(stand.service, asyncio.get_running_loop().time())


def command_line(stand, loop="A"):
    block = stand.links[loop].block(loop, stand.site.loops[loop])
    timeouts = stand.site.agent.model_copy(update={"restore_timeout_s": 1.0})
    return Runner(block, Database(stand.state_dir, durable=False), timeouts)


async def leave_a_restore_open(stand):
    task, wire = asyncio.ensure_future(command_line(stand).tune()), stand.wires["A"]
    await asyncio.sleep(20)
    wire.down = True
    assert (await task).outcome == "restore-failed" and stand.tags() != FOUND
    wire.down = False


@pytest.mark.slow
def test_a_proposal_survives_a_restart_and_a_discard_does_too(tmp_path):
    async def scenario(stand):
        async with stand.serving():
            proposals = [await stand.propose(loop) for loop in "AB"]
            stand.ask("discard", "B")
        async with stand.serving():
            assert (stand.view("A").state, stand.view("B").state) == ("Proposed", "Idle")
            assert stand.view().message == proposals[0].message and stand.ask("apply") is None
            await stand.until("Idle")
            assert stand.tags()["gain"] == proposals[0].native["gain"]
        assert (await command_line(stand, "B").apply(proposals[1].run)).reason == "no-proposal"

    on_a_stand(tmp_path, scenario, TWO)


def test_a_proposal_expires(tmp_path, monkeypatch):
    async def scenario(stand):
        async with stand.serving():
            proposal = await stand.propose()
            with monkeypatch.context() as patch:
                expires = stand.service.managed_loops["A"].last_run.expires
                clock = SimpleNamespace(now=lambda _: expires)
                patch.setattr("agent.service.last_run.datetime", clock)
                await stand.until("Idle", within_s=2)
            assert "has expired" in stand.view().message and stand.ask("apply") == "wrong-state"
        stand.age_the_runs(1.01)
        async with stand.serving():
            assert stand.view().state == "Idle"
        assert (await command_line(stand).apply(proposal.run)).reason == "expired"
        assert stand.tags() == FOUND

    on_a_stand(tmp_path, scenario)


@pytest.mark.slow
def test_a_retune_from_the_command_line_shows_up(tmp_path):
    async def scenario(stand):
        first, runs = await stand.propose(), Runs(Database(tmp_path))
        calmer = retune(runs, runs.get(first.run), stand.site.loops["A"], Choices(ms=1.3))
        await asyncio.sleep(2)
        assert (
            stand.service.managed_loops["A"].last_run.proposal.settings
            == calmer.settings
            != first.settings
        )

    served(tmp_path, scenario)


@pytest.mark.slow
def test_a_dead_plc_stops_no_start_up_and_delays_no_other_loop(tmp_path):
    async def scenario(stand, is_dead):
        stand.wires["B"].link.silent = is_dead
        async with stand.serving():
            elapsed_s = (await stand.propose("A")).test.elapsed_s
            assert health_of(stand)["status"] == ("degraded" if is_dead else "ok")
            assert stand.view("B").reason == ("no-link" if is_dead else None)
            stand.wires["B"].link.silent = False
            await asyncio.sleep(10)
            assert stand.view("B").reason is None and health_of(stand)["status"] == "ok"
        return elapsed_s

    dead_s = on_a_stand(tmp_path / "dead", lambda stand: scenario(stand, True), TWO)
    assert dead_s == on_a_stand(tmp_path / "live", lambda stand: scenario(stand, False), TWO)


@pytest.mark.slow
def test_a_failed_restore_is_latched_until_it_succeeds(tmp_path):
    async def scenario(stand):
        await stand.in_mid_step()
        stand.wires["A"].down = True
        await stand.until("RestoreFailed", within_s=20)
        assert "Put back by hand: sp = 50, integral = 60" in stand.view().message
        assert health_of(stand)["problems"][0] == "A is not restored"
        assert stand.ask("start") == "wrong-state" and stand.ask("start", "B") == "busy"
        stand.wires["A"].down, stand.wires["A"].link.refusing = False, True
        await asyncio.sleep(3600)
        assert stand.changes[-1] == ("Restoring", "RestoreFailed")
        stand.wires["A"].link.refusing = False
        await stand.until("Idle", within_s=60)
        assert stand.tags() == FOUND and health_of(stand)["status"] == "ok"

    served(tmp_path, scenario, {loop: {"groups": ["tank"]} for loop in "AB"})


def test_an_open_restore_is_finished_at_start_up(tmp_path):
    async def scenario(stand):
        await leave_a_restore_open(stand)
        async with stand.serving():
            assert stand.ask("start") == "busy"
            await asyncio.sleep(2)
            assert stand.tags() == FOUND and "now restored" in stand.view().message
        assert ("bumpless", "recover", "restored") in [
            (entry.who, entry.action, entry.outcome) for entry in stand.audit()
        ]

    on_a_stand(tmp_path, scenario)


def test_a_test_from_the_command_line_is_left_alone_but_restored_if_it_dies(tmp_path):
    async def scenario(stand):
        assert (await command_line(stand).tune()).outcome == "proposed"
        await stand.until("Proposed", within_s=3)
        assert stand.changes == [("Idle", "Proposed")]
        await asyncio.sleep(600)
        await leave_a_restore_open(stand)
        await asyncio.sleep(10)
        assert stand.tags() == FOUND

    served(tmp_path, scenario)


def test_an_open_restore_of_a_loop_that_the_site_file_has_lost(tmp_path):
    async def scenario(stand):
        await leave_a_restore_open(stand)
        stand.site.loops.pop("A")
        async with stand.serving() as service:
            assert service.not_restored == ["A"] and health_of(stand)["status"] == "failing"

    on_a_stand(tmp_path, scenario, TWO)


def test_stopping_restores_tests_and_rolls_applies_back(tmp_path):
    async def scenario(stand):
        async with stand.serving() as service:
            await stand.propose("B")
            await stand.in_mid_step("A")
            stand.ask("apply", "B")
            await stand.until("Verifying", "B")
        assert stand.tags("A") == stand.tags("B") == FOUND and not service.not_restored
        assert stand.ask("start") == "stopping"

    on_a_stand(tmp_path, scenario, TWO)


def test_stopping_with_a_dead_link_ends_and_says_so(tmp_path):
    async def scenario(stand):
        async with asyncio.timeout(60), stand.serving() as service:
            await stand.in_mid_step()
            stand.wires["A"].down = True
        assert service.not_restored == ["A"] and stand.audit()[-1].detail == "NOT RESTORED: A."

    on_a_stand(tmp_path, scenario)


def test_on_a_full_disk_a_restored_loop_is_not_restored_over_and_over(tmp_path, monkeypatch):
    @contextmanager
    def full():
        raise StoreError("the disk is full")
        yield

    async def scenario(stand):
        await stand.in_mid_step()
        test_setpoint = stand.tags()["sp"]
        with monkeypatch.context() as patch:
            patch.setattr(stand.database, "transaction", full)
            assert stand.ask("abort") is None
            await stand.until("Idle")
            assert stand.tags() == FOUND and Journal(stand.database).open_runs()
            stand.wires["A"].plc.write("sp", test_setpoint)
            await asyncio.sleep(60)
        await asyncio.sleep(2)
        assert stand.tags()["sp"] == test_setpoint and not Journal(stand.database).open_runs()

    served(tmp_path, scenario)


@pytest.mark.slow
def test_old_samples_go_and_everything_else_stays(tmp_path):
    async def scenario(stand):
        old = await stand.propose()
        stand.age_the_runs(31)
        new, before = await stand.propose("B"), stand.audit()
        await asyncio.sleep(3600)
        assert [row[0] for row in stand.database.rows("SELECT DISTINCT run FROM samples")] == [
            new.run
        ]
        assert Runs(stand.database).get(old.run).result == old.as_json()
        assert stand.audit()[:-1] == before and stand.audit()[-1].action == "drop-samples"

    served(tmp_path, scenario, TWO, service={"keep_samples_days": 30})
