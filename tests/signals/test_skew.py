"""Tests finding an output that is read later than PV."""

import numpy as np
import pytest

from agent.signals.skew import output_lag_samples

SP = np.repeat([0.0, 5.0, -5.0], 60)


@pytest.mark.parametrize("lag", [0, 1, 2])
def test_the_lag_of_a_controllers_output_is_found(lag):
    pv = np.convolve(SP, np.full(20, 0.03))[: len(SP)]
    pv += np.random.default_rng(lag).normal(0, 0.1, len(SP))
    op = np.roll(0.7 * (SP - pv) + 0.01 * np.cumsum(SP - pv), lag)
    assert output_lag_samples(SP, pv, op) == lag


@pytest.mark.parametrize("seed", range(20))
def test_an_output_that_does_not_follow_pv_has_no_lag(seed):
    pv, other = np.random.default_rng(seed).normal(0, 0.1, (2, len(SP)))
    assert output_lag_samples(0 * SP, pv, SP) == output_lag_samples(0 * SP, pv, other) == 0
