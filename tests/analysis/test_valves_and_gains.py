"""Tests that a sticking valve is found, and that a curved gain is not taken for one."""

import numpy as np
import pytest

from agent.bench.recordings import Recorder
from agent.core.features import ValveFaultKind
from agent.core.reasons import Reason
from agent.signals.stick_slip import find_stick_slip
from tests.analysis.loops import analysed, left_alone, over_seeds, plant, stepped, true_ms


def flow(stiction, scan_s, kc, ti_s, noise, load=1.0):
    nudge = {"at_s": 10.0, "size": load}
    valve = {"stiction": stiction}
    return plant(
        (1.5,), (2.0, 1.0), 1.0, {"noise": noise}, valve, nudge, scan_s=scan_s, kc=kc, ti_s=ti_s
    )


def band_of(result):
    assert result.reason is Reason.VALVE_FAULT
    assert result.recording.valve.trouble is ValveFaultKind.STICTION
    return result.recording.valve.band


@over_seeds
def test_a_square_pv_with_uneven_periods(seed):
    loop = flow(1.5, 10.0, 0.03, 25.0, 0.2, load=0.3)
    assert band_of(analysed(left_alone(loop, 7200, seed))) == pytest.approx(1.5, rel=0.3)


@over_seeds
def test_one_step_through_a_sticking_valve(seed):
    loop = flow(1.0, 10.0, 0.1, 40.0, 0.2, load=0.0)
    result = analysed(stepped(loop, steps=1, period_s=300.0, seed=seed))
    assert band_of(result) == pytest.approx(1.0, rel=0.4)


@over_seeds
def test_hours_of_a_fast_cycle(seed):
    loop = flow(3.0, 1.0, 0.2, 1.5, 0.05)
    assert band_of(analysed(left_alone(loop, 7200, seed))) == pytest.approx(3.0, rel=0.3)


def test_a_wandering_pv_under_integral_action_has_no_slips():
    for seed in range(40):
        draw = np.random.default_rng(seed)
        pv = np.convolve(draw.normal(size=700), 0.97 ** np.arange(200), "valid")
        pv += draw.normal(0, 0.5, len(pv))
        assert find_stick_slip(-0.01 * np.cumsum(pv), pv) is None


def staircase(loop, outputs, seed):
    recorder = Recorder(loop, seed)
    recorder.to_manual()
    for op in (50, *outputs):
        recorder.plc.operate("manual_op", op)
        recorder.run(40)
    return analysed(recorder.trend())


@over_seeds
def test_an_equal_percentage_valve_is_sound_and_its_gains_are_listed(seed):
    loop = plant((0.5,), (3.0, 1.0), 0.8, valve={"rangeability": 50.0}, scan_s=0.3)
    result = staircase(loop, (60, 70, 80, 90, 80, 70, 60, 50), seed)
    found = result.recording
    assert "split range" not in " ".join(result.warnings)
    low, *_, high = found.operating_points
    assert found.valve is None and low.op < 60 and high.op > 80
    assert high.gain / low.gain == pytest.approx(4, rel=0.25)


@over_seeds
def test_a_split_range_has_two_gains_and_no_friction(seed):
    loop = plant((3.0,), (8.0, 1.0), 2.0)
    loop = loop.model_copy(update={"plant": loop.plant.model_copy(update={"gain_below_rest": 0.3})})
    result = staircase(loop, (55, 50, 42, 50), seed)
    low, *_, high = result.recording.operating_points
    assert result.recording.valve is None and true_ms(loop, result) < 1.75
    assert (low.gain, high.gain) == pytest.approx((0.9, 3.0), rel=0.15)
    # Three outputs cannot tell the two apart.
    assert "as on a split range or a curved valve" in " ".join(result.warnings)


def test_a_linear_process_has_no_operating_points():
    assert analysed(stepped(plant())).recording.operating_points == ()
