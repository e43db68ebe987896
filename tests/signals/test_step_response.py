import numpy as np
import pytest

from agent.signals.step_response import (
    has_long_risen,
    is_past_inflection,
    measure_step,
    rise_time_s,
)

TIME_S = np.arange(0.05, 100, 0.1)
FIRST_ORDER = 1 - np.exp(-TIME_S / 10)


def test_a_first_order_response_has_its_textbook_figures():
    measured = measure_step(TIME_S, FIRST_ORDER, 2.0, 0.0)
    assert measured.overshoot == 0
    assert (measured.settling_s, measured.iae_s) == pytest.approx((10 * np.log(10), 10), rel=0.01)


@pytest.mark.parametrize("size", [3.0, -3.0])
def test_the_rise_time_is_of_the_order_of_the_time_constant(size):
    values = np.concatenate([np.zeros(100), size * FIRST_ORDER])
    values += np.random.default_rng(0).normal(40, 0.1, len(values))
    assert 10 < rise_time_s(0.1 * np.arange(len(values)), values, 100) < 30


def test_a_response_under_way_is_told_from_one_that_has_levelled_off():
    assert not is_past_inflection(TIME_S**2, 0.0) and is_past_inflection(FIRST_ORDER, 0.0)
    assert not has_long_risen(TIME_S[:200], FIRST_ORDER[:200])
    assert has_long_risen(TIME_S, FIRST_ORDER)
