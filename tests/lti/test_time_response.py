"""Checks the two ways to a time response against closed forms and against each other."""

import math

import numpy as np
import pytest

from agent.lti.closed_loop import ClosedLoop
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.lti.time_response import DiscreteModel, held_input_response, step_response

FOPDT = Model((2.0,), (10.0, 1.0), 3.3)


def exact_step(time_s):
    return 2 * (1 - np.exp(-np.maximum(time_s - 3.3, 0) / 10))


def test_the_step_response_of_an_fopdt_model():
    time_s, response = step_response(FOPDT, 40.0, 1024)
    assert response == pytest.approx(exact_step(time_s), abs=0.003)


def test_the_step_response_of_an_integrator():
    time_s, response = step_response(Model((0.5,), (1.0, 0.0), 2.0), 40.0, 1024)
    assert response == pytest.approx(0.5 * np.maximum(time_s - 2, 0), abs=0.03)


def test_an_input_held_between_uneven_samples():
    time_s, held = np.array([0.0, 1.7, 9.1, 22.45, 60.0]), np.array([0.0, 1.0, 1.0, -2.0, -2.0])
    grid_s = np.linspace(0, 60, 601)
    exact = exact_step(grid_s - 1.7) - 3 * exact_step(grid_s - 22.45)
    assert held_input_response(FOPDT, time_s, held, grid_s) == pytest.approx(exact, abs=0.01)


def test_a_fine_grid_keeps_the_gain_of_a_slow_high_order_model():
    model = Model((1.0,), tuple(np.poly([-1 / 20] * 8) * 20**8), 0.0)
    grid_s = np.linspace(0, 1000, 20_001)
    response = held_input_response(model, grid_s, np.ones_like(grid_s), grid_s)
    assert response[-1] == pytest.approx(1.0, abs=1e-6)


def test_both_ways_agree_on_a_p_only_loop():
    inverted = ClosedLoop(FOPDT, Settings(1.5, math.inf)).setpoint_step(50.0)
    simulated = DiscreteModel(FOPDT, 0.02).p_only_response(1.5, np.ones(2500))
    # The trapezoidal rule starts the step half a step early.
    time_s = 0.02 * (np.arange(2500) + 0.5)
    assert simulated == pytest.approx(np.interp(time_s, inverted.time_s, inverted.pv), abs=0.002)
