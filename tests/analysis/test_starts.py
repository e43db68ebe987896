"""Tests recordings that do not begin at steady state, or whose step falls between two rows."""

from dataclasses import replace

import numpy as np
import pytest

from agent.analysis.edits import between, taken
from agent.bench import recordings
from agent.bench.recordings import Recorder
from agent.core.recording import MoveKind
from tests.analysis.loops import (
    analysed,
    iae_over_the_best,
    over_seeds,
    plant,
    stepped,
    true_ms,
    warns,
)

QUIET = {"noise": 0.02}


def lags(*times_s):
    return tuple(np.poly([-1 / each for each in times_s]) * np.prod(times_s))


def is_right(loop, result, max_iae=1.25):
    assert result.recording.action == loop.action and result.recording.valve is None
    return true_ms(loop, result) < 1.75 and iae_over_the_best(loop, result) < max_iae


@over_seeds
@pytest.mark.parametrize("gain", [0.8, -0.8])
def test_a_step_in_the_first_row(gain, seed):
    loop = plant((gain,), (70.0, 1.0), 4.0, QUIET)
    trend = stepped(loop, recordings.step_in_the_first_row, 1, seed=seed)
    result = analysed(trend)
    # With no rows before the step, a brief inverse response cannot always be ruled out.
    assert is_right(loop, result, max_iae=3.0)
    assert result.recording.plant.gain == pytest.approx(0.8, rel=0.02)
    assert result.recording.rows == len(trend.pv) and result.recording.parts[0].start_s == 0


@over_seeds
def test_a_first_row_without_dead_time_gives_cautious_settings(seed):
    loop = plant((0.8,), (70.0, 1.0), 0.0, QUIET, scan_s=1.0)
    result = analysed(stepped(loop, recordings.step_in_the_first_row, 1, period_s=80, seed=seed))
    assert result.recording.plant.gain == pytest.approx(0.8, rel=0.05)
    assert true_ms(loop, result) < 1.6 and "cautious" in result.message


@over_seeds
def test_a_first_row_survives_the_thinning_of_3000_rows(seed):
    loop = plant((0.35,), lags(2600, 90), 0.0, {"noise": 0.005}, scan_s=2.0)
    result = analysed(stepped(loop, recordings.step_in_the_first_row, 1, period_s=1e3, seed=seed))
    assert result.recording.plant.gain == pytest.approx(0.35, rel=0.05)
    assert true_ms(loop, result) < 1.7


@over_seeds
def test_heating_and_then_cooling_is_no_backlash(seed):
    loop = plant((3.0,), lags(2500, 45), 20.0, QUIET, scan_s=1.0)
    result = analysed(stepped(loop, recordings.step_in_the_first_row, 2, period_s=160, seed=seed))
    assert is_right(loop, result, max_iae=2.0)


def pulsed(seed):
    loop = plant((5.6,), lags(520, 16, 5), 14.0, {"noise": 0.08, "quantum": 0.25})
    return loop, stepped(loop, recordings.pulse_at_the_start, period_s=48, seed=seed)


@over_seeds
def test_a_pulse_in_the_second_row(seed):
    loop, trend = pulsed(seed)
    assert is_right(loop, analysed(trend), max_iae=2.0)


@over_seeds
def test_a_pulse_that_began_before_the_recording_never_gives_the_wrong_action(seed):
    _, trend = pulsed(seed)
    result = analysed(between(trend, 0.5, None))
    assert result.settings is None or result.recording.action == "reverse"


@over_seeds
def test_a_start_up_in_auto(seed):
    loop = plant((0.7,), (30.0, 1.0), 2.0, QUIET, scan_s=0.2, kc=4.0, ti_s=20.0)
    trend = stepped(loop, recordings.start_up, 1, period_s=15, seed=seed)
    result = analysed(trend)
    assert is_right(loop, result) and result.recording.parts[0].moves == (MoveKind.TO_AUTO,)
    assert result.old.settings.kc == pytest.approx(4.0, rel=0.05)
    assert "op_before" in analysed(replace(trend, op_before=None)).message


@over_seeds
@pytest.mark.parametrize("ti_s", [11.0, 0.0])
def test_a_start_up_before_a_step_is_no_backlash(ti_s, seed):
    num = tuple(16 * np.array([19.0, 1.0]))
    loop = plant(num, lags(250, 6, 1.4), 1.0, {"noise": 0.01}, scan_s=1.0, kc=1.0, ti_s=ti_s)
    result = analysed(stepped(loop, recordings.start_up, period_s=10, seed=seed))
    assert result.recording.valve is None and true_ms(loop, result) < 1.75


@over_seeds
@pytest.mark.parametrize("logs_the_mode", [True, False])
def test_a_switch_to_auto(logs_the_mode, seed):
    loop = plant(kc=0.8, ti_s=15.0, sensor=QUIET)
    trend = stepped(loop, recordings.switch_to_auto, seed=2 * seed + logs_the_mode)
    result = analysed(trend)
    assert (trend.is_auto is not None) == logs_the_mode
    assert is_right(loop, result) and result.recording.parts[0].moves == (MoveKind.TO_AUTO,)
    assert result.old.settings.ti_s == pytest.approx(15.0, rel=0.05)


@over_seeds
def test_an_inverse_response_to_a_step_between_two_rows(seed):
    loop = plant((-7.7, 1.1), lags(7, 2.5), 0.0, {"noise": 0.01}, scan_s=0.1, kc=0.4, ti_s=10.0)
    result = analysed(stepped(loop, steps=1, every=10, period_s=15, seed=seed))
    assert result.recording.plant.lead_s == pytest.approx(-7, rel=0.25)
    assert is_right(loop, result, max_iae=1.5)


def test_a_mode_column_splits_the_recording_and_keeps_manual_out_of_the_law():
    recorder = Recorder(plant(), logs_the_mode=True)
    recordings.output_steps(recorder, 35.0, 2)
    recorder.plc.operate("mode", 1.0)
    recordings.setpoint_steps(recorder, 35.0, 2)
    result = analysed(recorder.trend())
    moves = [set(part.moves) for part in result.recording.parts]
    assert moves == [{MoveKind.OUTPUT}, {MoveKind.SETPOINT}] and result.recording.models_agree
    assert result.old.settings.kc == pytest.approx(0.8, rel=0.02) and is_right(plant(), result)
    assert not warns(result, "settings change")


def test_a_mode_column_lets_a_wave_in_manual_count():
    recorder = Recorder(plant(), logs_the_mode=True)
    recorder.to_manual()
    for scan in range(1200):
        recorder.plc.operate("manual_op", 50 + 4 * np.sin(scan / 70) + 3 * np.sin(scan / 9))
        recorder.run(0.5)
    assert is_right(plant(), analysed(recorder.trend()))


def test_a_cut_drops_the_output_before_the_first_row():
    trend = stepped(plant(), recordings.step_in_the_first_row)
    assert between(trend, None, 100).op_before == 50 and between(trend, 5, None).op_before is None
    assert taken(trend, slice(3)).time_s.tolist() == trend.time_s[:3].tolist()
