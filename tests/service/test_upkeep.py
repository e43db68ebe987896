"""What the service does unasked: restarts, dead PLCs, restores, expiry and retention."""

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
from tests.service.site import FOUND, at_works, served

TWO = {"A": {}, "B": {}}


def health_of(works):
    return health(works.service, asyncio.get_running_loop().time())


def command_line(works, loop="A"):
    block = works.links[loop].block(loop, works.site.loops[loop])
    timeouts = works.site.agent.model_copy(update={"restore_timeout_s": 1.0})
    return Runner(block, Database(works.state_dir, durable=False), timeouts)


async def leave_a_restore_open(works):
    task, wire = asyncio.ensure_future(command_line(works).tune()), works.wires["A"]
    await asyncio.sleep(20)
    wire.down = True
    assert (await task).outcome == "restore-failed" and works.tags() != FOUND
    wire.down = False


@pytest.mark.slow
def test_a_proposal_survives_a_restart_and_a_discard_does_too(tmp_path):
    async def scenario(works):
        async with works.serving():
            proposals = [await works.propose(loop) for loop in "AB"]
            works.ask("discard", "B")
        async with works.serving():
            assert (works.view("A").state, works.view("B").state) == ("Proposed", "Idle")
            assert works.view().message == proposals[0].message and works.ask("apply") is None
            await works.until("Idle")
            assert works.tags()["gain"] == proposals[0].native["gain"]
        assert (await command_line(works, "B").apply(proposals[1].run)).reason == "no-proposal"

    at_works(tmp_path, scenario, TWO)


def test_a_proposal_expires(tmp_path, monkeypatch):
    async def scenario(works):
        async with works.serving():
            proposal = await works.propose()
            with monkeypatch.context() as patch:
                expires = works.service.managed_loops["A"].last_run.expires
                clock = SimpleNamespace(now=lambda _: expires)
                patch.setattr("agent.service.last_run.datetime", clock)
                await works.until("Idle", within_s=2)
            assert "has expired" in works.view().message and works.ask("apply") == "wrong-state"
        works.age_the_runs(1.01)
        async with works.serving():
            assert works.view().state == "Idle"
        assert (await command_line(works).apply(proposal.run)).reason == "expired"
        assert works.tags() == FOUND

    at_works(tmp_path, scenario)


@pytest.mark.slow
def test_a_retune_from_the_command_line_shows_up(tmp_path):
    async def scenario(works):
        first, runs = await works.propose(), Runs(Database(tmp_path))
        calmer = retune(runs, runs.get(first.run), works.site.loops["A"], Choices(ms=1.3))
        await asyncio.sleep(2)
        assert (
            works.service.managed_loops["A"].last_run.proposal.settings
            == calmer.settings
            != first.settings
        )

    served(tmp_path, scenario)


@pytest.mark.slow
def test_a_dead_plc_stops_no_start_up_and_delays_no_other_loop(tmp_path):
    async def scenario(works, is_dead):
        works.wires["B"].link.silent = is_dead
        async with works.serving():
            elapsed_s = (await works.propose("A")).elapsed_s
            assert health_of(works)["status"] == ("degraded" if is_dead else "ok")
            assert works.view("B").reason == ("no-link" if is_dead else None)
            works.wires["B"].link.silent = False
            await asyncio.sleep(10)
            assert works.view("B").reason is None and health_of(works)["status"] == "ok"
        return elapsed_s

    dead_s = at_works(tmp_path / "dead", lambda works: scenario(works, True), TWO)
    assert dead_s == at_works(tmp_path / "live", lambda works: scenario(works, False), TWO)


@pytest.mark.slow
def test_a_failed_restore_is_latched_until_it_succeeds(tmp_path):
    async def scenario(works):
        await works.in_mid_step()
        works.wires["A"].down = True
        await works.until("RestoreFailed", within_s=20)
        assert "Put back by hand: sp = 50, integral = 60" in works.view().message
        assert health_of(works)["problems"][0] == "A is not restored"
        assert works.ask("start") == "wrong-state" and works.ask("start", "B") == "busy"
        works.wires["A"].down, works.wires["A"].link.refusing = False, True
        await asyncio.sleep(3600)
        assert works.changes[-1] == ("Restoring", "RestoreFailed")
        works.wires["A"].link.refusing = False
        await works.until("Idle", within_s=60)
        assert works.tags() == FOUND and health_of(works)["status"] == "ok"

    served(tmp_path, scenario, {loop: {"groups": ["tank"]} for loop in "AB"})


def test_an_open_restore_is_finished_at_start_up(tmp_path):
    async def scenario(works):
        await leave_a_restore_open(works)
        async with works.serving():
            assert works.ask("start") == "busy"
            await asyncio.sleep(2)
            assert works.tags() == FOUND and "now restored" in works.view().message
        assert ("bumpless", "recover", "restored") in [
            (entry.who, entry.action, entry.outcome) for entry in works.audit()
        ]

    at_works(tmp_path, scenario)


def test_a_test_from_the_command_line_is_left_alone_but_its_wreck_is_not(tmp_path):
    async def scenario(works):
        assert (await command_line(works).tune()).outcome == "proposed"
        await works.until("Proposed", within_s=3)
        assert works.changes == [("Idle", "Proposed")]
        await asyncio.sleep(600)
        await leave_a_restore_open(works)
        await asyncio.sleep(10)
        assert works.tags() == FOUND

    served(tmp_path, scenario)


def test_an_open_restore_of_a_loop_that_the_site_file_has_lost(tmp_path):
    async def scenario(works):
        await leave_a_restore_open(works)
        works.site.loops.pop("A")
        async with works.serving() as service:
            assert service.not_restored == ["A"] and health_of(works)["status"] == "failing"

    at_works(tmp_path, scenario, TWO)


def test_stopping_restores_tests_and_rolls_applies_back(tmp_path):
    async def scenario(works):
        async with works.serving() as service:
            await works.propose("B")
            await works.in_mid_step("A")
            works.ask("apply", "B")
            await works.until("Verifying", "B")
        assert works.tags("A") == works.tags("B") == FOUND and not service.not_restored
        assert works.ask("start") == "stopping"

    at_works(tmp_path, scenario, TWO)


def test_stopping_with_a_dead_link_ends_and_says_so(tmp_path):
    async def scenario(works):
        async with asyncio.timeout(60), works.serving() as service:
            await works.in_mid_step()
            works.wires["A"].down = True
        assert service.not_restored == ["A"] and works.audit()[-1].detail == "NOT RESTORED: A."

    at_works(tmp_path, scenario)


def test_on_a_full_disk_a_restored_loop_is_not_restored_over_and_over(tmp_path, monkeypatch):
    @contextmanager
    def full():
        raise StoreError("the disk is full")
        yield

    async def scenario(works):
        await works.in_mid_step()
        test_setpoint = works.tags()["sp"]
        with monkeypatch.context() as patch:
            patch.setattr(works.database, "transaction", full)
            assert works.ask("abort") is None
            await works.until("Idle")
            assert works.tags() == FOUND and Journal(works.database).open_runs()
            works.wires["A"].plc.write("sp", test_setpoint)
            await asyncio.sleep(60)
        await asyncio.sleep(2)
        assert works.tags()["sp"] == test_setpoint and not Journal(works.database).open_runs()

    served(tmp_path, scenario)


@pytest.mark.slow
def test_old_samples_go_and_everything_else_stays(tmp_path):
    async def scenario(works):
        old = await works.propose()
        works.age_the_runs(31)
        new, before = await works.propose("B"), works.audit()
        await asyncio.sleep(3600)
        assert [row[0] for row in works.database.rows("SELECT DISTINCT run FROM samples")] == [
            new.run
        ]
        assert Runs(works.database).get(old.run).result == old.as_json()
        assert works.audit()[:-1] == before and works.audit()[-1].action == "drop-samples"

    served(tmp_path, scenario, TWO, service={"keep_samples_days": 30})
