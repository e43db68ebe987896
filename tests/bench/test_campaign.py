"""A few hundred runs of the fault campaign, and proof that its checker can fail."""

from collections import Counter
from pathlib import Path
from typing import get_args

import pytest

from agent.bench.faults.campaign import CampaignTally
from agent.bench.faults.run import run_scenario, runs_of
from agent.bench.faults.scenario import SWEEP_EVERY, Scenario, draw_scenario
from agent.bench.faults.site_edits import SiteEdit
from agent.cli.wording import for_the_terminal
from agent.controller import gain_ramp
from agent.controller.profile import Profile
from agent.controller.transfer import strategy
from agent.core.request import Choices, Method
from agent.runtime.jobs import undo
from agent.runtime.restore.hand_back import HandBack
from agent.runtime.restore.restore import Restore, Restored
from agent.runtime.runner import Runner
from agent.runtime.writes.ownership import TagOwnership
from agent.store.journal import Journal
from agent.supervision.supervisor import Supervisor
from drivers.opcua import status
from hil_sim.blocks.watchdog import WatchdogBlock
from hil_sim.checker.promises import LEFT_CLAMPED
from hil_sim.spec import Answer, FaultKind
from tests.harness import heater

SEEDS = range(1, 251)
SILENT = "the watchdog undid a change that was made as the agent fell silent"
BUDGET = {
    LEFT_CLAMPED: 8,
    "an output was set just where the block might have put it": 2,
    "the watchdog left a value that the block had limited": 2,
    SILENT: 1,
}
"""The most runs among these seeds that may end in each case that the promises do not cover."""
STORED = sorted((Path(__file__).parents[1] / "data" / "scenarios").glob("*.json"))


def tally_of(runs):
    tally = CampaignTally()
    tally.add(runs)
    return tally


@pytest.mark.parametrize(
    ("seeds", "budget"),
    [
        (SEEDS[:10], {SILENT: 1}),
        pytest.param(SEEDS[10:], BUDGET, marks=[pytest.mark.slow, pytest.mark.long]),
    ],
    ids=["a few", "the rest"],
)
def test_no_promise_is_broken_and_the_exceptions_keep_to_their_budget(seeds, budget):
    tally = tally_of(run for seed in seeds for run in runs_of(seed))
    assert not tally.broken, "\n".join(tally.broken)
    assert max(tally.reactions_s, default=0) <= 0.05
    assert tally.not_covered <= Counter(budget)


@pytest.mark.slow_except("generic-ideal-2417", "generic-ideal-5255", "siemens-pid-compact-1353")
@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_scenario_that_once_broke_a_promise(path):
    scenario = Scenario.from_text(path.read_text())
    run = run_scenario(scenario)
    assert run.results and not run.findings.broken
    has_faults = scenario.plant.faults or scenario.crash_points or scenario.host_faults
    assert run.met or not has_faults, "Its faults no longer strike: count their writes anew."


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(("sweep", "method"), [(1, "auto"), (6, "relay")])
def test_a_crash_before_and_after_every_write(sweep, method):
    whole, *crashed = runs = runs_of(sweep * SWEEP_EVERY)
    assert whole.scenario.request.method == method
    tally = tally_of(runs)
    assert not tally.broken, "\n".join(tally.broken)
    assert [result.outcome for result in whole.results] == ["proposed", "applied", "rolled-back"]
    assert tally.faults["crash"] == len(crashed) == whole.points_passed > 20


def test_these_seeds_hold_every_kind_of_fault():
    scenarios = [draw_scenario(seed) for seed in SEEDS]
    assert {fault.kind for each in scenarios for fault in each.plant.faults} == set(FaultKind)
    assert len({kind for each in scenarios for kind, *_ in each.host_faults}) == 3
    assert {each.request.method for each in scenarios} == set(Method)
    assert {each.request.controller for each in scenarios} == {"pi", "pid", "ppi"}
    assert {each.plant.controller.mode for each in scenarios} == {"auto", "manual"}
    assert {each.site_edit for each in scenarios} == {None, *SiteEdit}
    answers = {fault.answer for each in scenarios for fault in each.plant.faults}
    assert answers == {None, *get_args(Answer)}
    assert {each.plant.controller.tracks_in_manual for each in scenarios} == {True, False}


def test_a_seed_decides_its_run():
    one, again = (run_scenario(draw_scenario(3)) for _ in range(2))
    assert (
        [r.test.elapsed_s for r in one.results] == [r.test.elapsed_s for r in again.results] != []
    )


def test_a_stored_scenario_is_the_one_that_was_drawn():
    for scenario in map(draw_scenario, SEEDS[:20]):
        assert Scenario.from_text(scenario.as_text()) == scenario


def test_the_engineer_takes_up_the_offer_to_recover_a_moved_loop(monkeypatch):
    offers, recover = [], Runner.recover

    def noting_recover(runner, *, moved=False):
        offers.append(moved)
        return recover(runner, moved=moved)

    monkeypatch.setattr(Runner, "recover", noting_recover)
    request, edit = Choices(Method.OVERSHOOT).request(), SiteEdit.SWAPPED_GAIN
    run = run_scenario(Scenario(1, heater(), False, ("tune",), request, (4,), site_edit=edit))
    assert offers[:2] == [False, True] and not run.findings.broken


async def no_restore(_):
    return Restored()


def claim_every_value(ownership, tag, value):
    ownership._held[tag] = value
    for write in ownership.in_flight:
        if write.tag == tag:
            write.note_shown(value)


def any_mode_will_do(restore, tag, sample):
    return tag == "mode"


async def as_the_site_file_has_it(context, change, moved):
    return context.block


async def do_nothing(*_, **__):
    pass


def any_range_will_do(profile, tag):
    return 0.0, 1e9


def is_rescaled(scenario):
    return scenario.site_edit in (SiteEdit.GAIN_SCALE, SiteEdit.INTEGRAL_SCALE)


def has_a_late_answered_write(scenario):
    return any(fault.answer and fault.kind == "late-write" for fault in scenario.plant.faults)


def states_ranges(scenario):
    return scenario.plant.limits.gain


def drives_the_output(scenario):
    return scenario.request.method.drives_the_output


def sets_the_output(scenario):
    takeovers = {fault.tag for fault in scenario.plant.faults if fault.kind == "takeover"}
    return drives_the_output(scenario) and "manual_op" in takeovers


def has(kind):
    return lambda scenario: any(fault.kind == kind for fault in scenario.plant.faults)


def crashes(scenario):
    return scenario.crash_points and not scenario.watchdog


def crashes_under_guard(scenario):
    return scenario.crash_points and scenario.watchdog


@pytest.mark.slow_except("restore")
@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "is_relevant", "promise"),
    [
        (Restore, "run", no_restore, bool, 4),
        (Journal, "open_changes", lambda *_: [], crashes, 4),
        (Journal, "record_intent", lambda *_: None, crashes, 4),
        (TagOwnership, "_attribute", claim_every_value, has("takeover"), 5),
        (Restore, "_may_still_arrive", lambda _: [], has("late-write"), 4),
        (Supervisor, "veto", lambda *_: None, has("no-permissive"), 1),
        (Supervisor, "admit", lambda _, sample, late_s: [sample], has("load"), 7),
        (WatchdogBlock, "_trip", lambda *_: {}, crashes_under_guard, 4),
        (gain_ramp, "_OUTPUT_MOVE_PER_STEP", 1.0, bool, 3),
        (Restore, "_needs_no_restore", any_mode_will_do, drives_the_output, 4),
        (TagOwnership, "_leave_in_manual", lambda _: None, sets_the_output, 5),
        (strategy, "_NO_BUMP", 1.0, drives_the_output, 3),
        (undo, "_as_it_was_written", as_the_site_file_has_it, is_rescaled, 4),
        (status, "_REFUSED", get_args(Answer), has_a_late_answered_write, 4),
        (Profile, "native_range", any_range_will_do, states_ranges, 2),
        (Restore, "_unclear", {}, has("clamp"), 4),
    ],
    ids=[
        "restore",
        "journal",
        "journal of writes",
        "takeover check",
        "watch for late writes",
        "permissive",
        "supervisor",
        "watchdog",
        "gain ramp",
        "return to auto",
        "operator's hold on manual",
        "bumpless switch to manual",
        "journalled wiring",
        "list of sure refusals",
        "stated ranges",
        "call for a check by hand",
    ],
)
def test_the_checker_fails_without_the(monkeypatch, owner, name, stand_in, is_relevant, promise):
    monkeypatch.setattr(owner, name, stand_in)
    tally = CampaignTally()
    for scenario in filter(is_relevant, map(draw_scenario, range(1, 2000))):
        tally.add([run_scenario(scenario)])
        if any(f"promise {promise}," in line for line in tally.broken):
            break
    assert f"promise {promise}," in tally.broken[-1]
    assert f"--seed {scenario.seed} " in for_the_terminal(tally.broken[-1])


@pytest.mark.slow
def test_the_checker_fails_without_the_gentle_hand_back(monkeypatch):
    plant = heater(controller={"tracks_in_manual": False, "kc": 0.8, "ti_s": 25.0})
    scenario = Scenario(2, plant, False, ("tune",), Choices(Method.STEP).request())
    assert not run_scenario(scenario).findings.broken
    monkeypatch.setattr(HandBack, "take_back_a_jump", do_nothing)
    assert "the last return to auto jumped" in run_scenario(scenario).findings.broken[-1]
