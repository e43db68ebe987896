"""Tests the implied controller, loop problems, and the recordings that must give no settings."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from agent.analysis.cross_check import contradiction_by_the_loop
from agent.analysis.overview import overview_of
from agent.analysis.sampling import stored_values
from agent.analysis.segments import Segment
from agent.bench import recordings
from agent.bench.recordings import Recorder
from agent.core.reasons import Reason
from agent.core.request import Rule
from agent.trends.trend import Trend
from agent.tuning.rules.overshoot import pi_settings
from tests.analysis.loops import analysed, left_alone, plant, stepped, true_model, true_ms, warns

A_LOAD = {"at_s": 100.0, "size": 8.0}
A_NUDGE = {"at_s": 10.0, "size": 1.0}


@pytest.mark.slow_except("start3")
@pytest.mark.parametrize("start", [{}, {"td_s": 3.0}, {"setpoint_weight": 0.0}, {"kc": 0.2}])
def test_the_implied_settings_are_the_blocks(start):
    loop = plant(**start)
    result = analysed(stepped(loop))
    old, true = result.old.settings, loop.controller
    assert (old.kc, old.ti_s, old.td_s) == pytest.approx((true.kc, true.ti_s, true.td_s), rel=0.1)
    assert old.b == start.get("setpoint_weight", 1.0)
    assert not warns(result, "settings change")


def test_steps_in_manual_imply_no_controller():
    result = analysed(stepped(plant(), recordings.output_steps))
    assert result.old.settings is None and result.predicted.old is None
    assert result.recording.saturation is None and result.recording.oscillation is None


def p_only_step(kc):
    recorder = Recorder(plant(kc=kc, sensor={"noise": 0.02}))
    recorder.plc.operate("integral", 0.0)
    recordings.setpoint_steps(recorder, 35.0, 1)
    return recorder.trend()


def test_a_p_only_step_gives_the_overshoot_rules_result():
    trend = p_only_step(kc=1.8)
    result = analysed(trend)
    step, final = result.recording.p_only_step, 3.6 / 4.6
    assert math.isinf(result.old.settings.ti_s)
    assert step.features.b == pytest.approx(final, rel=0.02)
    peak = (trend.pv.max() - 50) / 5
    assert result.features.overshoot == pytest.approx(peak / final - 1, abs=0.02)
    assert step.settings == pi_settings(step.features)
    assert analysed(trend, rule=Rule.OVERSHOOT).settings.kc == pytest.approx(
        step.settings.kc, 0.005
    )


def test_a_p_only_step_without_overshoot_gives_no_result_of_that_rule():
    step = analysed(p_only_step(kc=0.4)).recording.p_only_step
    assert step.kc0 == pytest.approx(0.4, rel=0.02) and step.settings is None


def test_saturation_is_reported_and_spoils_neither_model_nor_law():
    loop = plant(kc=2.0)
    recorder = Recorder(loop)
    recorder.run(100)
    recorder.plc.operate("sp", 90)
    recorder.run(300)
    result = analysed(recorder.trend())
    assert result.recording.saturation.limits == (100.0,) and warns(result, "saturated")
    assert true_ms(loop, result) < 1.7 and result.old.settings.kc == pytest.approx(2.0, rel=0.02)


@pytest.mark.parametrize(
    "keys",
    [
        {"den": (5.0, 1.0), "delay_s": 2.0, "kc": 0.3, "ti_s": 6.0},
        {},
        {"num": (0.02,), "den": (1.0, 0.0), "kc": 1.0, "ti_s": 100.0},
    ],
)
def test_a_sticking_valves_cycle_is_named(keys):
    result = analysed(left_alone(plant(**keys, valve={"stiction": 4.0}, load=A_NUDGE), 3000))
    assert result.reason is Reason.VALVE_FAULT and result.recording.oscillation.looks_like_stiction


def test_a_tight_loops_cycle_is_not_blamed_on_the_valve():
    result = analysed(left_alone(plant(kc=3.6, load=A_NUDGE)))
    cycle = result.recording.oscillation
    assert cycle.period_s == pytest.approx(26, rel=0.1) and not cycle.looks_like_stiction
    assert result.reason is Reason.NO_USABLE_PART


def test_steps_through_a_sticking_valve_give_no_settings():
    result = analysed(stepped(plant(valve={"stiction": 3.0})))
    assert result.reason is Reason.VALVE_FAULT and result.model is None


@pytest.mark.parametrize(
    "logged",
    [lambda op: op, np.round, lambda op: np.repeat(op[::40], 40)[: len(op)]],
    ids=["as it is", "in whole percent", "every 20 s"],
)
@pytest.mark.parametrize("has_a_setpoint", [True, False])
def test_an_output_that_only_answers_a_load_gives_no_settings(logged, has_a_setpoint):
    trend = left_alone(plant(load=A_LOAD))
    result = analysed(replace(trend, op=logged(trend.op), sp=trend.sp if has_a_setpoint else None))
    assert result.reason is Reason.NO_USABLE_PART
    assert result.settings is None and result.model is None


def test_a_step_amid_a_valves_cycle_is_not_taken_for_a_high_process_gain():
    loop = plant(num=(0.5,), den=(1.0, 0.0), kc=0.08, ti_s=60.0, valve={"stiction": 1.0})
    result = analysed(stepped(loop, steps=1, period_s=120.0))
    assert result.reason in (Reason.VALVE_FAULT, Reason.INCONSISTENT) and result.model is None


def test_cautious_settings_do_not_pass_for_better_than_well_damped_ones():
    result = analysed(stepped(plant(), every=10))
    assert result.settings.kc < 0.8 and "cautious" in result.message
    assert result.predicted.already_as_good and "can stay" in result.message


@pytest.mark.parametrize(
    ("factor", "words"), [(1, None), (10, "would be unstable"), (0.05, "do not reproduce")]
)
def test_a_model_that_the_running_loop_contradicts_is_refused(factor, words):
    trend = stepped(plant())
    overview = overview_of(*stored_values(trend, None))
    whole = [Segment(tuple(overview.moves), 0, len(trend.pv))]
    model = true_model(plant()).scaled(factor)
    stop = contradiction_by_the_loop(
        model, trend, whole, overview, is_weak=False, is_disturbed=False
    )
    assert words in stop.seen if words else stop is None


def test_swapped_columns_give_no_settings():
    trend = stepped(plant())
    result = analysed(replace(trend, pv=trend.op, op=trend.pv))
    assert result.settings is None and "columns" in result.message


@pytest.mark.slow
def test_a_setpoint_taken_for_the_output_is_pointed_out():
    trend = stepped(plant())
    assert warns(analysed(replace(trend, op=trend.sp, sp=None)), "If that is the setpoint")
    assert not warns(analysed(replace(trend, sp=None)), "If that is the setpoint")


def test_a_pv_of_noise_gives_no_settings():
    trend = stepped(plant(), recordings.output_steps)
    noise = np.random.default_rng(3).normal(50, 0.1, len(trend.pv))
    assert analysed(replace(trend, pv=noise)).reason is Reason.NO_RESPONSE


@pytest.mark.slow_except("6", "8")
@pytest.mark.parametrize("seed", range(40))
def test_any_numbers_give_a_result(seed):
    draw = np.random.default_rng(seed)
    rows = draw.choice([2, 5, 30, 200])

    def signal():
        changes = draw.normal(size=rows) * (draw.random(rows) < draw.choice([0, 0.01, 0.1, 1]))
        return np.cumsum(changes) * draw.choice([1e-6, 1, 1e6])

    time_s = np.cumsum(draw.choice([1.0, 1.0, 1.0, 0.3, 40.0], rows))
    trend = Trend(time_s - time_s[0], signal(), signal(), signal())
    extras = {"is_auto": signal() >= 0, "disturbance": signal(), "op_before": float(signal()[-1])}
    result = analysed(replace(trend, **{k: v for k, v in extras.items() if draw.random() < 0.4}))
    assert bool(result.settings) != bool(result.reason)
    assert json.loads(json.dumps(result.as_json(), allow_nan=False))["recording"]["rows"] == rows
