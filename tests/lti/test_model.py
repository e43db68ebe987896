"""Checks the model's frequency response, and the fit and P-only prediction built on it."""

import math

import numpy as np
import pytest

from agent.identification.identified_model import identify
from agent.identification.record import FitRecord
from agent.lti.margins import peak_sensitivity, ultimate_point
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.p_only_prediction import StepPredictor
from hil_sim.plant.process import Plant
from hil_sim.spec import PlantSpec

THREE_LAGS = Model((1.0,), (1.0, 3.0, 3.0, 1.0), 0.0)
UNSTABLE = Model((1.0,), (5.0, -1.0), 1.0)


def test_the_ultimate_point_of_three_lags():
    assert ultimate_point(THREE_LAGS) == pytest.approx((8, 2 * math.pi / math.sqrt(3)), rel=0.02)
    assert ultimate_point(Model((1.0,), (1.0, 1.0), 0.0)) is None


@pytest.mark.parametrize(
    ("model", "kc", "ti_s", "stable"),
    [
        (THREE_LAGS, 7.8, math.inf, True),
        (THREE_LAGS, 8.2, math.inf, False),
        (UNSTABLE, 0.9, math.inf, False),
        (UNSTABLE, 2.5, 8.0, True),
        (UNSTABLE, 8.0, 8.0, False),
        (Model((1.0,), (1.0,), 1.0), 0.9, math.inf, True),
        (Model((1.0,), (1.0,), 1.0), 0.2, 0.05, False),
        (Model((1.0,), (1.0, 0.0), 1.0), 0.5, 0.9, False),
    ],
)
def test_ms_is_infinite_just_when_the_loop_is_unstable(model, kc, ti_s, stable):
    assert math.isfinite(peak_sensitivity(model, Settings(kc, ti_s))) == stable


def test_the_predictor_finds_the_published_gain_for_30_percent_overshoot():
    predictor = StepPredictor.of(Model((1.0,), (5.0, 1.0), 1.0))
    kc = predictor.gain_for(0.3)
    assert (kc, predictor.step(kc).tp_s) == pytest.approx((4.0, 3.05), rel=0.04)


@pytest.mark.parametrize(
    ("model", "kc"),
    [
        (Model((2.0,), (10.0, 1.0), 1.5), 1.0),
        (Model((0.3,), (2.0, 1.0, 0.0), 0.5), 1.0),
        (Model((-2.0, 1.0), (1.0, 3.0, 3.0, 1.0), 0.0), 0.4),
        (UNSTABLE, 3.5),
    ],
)
def test_a_fit_to_one_closed_loop_step_predicts_the_ultimate_gain(model, kc):
    plant, random = Plant(PlantSpec(**vars(model)), 0.1), np.random.default_rng(0)
    time_s, true_pv, samples = np.arange(0, 20, 0.1), 0.0, []
    for now_s in time_s:
        pv = true_pv + random.normal(0, 0.01)
        samples.append((kc * ((now_s > 2) - pv), pv))
        true_pv = plant.step(samples[-1][0])
    fit = identify(FitRecord(time_s, *np.array(samples).T, 2.0), 0.0)
    assert ultimate_point(fit.model) == pytest.approx(ultimate_point(model), rel=0.12)
    assert fit.misfit < 0.01


def test_a_response_that_the_output_cannot_explain_is_a_misfit():
    time_s = np.arange(0, 20, 0.1)
    op = (time_s > 2).astype(float)
    fit = identify(FitRecord(time_s, op, op * np.sign(np.sin(time_s**2 / 20)), 2.0), 0.0)
    assert fit.misfit > 0.1 and not fit.has_clearly_responded


@pytest.mark.parametrize("zero_s", [-0.3, 0.3])
def test_a_fast_zero_becomes_delay_and_a_slow_one_stays(zero_s):
    fitted, omega = Model((2 * zero_s, 2.0), (0.1, 20.0, 1.0), 3.0), np.array([2 * np.pi / 12])
    plain = fitted.without_fast_zero(12.0)
    assert len(plain.num) == 1 and plain.at(omega) == pytest.approx(fitted.at(omega))
    assert fitted.without_fast_zero(2.0) == fitted
