import numpy as np
import pytest

from agent.signals.significance import (
    FALSE_ALARM_PROBABILITY,
    detection_threshold,
    difference_error,
    is_significant,
)


@pytest.mark.parametrize("comparisons", [1, 30])
def test_noise_alone_reaches_the_threshold_as_seldom_as_stated(comparisons):
    trials = 200_000
    noise = np.random.default_rng(0).normal(0, 0.3, (trials, comparisons))
    alarms = np.count_nonzero(noise.max(axis=1) > detection_threshold(0.3, comparisons))
    assert alarms == pytest.approx(trials * FALSE_ALARM_PROBABILITY, rel=0.6)


def test_a_change_counts_in_either_direction_and_only_beyond_the_allowance():
    assert is_significant(4.0, 1.0) and is_significant(-4.0, 1.0)
    assert not is_significant(3.8, 1.0)
    assert not is_significant(4.0, 1.0, allowance=0.5)


def test_without_noise_any_change_is_significant_and_none_is_not():
    assert is_significant(1e-9, 0.0) and not is_significant(0.0, 0.0)


def test_the_error_of_a_difference_of_means():
    noise = np.random.default_rng(0).normal(0, 2.0, (20_000, 35))
    differences = noise[:, :5].mean(axis=1) - noise[:, 5:].mean(axis=1)
    assert differences.std() == pytest.approx(difference_error(2.0, 5, 30), rel=0.02)
