"""Tests the service's goals: the loop's own at a Start, and any other at a Retune."""

import asyncio

import pytest

from agent.core.goals import Goal, GoalKind
from agent.core.request import Choices
from agent.runtime.jobs.retune import proposal_from, retune
from agent.site.loop_setup import setup_text
from agent.store.audit import Actor
from agent.store.database import Database
from agent.store.runs import Runs
from tests.service.site import FOUND, on_a_stand, served

OTTO = Actor("otto", "another panel")
SLOW = {"goal": "lambda", "lambda_s": "40"}


def standing(stand):
    return stand.service.managed_loops["A"].last_run.proposal


async def retuned(stand, options=SLOW, ending="Proposed", **keys):
    assert stand.ask("retune", options=options, **keys) is None, stand.refusal
    assert stand.view().state == "Retuning"
    await stand.until(ending)
    return standing(stand)


class Workers:
    """Stands in for the service's pool, and holds each design until the test ends it."""

    def __init__(self, stand):
        stand.service.shared.scheduler.fits = self
        event_loop = asyncio.get_running_loop()
        at_once = event_loop.run_in_executor  # Virtual time heeds no executor.

        def run_in_executor(executor, function, *args):
            if executor is not self or function is not proposal_from:
                return at_once(None, function, *args)
            self.future = event_loop.create_future()
            return self.future

        event_loop.run_in_executor = run_in_executor


@pytest.mark.slow_except("goal_table")
@pytest.mark.parametrize(
    ("keys", "goal"),
    [
        ({"goal": {"kind": "lambda", "lambda_s": 40}}, Goal(GoalKind.LAMBDA, lambda_s=40)),
        ({"type": "flow"}, Goal(GoalKind.SETPOINT, max_overshoot=2)),
    ],
    ids=["goal_table", "type"],
)
def test_start_and_an_empty_retune_follow_the_loops_goal(tmp_path, keys, goal):
    async def scenario(stand):
        first = await stand.propose()
        tight = await retuned(stand, {"goal": "load"})
        again = await retuned(stand, {})
        assert (first.goal, tight.goal, again.goal) == (goal, Goal(GoalKind.LOAD), goal)
        assert again.native == pytest.approx(first.native, rel=0.01)

    served(tmp_path, scenario, {"A": keys})


def test_a_retune_writes_nothing_survives_a_restart_and_can_be_applied(tmp_path):
    async def scenario(stand):
        async with stand.serving():
            first, writes = await stand.propose(), stand.wires["A"].writes
            writes.clear()
            second = await retuned(stand, role="operator")
            assert (second.source_run, second.goal.lambda_s, writes) == (first.run, 40, [])
            assert [state for _, state in stand.changes[-2:]] == ["Retuning", "Proposed"]
        async with stand.serving():
            assert standing(stand) == second and stand.ask("apply") is None
            await stand.until("Idle")
            assert stand.tags() == pytest.approx(FOUND | second.native)
            assert (await retuned(stand, {"goal": "load"})).source_run == first.run
        asked, done, *_ = (each for each in stand.audit() if each.action == "retune")
        assert (asked.who, asked.outcome) == ("ann", "asked")
        assert asked.detail == f"from run {first.run}, goal lambda, lambda_s 40"
        assert (done.outcome, done.run) == ("proposed", second.run)

    on_a_stand(tmp_path, scenario)


def test_a_retune_that_is_refused_or_fails_leaves_the_proposal(tmp_path):
    async def scenario(stand):
        assert stand.ask("retune") == "wrong-state" and "no measurement" in stand.refusal
        first = await stand.propose()
        assert stand.ask("retune", role="viewer") == "no-right"
        for options, told in [
            ({"goal": "fast"}, "must be one of"),
            ({"goal": "lambda"}, "lambda_s"),
            (SLOW | {"lambda_s": "nan"}, "finite"),
            (SLOW | {"max_overshoot": 5}, "setpoint goal"),
            ({"controller": "p"}, "offset"),
            ({"lambda": 4}, "Did you mean lambda_s"),
        ]:
            assert stand.ask("retune", options=options) == "wrong-argument"
            assert told in stand.refusal
        workers = Workers(stand)
        for end, reason in [
            (lambda: stand.ask("abort", role="operator"), "interrupted"),
            (lambda: workers.future.set_exception(OSError("a worker died")), "internal-error"),
        ]:
            stand.ask("retune", options=SLOW)
            await asyncio.sleep(1)
            assert {stand.ask(x) for x in ("apply", "retune", "start")} == {"wrong-state"}
            end()
            await stand.until("Proposed", within_s=1)
            assert stand.view().reason == reason and first.run in stand.view().message
            assert standing(stand) == first and len(Runs(stand.database).newest_first()) == 1
        assert stand.ask("apply", actor=OTTO) is None

    served(tmp_path, scenario)


@pytest.mark.slow
def test_a_retune_neither_blocks_its_group_nor_holds_up_the_stop(tmp_path):
    async def scenario(stand):
        await stand.propose()
        Workers(stand)
        assert stand.ask("retune") is None and stand.ask("start", "B") is None
        await asyncio.sleep(1)
        assert stand.view().state == "Retuning"
        async with asyncio.timeout(60):
            await stand.service.stop()
        assert stand.view().state == "Proposed"

    loops = {name: {"groups": ["reactor"]} for name in "AB"}
    served(tmp_path, scenario, loops, service={"max_tests": 1})


@pytest.mark.slow
def test_a_retune_of_an_old_test_says_so_and_one_of_a_changed_loop_is_refused(tmp_path):
    async def scenario(stand):
        first, managed_loop = await stand.propose(), stand.service.managed_loops["A"]
        stand.age_the_runs(400)
        managed_loop.refresh()
        assert "If the plant has changed" in (await retuned(stand)).warnings[-1]
        other = setup_text(managed_loop.block.loop.model_copy(update={"action": "direct"}))
        with stand.database.transaction() as connection:
            connection.execute("UPDATE runs SET setup = ? WHERE id = ?", (other, first.run))
        assert await retuned(stand, ending="Idle") is None
        assert stand.view().reason == "settings-changed"

    served(tmp_path, scenario)


async def by_an_operator(stand):
    return await retuned(stand, actor=OTTO)


async def after_a_discard(stand):
    stand.ask("discard", actor=OTTO)
    return await by_an_operator(stand)


async def at_the_command_line(stand):
    runs = Runs(Database(stand.state_dir))
    retune(runs, runs.newest("A"), stand.site.loops["A"], Choices(ms=1.3))
    await asyncio.sleep(2)
    return standing(stand)


@pytest.mark.slow_except("by_an_operator")
@pytest.mark.parametrize("replaced", [by_an_operator, after_a_discard, at_the_command_line])
def test_an_apply_never_writes_a_proposal_that_has_replaced_the_one_seen(tmp_path, replaced):
    async def scenario(stand):
        first = await stand.propose()
        second = await replaced(stand)
        stand.service.dispatcher.note_shown("A", Actor("ann", "a test"), first.run)
        assert stand.ask("apply") == "wrong-state" and second.run in stand.refusal
        assert stand.ask("apply", run=first.run) == "wrong-state" and stand.tags() == FOUND
        assert stand.ask("apply") is None
        await stand.until("Idle")
        assert stand.tags() == pytest.approx(FOUND | second.native)

    served(tmp_path, scenario)


@pytest.mark.slow
def test_an_apply_needs_no_second_try_for_a_named_run_an_own_retune_or_a_new_test(tmp_path):
    async def applies(stand, **keys):
        assert stand.ask("apply", **keys) is None
        stand.ask("abort")
        await asyncio.sleep(5)

    async def scenario(stand):
        await stand.propose()
        await applies(stand, run=(await by_an_operator(stand)).run)
        await retuned(stand)
        await applies(stand)
        await stand.propose()
        await applies(stand, actor=OTTO)

    served(tmp_path, scenario)
