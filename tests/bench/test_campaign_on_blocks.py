"""The fault campaign on every other block, and proof that its checker can fail on them."""

import asyncio
import re
from dataclasses import replace

import pytest

from agent.bench.faults import run as scenario_run
from agent.bench.faults.campaign import CampaignTally
from agent.bench.faults.run import CampaignRun, run_scenario, runs_of
from agent.bench.faults.scenario import ALL, IDEAL, draw_scenario
from agent.cli.wording import for_the_terminal
from agent.controller import gain_ramp
from agent.controller.profile import Profile
from agent.controller.transfer import scaled_output, selection, strategy, through_manual
from agent.controller.transfer.in_auto import ImmediateTransfer
from agent.controller.transfer.through_manual import ManualTransfer
from agent.controller.wire import Wire
from agent.core.request import Choices, Method
from agent.runtime.live_rig import LiveRig
from agent.runtime.restore.restore import Restore, Restored
from agent.runtime.restore.sequence import RestoreSequence
from agent.runtime.writes.ownership import TagOwnership
from hil_sim.checker.promises import LEFT_CLAMPED
from hil_sim.spec import BLOCK_NAMES, FaultSpec

OTHER_BLOCKS = [name for name in BLOCK_NAMES if name != IDEAL]
WELL_DAMPED_SEED = 204
SEEDS = range(1, 1 + 2 * len(OTHER_BLOCKS))
BUDGET = {4: {LEFT_CLAMPED}}
"""The cases that the promises do not cover, by the seed that may end in them."""


def scenario_on(block, *faults, **options):
    """A test, an apply and a rollback, with no faults but these."""
    drawn = draw_scenario(WELL_DAMPED_SEED, Choices(Method.AUTO).request(), block)
    plain = {"mode": "auto", "p_on": "error", "sp_tracks": False}
    controller = drawn.plant.controller.model_copy(update=plain | options)
    return replace(
        drawn,
        plant=drawn.plant.model_copy(update={"controller": controller, "faults": faults}),
        commands=("tune", "apply", "rollback"),
        crash_points=(),
        host_faults=(),
    )


@pytest.mark.slow_except("1", "2", "3")
@pytest.mark.parametrize("seed", SEEDS)
def test_no_promise_is_broken_under_faults(seed):
    tally = CampaignTally()
    tally.add(runs_of(seed, ALL))
    assert not tally.broken and set(tally.not_covered) <= BUDGET.get(seed, set())


@pytest.mark.slow
@pytest.mark.parametrize("crash_point", [24, 30])
def test_kappa_from_manual_with_a_tracking_setpoint_outlives_a_crash(crash_point):
    found = scenario_on("rockwell-pid-dependent", mode="manual", sp_tracks=True)
    scenario = replace(found, request=Choices(Method.KAPPA).request(), commands=("tune",))
    run = run_scenario(scenario)
    assert run.results[0].outcome == "proposed" and not run.findings.broken
    run = run_scenario(replace(scenario, crash_points=(crash_point,)))
    assert "crash" in run.met and not run.findings.broken


def test_the_seeds_go_round_the_blocks(monkeypatch):
    monkeypatch.setattr(scenario_run, "run_scenario", CampaignRun)
    blocks = [run.scenario.block for seed in SEEDS for run in runs_of(seed, ALL)]
    assert sorted(blocks) == sorted(2 * OTHER_BLOCKS)


def test_a_failure_names_the_block_in_the_command_that_repeats_it():
    run, tally = CampaignRun(draw_scenario(7, block="delta-dtb")), CampaignTally()
    run.findings.breaks(4, 1.0, "sp is not restored")
    tally.add([run])
    assert "bumpless bench faults --block delta-dtb --seed 7 " in for_the_terminal(tally.broken[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("block", "options"),
    [
        *((name, {}) for name in OTHER_BLOCKS),
        ("rockwell-pid-dependent", {"sp_tracks": True}),
        ("emerson-deltav", {"mode": "cascade"}),
    ],
    ids=str,
)
def test_a_correct_agent_passes_with_no_excuse(block, options):
    run = run_scenario(scenario_on(block, **options))
    assert [result.outcome for result in run.results] == ["proposed", "applied", "rolled-back"]
    assert run.findings.broken == run.findings.excused == []


async def no_restore(_):
    return Restored()


async def do_nothing(*_, **__):
    pass


async def dawdle(*_):
    await asyncio.sleep(60)


def write_directly(wire, tag, value, now, output, steps=Wire.steps):
    return [(tag, value)] if tag == "integral" else steps(wire, tag, value, now, output)


def claim_every_value(ownership, tag, value):
    ownership._held[tag] = value
    for write in ownership.in_flight:
        if write.tag == tag:
            write.note_shown(value)


def with_a_shorter_integral_time(profile, values, from_native=Profile.from_native):
    settings = from_native(profile, values)
    return replace(settings, ti_s=0.85 * settings.ti_s)


async def leave_the_setpoint(way, tag, write_target=RestoreSequence._write_target):
    if tag != "sp":
        await write_target(way, tag)


def findings_with(monkeypatch, patches, scenario):
    for patch in patches:
        monkeypatch.setattr(*patch)
    return "\n".join(run_scenario(scenario).findings.broken)


SABOTAGE = {
    "no restore": ("siemens-fb41", [(Restore, "run", no_restore)], "4,.* integral_hold is 1"),
    "no bias": ("delta-dtb", [(LiveRig, "_preload_the_bias", do_nothing)], "3,.* integral moved"),
    "no ramp": (
        "iec-61131",
        [(gain_ramp, "_OUTPUT_MOVE_PER_STEP", 1.0), (scaled_output, "_MAX_RUNG", 10.0)],
        "3,.* transfer moved",
    ),
    "no transfer": (
        "rockwell-pid-independent",
        [(selection, "ManualTransfer", ImmediateTransfer)],
        "3,.* integral moved",
    ),
    "no scan in manual": (
        "codesys-pid",
        [(ManualTransfer, "settle_for_restore", do_nothing)],
        "4,.* settings_not_in_effect",
    ),
    "no staging": ("siemens-pid-compact", [(Wire, "steps", write_directly)], "2,.* the active"),
    "no glide": ("codesys-pid", [(strategy, "_GLIDE_STEP", 1.0)], "3,.* transfer moved"),
    "a large nudge": (
        "rockwell-pid-dependent",
        [(through_manual, "_NUDGE", 0.003), (through_manual, "_MAX_NUDGE", 0.004)],
        "2,.* manual_op",
    ),
    "a long stay in manual": (
        "siemens-pid-compact",
        [(ManualTransfer, "settle_in_manual", dawdle)],
        "2,.* kept in manual",
    ),
    "wrong units": (
        "rockwell-pide-independent",
        [(Profile, "from_native", with_a_shorter_integral_time)],
        "6,.* is in effect",
    ),
}


@pytest.mark.slow_except("no restore")
@pytest.mark.parametrize("name", SABOTAGE)
def test_the_checker_fails_with(monkeypatch, name):
    block, patches, finding = SABOTAGE[name]
    assert re.search(f"promise {finding}", findings_with(monkeypatch, patches, scenario_on(block)))


async def a_bias_that_cancels_a_large_error(rig, recent, sp, preload=LiveRig._preload_the_bias):
    await preload(rig, recent, sp + 40 / rig.settings.kc)


def test_a_bias_is_held_to_the_outputs_limits_by_the_agent_and_by_the_checker(monkeypatch):
    scenario = scenario_on("eurotherm-3200")
    limits = scenario.plant.limits.model_copy(update={"op": (20.0, 80.0)})
    plant = scenario.plant.model_copy(update={"limits": limits})
    scenario = replace(scenario, plant=plant, commands=("tune",))
    monkeypatch.setattr(LiveRig, "_preload_the_bias", a_bias_that_cancels_a_large_error)
    run = run_scenario(scenario)
    assert run.results[0].reason == "no-room" and "[20, 80]" in run.results[0].message
    assert not run.findings.broken

    def any_bias_will_do(profile, tag, native_range=Profile.native_range):
        return (-100.0, 100.0) if tag == "bias" else native_range(profile, tag)

    found = findings_with(monkeypatch, [(Profile, "native_range", any_bias_will_do)], scenario)
    assert re.search("promise 2,.* bias = .* is outside the limits", found)


def test_a_restore_that_never_ends_is_a_failure(monkeypatch):
    async def for_ever(_):
        await asyncio.Event().wait()

    patches = [(Restore, "run", for_ever), (scenario_run, "_MAX_RECOVERIES", 0)]
    assert "tune command never ended" in findings_with(monkeypatch, patches, scenario_on(IDEAL))


@pytest.mark.slow
def test_the_checker_fails_if_a_stale_manual_value_is_taken_up(monkeypatch):
    scenario = scenario_on("codesys-pid", manual_op_tracks=False)
    loaded = scenario.plant.load.model_copy(update={"size": 8.0})
    scenario = replace(scenario, plant=scenario.plant.model_copy(update={"load": loaded}))
    assert not run_scenario(scenario).findings.broken
    patches = [(strategy, "_NO_BUMP", 1.0)]
    assert re.search("promise 3,.* mode", findings_with(monkeypatch, patches, scenario))


@pytest.mark.slow
def test_the_checker_fails_if_the_agent_undoes_an_operators_setpoint(monkeypatch):
    takeover = FaultSpec(kind="takeover", after_write=1, tag="sp", value=47.0, at_s=0.5)
    scenario = scenario_on("omron-e5cc", takeover)
    assert not run_scenario(scenario).findings.broken
    patches = [(TagOwnership, "_attribute", claim_every_value)]
    assert "promise 5," in findings_with(monkeypatch, patches, scenario)


def test_the_checker_fails_if_a_master_takes_over_the_tests_setpoint(monkeypatch):
    stop = FaultSpec(kind="no-permissive", after_write=3, at_s=1.0)
    scenario = scenario_on("emerson-deltav", stop, mode="cascade")
    patches = [
        (RestoreSequence, "_write_target", leave_the_setpoint),
        (Restore, "_needs_no_restore", lambda _, tag, __: tag == "sp"),
    ]
    assert "cascade began again" in findings_with(monkeypatch, patches, scenario)


@pytest.mark.slow
def test_the_checker_fails_if_a_band_is_not_ramped(monkeypatch):
    scenario = scenario_on("eurotherm-3200", kc=0.4)
    scenario = replace(scenario, request=Choices(Method.OVERSHOOT).request(), commands=("tune",))
    assert not run_scenario(scenario).findings.broken
    patches = [(gain_ramp, "_OUTPUT_MOVE_PER_STEP", 1.0)]
    assert "a change of gain moved" in findings_with(monkeypatch, patches, scenario)
