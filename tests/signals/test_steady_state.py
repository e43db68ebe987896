import numpy as np
import pytest

from agent.signals.steady_state import excess_variation, fit_line

TIME_S = np.linspace(0, 100, 2000)
NOISE = np.random.default_rng(0).normal(0, 0.2, 2000)


def test_a_line_separates_drift_from_noise():
    line = fit_line(TIME_S, 7 + 0.01 * TIME_S + NOISE)
    assert (line.mean, line.drift, line.white_sd) == pytest.approx((7.5, 1.0, 0.2), rel=0.06)
    assert line.has_drifted(0.8) and not line.has_drifted(1.2)


def test_noise_alone_is_steady_by_both_tests():
    line = fit_line(TIME_S, NOISE)
    assert not line.has_drifted() and not line.is_cycling(0.0) and line.wander == 0
    assert excess_variation(NOISE, 0.2) < 0


def test_filtered_noise_counts_for_more_than_its_size():
    filtered = np.convolve(np.random.default_rng(0).normal(0, 1, 500), np.ones(5) / 5, "valid")
    line = fit_line(np.arange(len(filtered), dtype=float), filtered)
    assert line.white_sd > 2 * line.noise_sd


def test_a_signal_that_passes_a_peak_has_no_drift_and_yet_is_not_steady():
    values = 3 * np.sin(np.pi * TIME_S / 100) + NOISE
    line = fit_line(TIME_S, values)
    assert not line.has_drifted() and line.is_cycling(0.5)
    assert excess_variation(values, 0.2) > 1
