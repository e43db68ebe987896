import numpy as np
import pytest

from agent.core.findings import TestedRange


def test_the_tested_range_is_widened_by_neither_noise_nor_spikes() -> None:
    noise = np.random.default_rng(1).normal(size=(2, 3000))
    op = np.repeat([40.0, 50.0, 35.0], 1000) + noise[0]
    pv = np.repeat([20.0, 25.0, 18.0], 1000) + noise[1]
    pv[[0, 700, 701, 2999]] = 999.0, -999.0, -999.0, np.nan
    tested = TestedRange.of(op, pv)
    assert tested.op == pytest.approx((35, 50), abs=0.5)
    assert tested.pv == pytest.approx((18, 25), abs=0.5)


def test_a_few_samples_have_a_range() -> None:
    assert TestedRange.of(np.array([3.0]), np.array([1.0, 1.0])) == TestedRange((3, 3), (1, 1))
