"""The gain that a P-only test moves to."""

import math

import numpy as np
import pytest

from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.p_only_gain import is_undamped, next_test_gain

FLOW = Model((1.2,), (2.0, 1.0), 0.8)


def test_a_gain_that_is_much_too_high_comes_down_to_a_damped_one():
    damped = next_test_gain(1.0, FLOW, ())
    assert peak_sensitivity(FLOW, Settings(damped, math.inf)) == pytest.approx(1.9, abs=0.05)
    assert next_test_gain(1.2 * damped, FLOW, ()) == 1.2 * damped
    assert next_test_gain(1.4 * damped, FLOW, ()) == pytest.approx(damped)


def test_a_pv_that_is_already_high_at_the_step_is_no_undamped_response():
    assert not is_undamped(FLOW, np.arange(5.0), np.array([2.0, 1.5, 0.9, 0.2, 0.1]))
