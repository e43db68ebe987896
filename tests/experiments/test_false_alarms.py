"""Tests that noise, skew and load neither stop a sound loop's run nor hide a real fault."""

import math
from dataclasses import replace

import numpy as np
import pytest

from agent.bench.cases import random_cases, with_trouble
from agent.controller.block import Block
from agent.core.reasons import Reason, Stop
from agent.core.samples import Sample
from agent.experiments.baseline import assess
from agent.experiments.response_checks import (
    check_direction,
    disturbance_sd,
)
from agent.experiments.rig import wait
from agent.runtime.jobs import tune
from agent.supervision.oscillation import OscillationWatch
from agent.supervision.p_term import PTermWatch
from hil_sim.plc import Plc
from tests.harness import heater, on_bench, plant_of, tuned_by

SKEW = {"op_one_scan_old": True}
SLOW_LOAD = [{"kind": "low-pass", "size": 1.5, "time_s": 20.0}]
LOOPS = {
    "noisy": heater(sensor={"noise": 1.0}),
    "noisy and skewed": heater(sensor={"noise": 1.0}, controller=SKEW),
    "an analyser": heater(sensor={"sample_s": 6.0}, controller=SKEW),
    "nearly integral-only": plant_of([1.0], [2.0, 1.0], 0.7, 0.25, 0.02, 0.15, controller=SKEW),
    "a tracking manual_op": heater(
        sensor={"noise": 0.0}, controller=SKEW | {"kc": 1.0, "manual_op_tracks": True}
    ),
    "oscillating": heater(controller=SKEW | {"kc": 2.8, "running_for_s": 200.0}, wander=SLOW_LOAD),
}


@pytest.fixture
def stepped(tmp_path, monkeypatch):
    """Runs the profile check and one P-only step under the supervisor, however restless PV is."""

    async def any_baseline(rig, **_):
        await wait(rig, 30 * rig.loop.sample_time_s)
        return assess(rig.loop, rig.settings, rig.trace.since(0.0))

    async def one_step(rig, baseline, *_):
        await rig.set_settings(replace(rig.settings, ti_s=math.inf), baseline.pv.noise_sd)
        await rig.set_setpoint(53.0)
        stepped_s = rig.now_s
        for _ in range(30):
            await wait(rig, 1.0)
            response = (rig.trace.since(stepped_s).pv - baseline.point.pv) / 3
            check_direction(response, disturbance_sd(rig) / 3)
        raise Stop(Reason.INTERRUPTED, "the step is over.", "")

    monkeypatch.setattr(tune, "watch_baseline", any_baseline)
    monkeypatch.setattr(tune, "experiment", one_step)
    return lambda plant, **keys: on_bench(
        tmp_path, lambda bench: bench.tune("auto"), plant, **keys
    )[1]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", LOOPS)
def test_a_sound_loop_is_confirmed_and_not_stopped(stepped, name, seed):
    result = stepped(LOOPS[name], seed=seed)
    assert result.reason == "interrupted", result.message
    assert result.test.confirmed_profile and not result.warnings
    assert result.test.elapsed_s < 60


@pytest.mark.parametrize("name", LOOPS)
def test_a_wrong_action_is_still_named(stepped, name):
    assert stepped(LOOPS[name], loop={"action": "direct"}).reason == "wrong-action"


def test_pv_must_go_the_wrong_way_by_more_than_the_step_and_the_disturbance():
    response = np.linspace(0.0, -1.8, 50)
    check_direction(response, disturbance=0.3)
    with pytest.raises(Stop, match="moved away"):
        check_direction(response, disturbance=0.02)


@pytest.mark.parametrize(
    ("mode", "reason"), [("manual", "wrong-action"), ("auto", "wrong-direction")]
)
def test_a_step_the_wrong_way_blames_the_action_only_if_no_pulse_has_shown_it(
    tmp_path, mode, reason
):
    reversed_plant = [{"kind": "plant-gain", "value": -1.0}]
    plant = heater(faults=reversed_plant, controller={"mode": mode})
    assert tuned_by(tmp_path, plant, "step")[1].reason == reason


def samples_of(plant, duration_s, seed=0):
    now = [0.0]
    plc = Plc(plant, lambda: now[0], seed=seed, record=True)
    now[0] = duration_s
    plc.catch_up()
    return [Sample(scan.time_s, scan._asdict(), {}) for scan in plc.scans]


def first_stop(watch, samples):
    return next((each for each in samples if any(watch.problems(each))), None)


@pytest.mark.parametrize("case", list(random_cases(12, 0.1, seed=5)), ids=lambda case: case.name)
def test_swings_that_grow_by_chance_are_no_instability(case):
    case = with_trouble(case, "oscillating")
    samples = samples_of(case.plant, 15 * case.period_s, case.seed)
    assert first_stop(OscillationWatch(case.plant.loop(), samples[0]), samples) is None


@pytest.mark.parametrize("seed", range(3))
def test_an_instability_under_a_wandering_load_is_stopped_inside_the_limits(seed):
    plant = heater(controller={"kc": 4.2}, wander=SLOW_LOAD)
    samples = samples_of(plant, 200.0, seed)
    assert 35 < first_stop(OscillationWatch(plant.loop(), samples[0]), samples)["pv"] < 65


def test_an_old_output_on_a_fast_pv_is_no_integral_at_work():
    pvs = [50.0] * 10 + [50.0 + scan for scan in range(8)]
    sps = [50.0] * 7 + [55.0] * 11
    p_only = {"gain": 2.0, "integral": 0.0, "derivative": 0.0, "mode": 1.0}
    ops = [50.0] + [50 + 2 * (sp - pv) for sp, pv in zip(sps, pvs, strict=True)]
    samples = [
        Sample(0.25 * scan, p_only | {"sp": sp, "pv": pv, "op": op + 1e-3 * scan}, {})
        for scan, (sp, pv, op) in enumerate(zip(sps, pvs, ops, strict=False))
    ]
    watch = PTermWatch(Block("TIC101", heater().loop(), None, "memory"), samples[0])
    assert first_stop(watch, samples) is None
