"""Tests recordings that a logger, a historian or a person has spoiled."""

import random
from dataclasses import replace

import numpy as np
import pytest

from agent.bench import exports, recordings
from agent.core.reasons import Reason
from hil_sim.spec import WanderSpec
from tests.analysis.loops import (
    analysed,
    iae_over_the_best,
    left_alone,
    over_seeds,
    plant,
    stepped,
    true_ms,
    warns,
)

LOOP = plant(delay_s=8.0, sensor={"noise": 0.05}, scan_s=1.0, kc=0.6, ti_s=35.0)


def steps(seed, loop=LOOP):
    return stepped(loop, period_s=80.0, seed=seed)


@over_seeds
@pytest.mark.parametrize("noise", [0.05, 0.0])
def test_an_output_that_is_logged_late_is_corrected(noise, seed):
    loop = LOOP.model_copy(update={"sensor": LOOP.sensor.model_copy(update={"noise": noise})})
    late_s = 6 + seed
    result = analysed(exports.with_a_late_output(steps(seed, loop), late_s))
    assert result.recording.output_late_s == late_s and warns(result, f"{late_s} s later than PV")
    assert true_ms(loop, result) < 1.7 and iae_over_the_best(loop, result) < 1.15


def test_a_late_output_shows_without_the_setpoint():
    result = analysed(replace(exports.with_a_late_output(steps(0), 6), sp=None))
    assert result.recording.output_late_s == 6 and true_ms(LOOP, result) < 1.7


def test_a_block_that_takes_its_setpoint_late_has_no_late_output():
    trend = steps(0, plant(delay_s=8.0, sensor={"noise": 0.0}))
    result = analysed(replace(trend, sp=np.append(trend.sp[8:], trend.sp[-8:])))
    assert result.recording.output_late_s == 0


@over_seeds
def test_mixed_up_columns_are_named_in_their_right_order(seed):
    trend = steps(seed)
    mixed = exports.with_mixed_columns(trend, random.Random(seed))
    result = analysed(replace(mixed, columns={role: role.upper() for role in ("sp", "pv", "op")}))
    assert result.settings is None and "mixed up" in result.message
    for role in ("sp", "pv", "op"):
        (now,) = (n for n in ("sp", "pv", "op") if getattr(mixed, n) is getattr(trend, role))
        assert f"{role}={now.upper()}" in result.message


@over_seeds
@pytest.mark.parametrize("kind", ["interpolated", "compressed"])
def test_stored_values_give_safe_settings_or_advice_and_blame_no_valve(kind, seed):
    trend = steps(seed)
    spoiled = getattr(exports, kind)(trend, 30.0 if kind == "interpolated" else 0.5)
    result = analysed(spoiled)
    assert warns(result, "raw values") and result.recording.valve is None
    assert true_ms(LOOP, result) < 1.7 if result.settings else "Export raw values" in result.message


@pytest.mark.parametrize("den", [(30.0, 1.0), (1.0, 0.0), (200.0, 30.0, 1.0)])
def test_a_smooth_response_is_not_taken_for_interpolated(den):
    loop = plant((0.06 if den[-1] == 0 else 2.0,), den, sensor={"quantum": 0.001}, ti_s=60.0)
    assert not warns(analysed(stepped(loop)), "straight lines")


def test_a_level_without_noise_is_not_taken_for_compressed():
    loop = plant((0.02,), (1.0, 0.0), sensor={"noise": 0.0})
    assert true_ms(loop, analysed(stepped(loop, recordings.output_steps))) < 1.7


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 40))]
)
def test_unrelated_signals_give_no_settings(seed):
    result = analysed(exports.unrelated_signals(seed))
    assert result.settings is None and result.reason is not Reason.VALVE_FAULT


@over_seeds
def test_a_slow_master_shows_too_little(seed):
    loop = plant((0.6,), (40.0, 1.0), 10.0, scan_s=10.0, kc=1.2, ti_s=80.0)
    result = analysed(stepped(loop, recordings.slow_master, period_s=160.0, seed=seed))
    assert result.settings is None and result.recording.action == "reverse"
    assert "too slowly" in result.message


@over_seeds
def test_a_sine_wave_gives_the_right_integral_time_or_none(seed):
    cycle = (WanderSpec(kind="sinusoid", size=0.5, time_s=12.5),)
    loop = plant((1.0,), (20.0, 1.0), 2.0, {"noise": 0.01}, scan_s=0.1, kc=9.0, ti_s=6.0)
    trend = left_alone(loop.model_copy(update={"wander": cycle}), 600, seed)
    rows = slice(None, None, 10)
    slow = replace(trend, **{n: getattr(trend, n)[rows] for n in ("time_s", "sp", "pv", "op")})
    result = analysed(slow)
    assert "mixed up" not in result.message
    assert result.old.settings is None or result.old.settings.ti_s == pytest.approx(6, rel=0.25)


def test_a_proposal_says_when_seconds_are_only_assumed():
    assert "as seconds" in analysed(replace(steps(0), assumes_seconds=True)).message
    assert "as seconds" not in analysed(steps(0)).message
