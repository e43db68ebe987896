"""Tests which segments are found, and how good their settings are on the true process."""

import random
from dataclasses import replace

import numpy as np
import pytest

from agent.bench import recordings
from agent.bench.analysis import recorded
from agent.bench.cases import benchmark_cases
from agent.bench.recordings import Recorder
from agent.core.reasons import Reason
from agent.core.recording import MoveKind
from agent.core.request import Controller, Rule
from agent.trends.trend import Trend
from tests.analysis.loops import (
    analysed,
    iae_over_the_best,
    over_seeds,
    plant,
    stepped,
    true_ms,
    warns,
)

PLANTS = {
    "lag": plant(),
    "cooler": plant(num=(-2.0,)),
    "level": plant(num=(0.06,), den=(1.0, 0.0), ti_s=60.0),
    "inverse": plant(num=(-8.0, 1.5), den=(100.0, 25.0, 1.0), delay_s=1.0, kc=0.5),
}
SCRIPTS = {
    MoveKind.SETPOINT: recordings.setpoint_steps,
    MoveKind.OUTPUT: recordings.output_steps,
    MoveKind.RELAY: recordings.relay_cycles,
}


@pytest.mark.slow_except("inverse-relay")
@pytest.mark.parametrize("kind", SCRIPTS)
@pytest.mark.parametrize("name", PLANTS)
def test_each_kind_of_move_gives_nearly_the_best_pi(name, kind):
    loop = PLANTS[name]
    result = analysed(stepped(loop, SCRIPTS[kind]))
    assert true_ms(loop, result) < 1.7 and iae_over_the_best(loop, result) < 1.2
    assert kind in result.recording.parts[0].moves
    assert result.recording.action == loop.action
    assert result.features.forecast_error < 0.12


def test_one_move_is_said_to_be_unvalidated():
    result = analysed(stepped(plant(), steps=1))
    assert true_ms(plant(), result) < 1.7
    assert result.features.forecast_error is None and warns(result, "rests on one move")


def test_a_level_is_seen_to_integrate():
    found = analysed(stepped(PLANTS["level"])).recording.plant
    assert found.integrating and found.gain == pytest.approx(0.06, rel=0.05)


def test_setpoint_steps_are_found_without_their_column():
    assert true_ms(plant(), analysed(replace(stepped(plant()), sp=None))) < 1.7


def test_a_noisy_read_back_of_the_output_still_shows_its_steps():
    trend = stepped(plant(), recordings.output_steps)
    noise = np.random.default_rng(0).normal(0, 0.05, len(trend.op))
    assert true_ms(plant(), analysed(replace(trend, op=trend.op + noise))) < 1.7


def test_a_setpoint_that_tracks_pv_in_manual_is_no_move():
    trend = stepped(plant(), recordings.output_steps)
    result = analysed(replace(trend, sp=trend.pv))
    assert result.recording.parts[0].moves == (MoveKind.OUTPUT,) * 2


@pytest.mark.slow
def test_a_long_series_of_steps_by_hand():
    recorder, draw, op = Recorder(plant()), random.Random(2), 50.0
    recorder.to_manual()
    for _ in range(40):
        recorder.run(draw.uniform(20, 80))
        op += draw.gauss(0, 3) - 0.1 * (op - 50)
        recorder.plc.operate("manual_op", op)
    result = analysed(replace(recorder.trend(), sp=None))
    assert true_ms(plant(), result) < 1.7 and iae_over_the_best(plant(), result) < 1.2


def test_a_block_that_scans_more_slowly_than_it_is_logged():
    loop = plant(scan_s=2.0)
    trend = stepped(loop)
    time_s = np.arange(0, trend.time_s[-1], 0.25)
    held = np.searchsorted(trend.time_s, time_s, "right") - 1
    pv = np.interp(time_s, trend.time_s, trend.pv)
    result = analysed(Trend(time_s, pv, trend.op[held], trend.sp[held]))
    assert result.recording.scan_s == pytest.approx(2.0) and true_ms(loop, result) < 1.7


@pytest.mark.slow
def test_a_setpoint_that_is_never_steady():
    recorder, draw, setpoint = Recorder(plant()), random.Random(1), 50.0
    for _ in range(1500):
        setpoint += draw.gauss(0, 0.3) - 0.01 * (setpoint - 50)
        recorder.plc.operate("sp", setpoint)
        recorder.run(0.5)
    assert true_ms(plant(), analysed(recorder.trend())) < 1.75


def test_a_relay_that_was_already_running_gives_safe_settings():
    loop = plant(num=(0.06,), den=(8.0, 1.0, 0.0), delay_s=2.0, kc=0.5, ti_s=80.0)
    result = analysed(stepped(loop, recordings.running_relay, period_s=60.0))
    assert true_ms(loop, result) < 1.8 and warns(result, "one frequency")


@over_seeds
def test_a_relay_on_a_strong_inverse_response_is_not_taken_for_an_outside_cycle(seed):
    loop = plant((-229.0, 1.07), (32032.0, 367.0, 1.0), 12.0, scan_s=31.0, kc=0.12, ti_s=500.0)
    result = analysed(stepped(loop, recordings.relay_cycles, period_s=750.0, seed=seed))
    assert true_ms(loop, result) < 1.8 and not warns(result, "has a cycle")


def test_a_cycles_dead_time_is_not_taken_for_steady_state():
    cases = [case for case in benchmark_cases(noise=0.1, seed=0) if "near-pure-delay" in case.name]
    assert len(cases) == 3
    for case in cases:
        result = analysed(recorded(case, "relay-running", every=1)[0])
        assert true_ms(case.plant, result) < 2


def test_a_short_step_of_a_level_is_validated_on_as_short_a_time():
    loop = plant(num=(0.1,), den=(100.0, 20.0, 1.0, 0.0), delay_s=1.0, kc=0.1, ti_s=300.0)
    assert true_ms(loop, analysed(stepped(loop, recordings.output_steps, period_s=110.0))) < 1.75


def test_no_model_is_fitted_across_a_gap():
    trend = stepped(plant())
    kept = (trend.time_s < 130) | (trend.time_s > 200)
    result = analysed(Trend(*(each[kept] for each in (trend.time_s, trend.pv, trend.op, trend.sp))))
    assert true_ms(plant(), result) < 1.7
    assert not any(part.start_s < 165 < part.end_s for part in result.recording.parts)


def test_a_move_within_a_gap_is_not_used():
    trend = stepped(plant(), steps=1)
    kept = (trend.time_s < 60) | (trend.time_s > 74)
    result = analysed(Trend(*(each[kept] for each in (trend.time_s, trend.pv, trend.op, trend.sp))))
    assert result.reason is Reason.NO_USABLE_PART and "gap" in result.message


@pytest.mark.slow_except("output_steps")
@pytest.mark.parametrize("script", [recordings.setpoint_steps, recordings.output_steps])
def test_rows_that_are_logged_on_change(script):
    trend, kept = stepped(plant(sensor={"noise": 0.02}), script), [0]
    signals = np.stack([trend.pv, trend.op, trend.sp])
    for row in range(len(trend.pv)):
        if np.abs(signals[:, row] - signals[:, kept[-1]]).max() > 0.1:
            kept.append(row)
    result = analysed(Trend(trend.time_s[kept], *signals[:, kept]))
    assert true_ms(plant(), result) < 1.7 and iae_over_the_best(plant(), result) < 1.5


def test_settings_suit_both_segments_of_a_plant_whose_gain_has_doubled():
    weak, strong = plant(num=(1.0,)), plant(num=(2.0,))
    first, second = stepped(strong), stepped(weak)
    joined = Trend(
        np.append(first.time_s, second.time_s + 10_000),
        *(np.append(getattr(first, name), getattr(second, name)) for name in ("pv", "op", "sp")),
    )
    result = analysed(joined)
    assert true_ms(strong, result) < 1.8 and true_ms(weak, result) < 1.8
    assert warns(result, "on another segment")


def test_one_small_step_allows_for_backlash_that_it_cannot_show():
    loop = plant(num=(4.0,), kc=0.2, valve={"backlash": 1.0})
    result = analysed(stepped(loop, steps=1))
    assert true_ms(loop, result) < 2.0 and warns(result, "backlash")


@pytest.mark.parametrize("name", ["lag", "level"])
def test_slow_samples_give_the_gain_and_cautious_settings(name):
    loop = PLANTS[name]
    result = analysed(stepped(loop, every=24, period_s=100.0))
    assert result.recording.plant.delay_s is None and result.recording.plant.ku is None
    assert result.recording.plant.gain == pytest.approx(loop.plant.num[0], rel=0.25)
    assert true_ms(loop, result) < 1.5
    assert "cautious" in result.message and warns(result, "gain, but not the dead time")


def test_a_rule_that_needs_the_dead_time_is_refused_without_it():
    result = analysed(stepped(plant(), every=24, period_s=100.0), rule=Rule.ZIEGLER_NICHOLS)
    assert result.reason is Reason.WRONG_RULE and result.settings is None


def test_values_between_a_historians_points_do_not_pass_for_samples():
    trend = stepped(plant())
    result = analysed(
        replace(trend, pv=np.interp(trend.time_s, trend.time_s[::16], trend.pv[::16]))
    )
    assert warns(result, "straight lines") and true_ms(plant(), result) < 1.6


@pytest.mark.slow_except("tau")
@pytest.mark.parametrize("rule", [rule for rule in Rule if rule is not Rule.GOOD_GAIN])
def test_every_rule_works_from_the_model(rule):
    result = analysed(stepped(plant()), rule=rule, detune=1.5)
    assert result.rule is rule
    assert true_ms(plant(), result) == pytest.approx(result.predicted.new.ms, rel=0.15)


def test_ziegler_nichols_has_the_plants_ultimate_point():
    result = analysed(stepped(plant()), rule=Rule.ZIEGLER_NICHOLS, controller=Controller.PID)
    found = result.recording.plant
    assert (found.ku, found.tu_s) == pytest.approx((4.1, 23.2), rel=0.05)
    assert (result.settings.kc, result.settings.ti_s) == pytest.approx(
        (0.6 * found.ku, found.tu_s / 2), rel=0.01
    )


def test_even_a_small_move_there_and_back_rules_out_backlash():
    loop = plant(num=(20.0,), kc=0.06)
    result = analysed(stepped(loop))
    assert not warns(result, "A little backlash") and iae_over_the_best(loop, result) < 1.2


@pytest.mark.parametrize("gain", [3.2, -3.2])
def test_output_steps_show_the_action_behind_a_strong_inverse_response(gain):
    loop = plant((-8.1 * gain, gain), (135.6, 23.8, 1.0), 1.1, kc=0.2)
    result = analysed(stepped(loop, recordings.output_steps, period_s=42.0))
    assert result.recording.action == ("reverse" if gain > 0 else "direct")
    assert true_ms(loop, result) < 1.8
