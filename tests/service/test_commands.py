"""Tests what the service does on each command, and when it refuses one."""

import asyncio
import itertools

import pytest

from agent.runtime.lifecycle import TRANSITIONS
from agent.runtime.runner import Runner
from agent.store.database import Database
from tests.service.site import FOUND, served

THREE = {"A": {"groups": ["Reactor"]}, "B": {"groups": ["reactor", "feed"]}, "C": {}}


def test_start_apply_and_rollback(tmp_path):
    async def scenario(stand):
        proposal = await stand.propose()
        assert stand.tags() == FOUND and stand.view().progress == 100
        assert stand.ask("apply") is None and stand.view().state == "Applying"
        await stand.until("Idle")
        assert stand.tags() == pytest.approx(FOUND | proposal.native)
        assert stand.ask("rollback") is None and stand.view().state == "Restoring"
        await stand.until("Idle")
        assert stand.tags() == FOUND and "rolled back" in stand.view().message
        assert stand.ask("rollback") == "wrong-state"
        return stand.changes

    changes = served(tmp_path, scenario)
    path = "Checking Testing Restoring Proposed Applying Verifying Idle Restoring Idle"
    assert [state for _, state in changes] == path.split()
    assert all(state in TRANSITIONS[before].values() for before, state in changes)


@pytest.mark.slow
def test_progress_only_rises(tmp_path):
    async def scenario(stand):
        stand.ask("start")
        seen = []
        while stand.view().state != "Proposed":
            seen.append(stand.view().progress)
            await asyncio.sleep(0.5)
        return seen

    seen = served(tmp_path, scenario)
    assert seen == sorted(seen) and seen[0] == 0 and len(set(seen)) > 5 and seen[-1] < 100


@pytest.mark.slow
def test_an_abort_restores_and_does_not_stop_the_next_test(tmp_path):
    async def scenario(stand):
        await stand.in_mid_step()
        assert stand.ask("abort", role="operator") is None
        await stand.until("Idle", within_s=5)
        assert stand.tags() == FOUND and stand.view().reason == "interrupted"
        await asyncio.sleep(600)
        assert (await stand.propose()).settings

    served(tmp_path, scenario)


@pytest.mark.slow_except("abort")
@pytest.mark.parametrize("command", ["abort", "rollback"])
def test_an_apply_that_is_stopped_is_undone_and_withdrawn(tmp_path, command):
    async def scenario(stand):
        await stand.propose()
        stand.ask("apply")
        await stand.until("Verifying")
        assert stand.tags() != FOUND and stand.ask(command) is None
        await stand.until("Idle", within_s=30)
        assert stand.tags() == FOUND and stand.ask("apply") == "wrong-state"

    served(tmp_path, scenario)


@pytest.mark.slow
def test_an_apply_that_is_refused_keeps_the_proposal(tmp_path):
    async def scenario(stand):
        await stand.propose()
        stand.wires["A"].plc.write("gain", 0.4)
        stand.ask("apply")
        await stand.until("Proposed", within_s=5)
        assert stand.view().reason == "settings-changed" and stand.tags()["gain"] == 0.4

    served(tmp_path, scenario)


def test_each_role_and_each_state(tmp_path):
    async def scenario(stand):
        commands = ("start", "abort", "apply", "discard", "rollback")
        assert {stand.ask(command, role="viewer") for command in commands} == {"no-right"}
        assert {stand.ask(command) for command in commands[1:]} == {"wrong-state"}
        assert stand.ask("start", method="magic") == "wrong-argument" and "relay" in stand.refusal
        await stand.in_mid_step()
        assert {stand.ask(command) for command in commands if command != "abort"} == {"wrong-state"}
        await stand.until("Proposed")
        assert {stand.ask(each, role="operator") for each in ("apply", "rollback")} == {"no-right"}
        assert stand.ask("discard", role="operator") is None
        assert stand.view().state == "Idle" and "discarded" in stand.view().message

    served(tmp_path, scenario)


def test_a_method_that_the_loop_has_no_tag_for(tmp_path):
    async def scenario(stand):
        assert stand.ask("start", method=" Relay ") == "wrong-argument"
        assert "manual_op" in stand.refusal

    tags = {tag: tag for tag in ("pv", "sp", "op", "gain", "integral", "derivative", "mode")}
    served(tmp_path, scenario, {"A": {"tags": tags}})


@pytest.mark.slow
def test_loops_of_a_group_never_run_together(tmp_path):
    async def scenario(stand):
        await stand.propose("B")
        await stand.in_mid_step("A")
        assert stand.ask("start", "B") == stand.ask("apply", "B") == "busy"
        assert "A of the group reactor is in Testing" in stand.refusal
        assert stand.ask("start", "C") is None
        await stand.until("Proposed", "A")
        assert stand.ask("apply", "B") is None and stand.ask("start", "A") == "busy"

    served(tmp_path, scenario, THREE)


def test_a_group_also_holds_for_the_command_line(tmp_path):
    async def scenario(stand):
        await stand.in_mid_step("A")
        block = stand.service.managed_loops["B"].block
        result = await Runner(block, Database(tmp_path), stand.site.agent).tune()
        assert (result.reason, stand.wires["B"].writes) == ("busy", [])
        assert "group reactor" in result.message

    served(tmp_path, scenario, THREE)


def test_max_tests_bounds_the_jobs_at_once(tmp_path):
    async def scenario(stand):
        assert [stand.ask("start", loop) for loop in "ABC"] == [None, None, "busy"]
        stand.ask("abort", "B")
        await stand.until("Idle", "B", within_s=1)
        assert stand.ask("start", "C") is None

    served(tmp_path, scenario, {loop: {} for loop in "ABC"}, service={"max_tests": 2})


@pytest.mark.slow
def test_loops_that_are_started_together_all_get_their_own_result(tmp_path):
    async def scenario(stand):
        assert {stand.ask("start", loop) for loop in stand.wires} == {None}
        for loop in stand.wires:
            await stand.until("Proposed", loop)
        assert all(stand.tags(loop) == FOUND for loop in stand.wires)
        return [
            managed_loop.last_run.proposal for managed_loop in stand.service.managed_loops.values()
        ]

    proposals = served(tmp_path, scenario, {loop: {} for loop in "ABCDEF"})
    gains = sorted(proposal.settings.kc for proposal in proposals)
    assert [each.loop for each in proposals] == list("ABCDEF")
    assert (
        all(one < other for one, other in itertools.pairwise(gains)) and gains[-1] < 1.2 * gains[0]
    )


@pytest.mark.slow
def test_the_audit_trail_has_each_request_and_each_write(tmp_path):
    async def scenario(stand):
        stand.ask("start", role="viewer")
        proposal = await stand.propose()
        stand.ask("apply")
        await stand.until("Idle")
        return stand.audit(), stand.wires["A"].writes, proposal.run

    tags = {tag: tag for tag in (*FOUND, "pv", "op", "mode", "heartbeat", "arm")}
    entries, sent, run = served(tmp_path, scenario, {"A": {"tags": tags}})
    assert [(e.who, e.action, e.outcome, e.run) for e in entries if e.tag is None] == [
        ("bumpless", "serve", "started", None),
        ("ann", "start", "no-right", None),
        ("ann", "start", "asked", run),
        ("ann", "start", "proposed", run),
        ("ann", "apply", "asked", run),
        ("ann", "apply", "applied", run),
    ]
    writes = [entry for entry in entries if entry.tag]
    assert [(e.tag, e.value) for e in writes] == [w for w in sent if w[0] != "heartbeat"]
    assert {(entry.who, entry.loop, entry.run) for entry in writes} == {("ann", "A", run)}
    held = dict(FOUND)
    for write in (write for write in writes if write.tag != "arm"):
        assert write.previous == pytest.approx(held[write.tag]) and write.outcome == "read-back"
        held[write.tag] = write.read_back
