import numpy as np
import pytest
from scipy.signal import sawtooth

from agent.signals.oscillation import (
    detrended,
    find_cycle,
    half_period_s,
    is_growing,
    is_sustained,
    is_well_damped,
    odd_harmonic_ratio,
    swing_sizes,
)

PERIOD = 40


def wave(ratio_per_period, periods, noise_sd=0.0):
    cycles = np.arange(round(periods * PERIOD)) / PERIOD
    noise = np.random.default_rng(0).normal(0, noise_sd, len(cycles))
    return -(ratio_per_period**cycles) * np.cos(2 * np.pi * cycles) + noise


@pytest.mark.parametrize(
    ("ratio", "grows", "is_kept_up"),
    [(1.5, True, True), (1.08, True, True), (1.0, False, True), (0.5, False, False)],
)
def test_swings_that_grow_last_or_decay(ratio, grows, is_kept_up):
    swings = swing_sizes(wave(ratio, 4, 0.005), 0.05)
    assert (is_growing(swings), is_sustained(swings, 0.1)) == (grows, is_kept_up)


def test_a_swing_many_times_the_last_is_a_disturbance():
    assert is_growing([1, 1.2, 1.4, 1.7]) and not is_growing([1, 1.2, 1.4, 7])


@pytest.mark.parametrize(("ratio", "expected"), [(0.1, True), (0.4, False)])
def test_well_damped_is_faster_than_quarter_amplitude_decay(ratio, expected):
    assert is_well_damped(swing_sizes(wave(ratio, 3), 0.01), 0.0, 0.01) == expected


def test_noise_makes_no_swings_of_a_wave_any_smaller():
    assert swing_sizes(wave(1.0, 6, 0.05), 0.0)[:-1] == pytest.approx([2.1] * 5, abs=0.15)


def test_the_half_period_of_a_barely_visible_undershoot():
    values = -wave(0.05, 1.5, 0.005)
    assert half_period_s(np.arange(len(values), dtype=float), values, 16.0) == pytest.approx(
        PERIOD / 2, rel=0.06
    )


def test_a_cycle_is_found_on_a_ramp_in_noise_and_none_in_noise_alone():
    values = wave(1.0, 30, 0.5)
    cycle = find_cycle(detrended(values + np.linspace(0, 9, len(values))))
    assert (cycle.period_samples, cycle.amplitude) == pytest.approx((PERIOD, 1.0), rel=0.06)
    assert find_cycle(detrended(values - wave(1.0, 30))) is None


def test_a_triangle_has_odd_harmonics_and_a_sine_none():
    sine = wave(1.0, 12, 0.02)
    triangle = sawtooth(2 * np.pi * np.arange(len(sine)) / PERIOD, 0.5)
    assert odd_harmonic_ratio(sine, sine, PERIOD) < 0.02
    assert odd_harmonic_ratio(triangle, sine, PERIOD) == pytest.approx(0.12, abs=0.01)
