import numpy as np
import pytest

from agent.signals.noise import noise_in_motion
from agent.signals.peaks import find_prompt_swing, find_swing, settled_value

DAMPING = 0.36
RATIO = np.exp(-np.pi * DAMPING / np.sqrt(1 - DAMPING**2))


def underdamped(time_s, delay_s=2.0):
    """A second-order step whose peak, 1 + RATIO, comes 8 s after the delay."""
    phase = np.pi / 8 * np.maximum(time_s - delay_s, 0)
    decay = DAMPING / np.sqrt(1 - DAMPING**2)
    return 1 - np.exp(-decay * phase) * (np.cos(phase) + decay * np.sin(phase))


def on_line(time_s, response, noise_sd):
    for count in range(1, len(time_s) + 1):
        swing = find_swing(time_s[:count], response[:count], noise_sd)
        if swing and swing.complete:
            return swing
    return None


@pytest.mark.parametrize("seed", range(12))
def test_noisy_quantised_and_unevenly_spaced_samples(seed):
    random = np.random.default_rng(seed)
    time_s = np.cumsum(random.uniform(0.05, 0.45, 130))
    response = np.round((underdamped(time_s) + random.normal(0, 0.02, 130)) / 0.02) * 0.02
    swing = on_line(time_s, response, 0.02)
    assert swing.peak == pytest.approx(1 + RATIO, abs=0.03)
    assert swing.undershoot == pytest.approx(1 - RATIO**2, abs=0.03)
    assert swing.tp_s == pytest.approx(10, rel=0.07)


def test_the_dip_of_an_inverse_response_is_no_undershoot():
    time_s = np.arange(0.1, 30, 0.2)
    dip = -0.5 * np.exp(-(((time_s - 2) / 0.8) ** 2))
    swing = on_line(time_s, underdamped(time_s) + dip, 0.001)
    assert swing.undershoot == pytest.approx(1 - RATIO**2, abs=0.005)
    assert swing.tu_s > swing.tp_s


@pytest.mark.parametrize(("noise_sd", "tolerance"), [(0.0, 0.03), (0.01, 0.08)])
def test_a_flat_top_peaks_at_its_end(noise_sd, tolerance):
    time_s = np.arange(0.015, 5, 0.03)
    stairs = np.array([0, 0.3, 0.21, 0.237, 0.229])[time_s.astype(int)]
    noise = np.random.default_rng(1).normal(0, noise_sd, len(time_s))
    swing = on_line(time_s, stairs + noise, noise_sd)
    assert swing.tp_s == pytest.approx(2.0, abs=tolerance)
    assert (swing.peak, swing.undershoot) == pytest.approx((0.3, 0.21), abs=0.008)


@pytest.mark.parametrize("seed", range(12))
def test_noise_on_a_response_without_overshoot_is_no_swing(seed):
    time_s = np.arange(0.1, 30, 0.25)
    noise = np.random.default_rng(seed).normal(0, 0.03, len(time_s))
    assert on_line(time_s, 1 - np.exp(-time_s / 3) + noise, 0.03) is None


def test_a_long_recording_gives_the_same_swing():
    time_s = np.linspace(0, 30, 300_000)
    noise = np.random.default_rng(0).normal(0, 0.1, len(time_s))
    swing = find_swing(time_s, underdamped(time_s) + noise, 0.1)
    assert (swing.peak, swing.tp_s) == pytest.approx((1 + RATIO, 10), rel=0.01)


def test_a_later_load_change_is_not_taken_for_the_peak():
    time_s = np.arange(0.1, 400, 0.2)
    load = 0.8 * np.exp(-(((time_s - 300) / 10) ** 2))
    swing = find_prompt_swing(time_s, underdamped(time_s) + load, 0.001)
    assert (swing.peak, swing.tp_s) == pytest.approx((1 + RATIO, 10), rel=0.02)


@pytest.mark.parametrize(("end_s", "final"), [(30, None), (90, pytest.approx(1, abs=0.005))])
def test_the_final_value_is_measured_only_in_a_long_record(end_s, final):
    time_s = np.arange(0.1, end_s, 0.2)
    response = underdamped(time_s)
    assert settled_value(time_s, response, find_swing(time_s, response, 0.001)) == final


def test_a_sensor_that_reports_in_steps_is_not_taken_for_noise_free():
    reported = np.round(5 * underdamped(np.arange(0, 30, 0.1)) / 0.5) * 0.5
    assert noise_in_motion(reported) == pytest.approx(0.5 / np.sqrt(12))
