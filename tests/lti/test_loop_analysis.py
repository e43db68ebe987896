"""Checks margins, overshoot and the time-constant form against python-control and known answers."""

import math

import control
import pytest

from agent.lti.margins import stability_margins
from agent.lti.model import Model
from agent.lti.prediction import predict
from agent.lti.settings import Settings
from agent.lti.time_constants import ModelFactor, time_constant_form

S = control.tf("s")
THREE_LAGS = Model((1.0,), (1.0, 3.0, 3.0, 1.0), 0.0)
UNSTABLE = Model((1.0,), (20.0, -1.0), 2.0)
PLANT = 1 / (S + 1) ** 3


def test_the_margins_are_those_of_python_control():
    gain, phase_deg, distance, phase_crossover, gain_crossover, _ = control.stability_margins(
        1.2 * (1 + 1 / (2.5 * S)) * PLANT
    )
    found = stability_margins(THREE_LAGS, Settings(1.2, 2.5))
    assert (found.gain_margin, found.phase_crossover, found.ms) == pytest.approx(
        (gain, phase_crossover, 1 / distance), rel=1e-3
    )
    assert (found.phase_margin_deg, found.gain_crossover, found.bandwidth) == pytest.approx(
        (phase_deg, gain_crossover, gain_crossover), rel=0.01
    )
    assert found.lower_gain_margin is None


@pytest.mark.parametrize("ti_s", [32.0, math.inf])
def test_each_margin_of_an_unstable_plant_is_where_its_loop_turns_unstable(ti_s):
    settings = Settings(3.9, ti_s)
    found = stability_margins(UNSTABLE, settings)
    for share, stable in ((0.98, True), (1.02, False)):
        plants = (
            UNSTABLE.scaled(found.gain_margin * share),
            UNSTABLE.scaled(found.lower_gain_margin / share),
            UNSTABLE.delayed(found.delay_margin_s * share),
        )
        assert [stability_margins(each, settings).stable for each in plants] == [stable] * 3


def test_a_loop_without_a_crossover_has_no_limit_but_has_a_bandwidth():
    found = stability_margins(Model((1.0,), (1.0, 1.0), 0.0), Settings(0.5, math.inf))
    assert (found.gain_margin, found.phase_margin_deg, found.delay_margin_s) == (None,) * 3
    assert found.bandwidth == pytest.approx(math.sqrt(3), rel=0.01)


@pytest.mark.parametrize(("b", "on_error"), [(1.0, False), (0.6, False), (0.0, False), (1.0, True)])
def test_the_predicted_overshoot_is_that_of_python_control(b, on_error):
    integral, derivative = 1 / (1.8 * S), 0.6 * S / (1 + 0.06 * S)
    forward = 3 * (b + integral + derivative * on_error)
    loop = forward * control.feedback(PLANT, 3 * (1 + integral + derivative))
    expected = control.step_info(control.minreal(loop, verbose=False))["Overshoot"] / 100
    found = predict(THREE_LAGS, Settings(3.0, 1.8, 0.6, b=b), 0, 0.1, derivative_on_error=on_error)
    assert found.setpoint_overshoot == pytest.approx(expected, abs=0.005)


def test_an_unstable_loop_has_no_overshoot():
    assert predict(THREE_LAGS, Settings(9.0, 5.0), 0, 0.1).setpoint_overshoot is None


@pytest.mark.parametrize(
    ("model", "kind", "gain", "time_constants_s", "lead_s"),
    [
        (Model((7.0,), (46.0, 2.0), 3.0), "FOPDT", 3.5, (23,), None),
        (Model((2.0,), (100.0, 20.0, 1.0), 1.0), "SOPDT", 2, (10, 10), None),
        (Model((-6.0, 1.0), (49.0, 4.0, 1.0), 1.0), "SOPDT", 1, (7, 7), -6),
        (Model((0.1,), (4.0, 1.0, 0.0), 0.0), "integrating", 0.1, (4,), None),
        (Model((1.0,), (5e-9, 5.0, 1.0), 20.0), "FOPDT", 1, (5,), None),
        (UNSTABLE, "unstable", -1, (20,), None),
        (THREE_LAGS, "high-order", 1, (1, 1, 1), None),
    ],
)
def test_the_time_constant_form(model, kind, gain, time_constants_s, lead_s):
    form = time_constant_form(model, drop_negligible=True)
    assert (form.kind, form.dead_time_s) == (kind, model.delay_s)
    assert (form.gain, form.lead_s) == pytest.approx((gain, lead_s))
    assert form.time_constants_s == pytest.approx(time_constants_s, rel=1e-4)


def test_a_complex_pair_has_its_damping_ratio():
    (pair,) = time_constant_form(Model((1.0,), (4.0, 2.0, 1.0), 0.0)).poles
    assert vars(pair) == pytest.approx(vars(ModelFactor(2.0, 0.5)))
