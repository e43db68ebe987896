"""Checks the report's curves and figures against python-control and known answers."""

import math

import control
import numpy as np
import pytest

from agent.lti.closed_loop import ClosedLoop
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.report.model_pv import simulated_pv
from agent.report.plots.canvas import thinned
from agent.report.steps import steps_of
from agent.trends.trend import Trend

S = control.tf("s")
HEATER, UNSTABLE = Model((3.5,), (23.0, 1.0), 3.0), Model((1.0,), (20.0, -1.0), 2.0)
LOOPS = {
    "pi": ClosedLoop(HEATER, Settings(0.9, 11.0)),
    "p-only": ClosedLoop(HEATER, Settings(1.2, math.inf)),
    "weighted pid": ClosedLoop(Model((2.0,), (100.0, 20.0, 1.0), 3.0), Settings(1.3, 13, 4, b=0.4)),
    "d on the error": ClosedLoop(
        Model((2.0,), (100.0, 20.0, 1.0), 3.0), Settings(1.3, 13, 4), derivative_on_error=True
    ),
    "integrating": ClosedLoop(Model((0.05,), (4.0, 1.0, 0.0), 2.0), Settings(1.5, 40.0)),
    "unstable": ClosedLoop(UNSTABLE, Settings(3.9, 32.0)),
    "ppi": ClosedLoop(Model((1.0,), (25.0, 10.0, 1.0), 8.0), Settings(0.8, 8.0, dead_time_s=10)),
}


def delay(delay_s):
    return control.tf(*control.pade(delay_s, 8))


def by_python_control(loop, time_s):
    """PV and the output after a step of the setpoint, and PV after one of the load."""
    each = loop.settings
    plant = control.ss(control.tf(loop.plant.num, loop.plant.den)) * control.ss(
        delay(loop.plant.delay_s)
    )
    integral = 1 / (each.ti_s * S) if math.isfinite(each.ti_s) else 0 * S
    derivative = each.td_s * S / (1 + each.td_s * S / each.n)
    predictor = 1
    if each.dead_time_s:
        predictor = control.feedback(
            1, control.ss(integral) * control.ss(1 - delay(each.dead_time_s))
        )
    feedback = predictor * control.ss(each.kc * (1 + integral + derivative))
    lacking = control.ss(each.kc * (1 - each.b + derivative * (not loop.derivative_on_error)))
    op = (
        control.feedback(feedback, plant)
        - control.feedback(1, feedback * plant) * predictor * lacking
    )
    pv = (
        control.feedback(plant * feedback) - control.feedback(plant, feedback) * predictor * lacking
    )
    return [
        np.asarray(control.step_response(system, time_s).outputs)
        for system in (pv, op, control.feedback(plant, feedback))
    ]


@pytest.mark.parametrize("name", LOOPS)
def test_the_responses_are_those_of_python_control(name):
    loop = LOOPS[name]
    setpoint, load = loop.setpoint_step(loop.horizon_s()), loop.load_step(loop.horizon_s())
    pv, op, load_pv = by_python_control(loop, setpoint.time_s[::8])
    # Pade's approximation rounds off the corner at the end of the dead time.
    assert setpoint.pv[::8] == pytest.approx(pv, abs=0.025)
    assert setpoint.op[::8][2:] == pytest.approx(op[2:], abs=0.03 * np.abs(op).max())
    assert load.pv[::8] == pytest.approx(load_pv, abs=0.03 * load.peak)
    assert setpoint.pv[-1] == pytest.approx(setpoint.final_pv, abs=0.1)
    assert load.pv[-1] == pytest.approx(load.final_pv, abs=0.1 * load.peak)
    assert setpoint.overshoot == pytest.approx(max(pv.max() / setpoint.final_pv - 1, 0), abs=0.01)


def test_a_plain_simulation_finds_the_offset_but_does_not_hide_a_wrong_model():
    time_s = np.arange(0, 200, 0.25)
    op = 40 + 5.0 * (time_s >= 20) - 8.0 * (time_s >= 80)

    def step_at(at_s):
        return 3.5 * (1 - np.exp(-np.maximum(time_s - at_s - 3, 0) / 23))

    pv = 120 + 5 * step_at(20) - 8 * step_at(80)
    assert simulated_pv(HEATER, time_s, op, pv) == pytest.approx(pv, abs=0.1)
    assert (simulated_pv(HEATER.scaled(0.5), time_s, op, pv) - pv).std() > 0.5


def test_thinning_keeps_the_extremes_and_the_gaps():
    time_s, values = np.arange(1e6), np.zeros(10**6)
    time_s[700_000:] += 50_000
    values[[123_457, 800_001]] = 9.0, -7.0
    kept_s, kept = thinned(time_s, values)
    assert len(kept) < 2000 and (np.nanmax(kept), np.nanmin(kept)) == (9, -7)
    assert kept_s[np.isnan(kept)].tolist() == [699_999]


def test_a_swing_is_marked_and_a_noisy_rise_is_not():
    time_s = np.arange(0, 200, 0.25)
    first, second = np.maximum(time_s - 20, 0), np.maximum(time_s - 190, 0)
    pv = 50 + 5 * (1 - np.exp(-first / 10) * np.cos(first * math.pi / 10)) - 0.1 * second
    noisy = pv + np.random.default_rng(0).normal(0, 0.1, len(pv))
    sp = 50 + 5.0 * (time_s > 20) - 5.0 * (time_s > 190)
    (step,) = steps_of(Trend(time_s, noisy, sp, sp), ())
    assert (step.at_s, step.size) == (20, 5)
    assert step.peak.pv == pytest.approx(pv.max(), abs=0.1)
    assert step.peak.time_s == pytest.approx(time_s[pv.argmax()], abs=1)
    assert step.undershoot.pv == pytest.approx(pv[140:200].min(), abs=0.1)
