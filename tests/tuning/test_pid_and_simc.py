"""Reproduces the PID example of Shamsuzzoha and Skogestad (2010), and the SIMC rules (2003)."""

import functools

import numpy as np
import pytest

from agent.core.features import Features, PdFeatures
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings, from_series
from agent.tuning.rules.overshoot import derivative_time_s, pi_settings, pid_settings, rough_model
from agent.tuning.rules.simc import ReducedModel, reduced, simc
from tests.tuning.papers import MODELS, recorded

PLANT = MODELS["integrator-lags-2"]
PD_TEST = PdFeatures(1.54, 0.31, 2.26, 1.0, td_s=1.67, p_only=Features(0.58, 0.307, 6.19, 1.0))


def test_the_derivative_time():
    assert derivative_time_s(6.19) == pytest.approx(1.67, abs=0.005)


@pytest.mark.parametrize("derivative_on", ["error", "pv"])
def test_the_pd_step(derivative_on):
    """The block's lead is (1 + Td s)/(1 + Td s/10) with these two values."""
    block = {"scan_s": 0.002, "kc": 1.54, "ti_s": 0.0, "td_s": 0.9 * 1.67, "derivative_filter": 9.0}
    time_s, pv, op = recorded(PLANT, block | {"derivative_on": derivative_on}, 5, step=1.0)
    response = pv if derivative_on == "error" else 1 - op / 1.54
    assert response.max() - 1 == pytest.approx(0.31, abs=0.01)
    assert time_s[response.argmax()] == pytest.approx(2.26, rel=0.02)


def test_the_pid_settings_in_series_and_in_ideal_form():
    series, ideal = pi_settings(PD_TEST), pid_settings(PD_TEST)
    assert (series.kc, series.ti_s) == pytest.approx((0.945, 5.49), rel=0.005)
    c = 1 + 1.67 / 5.49
    assert (ideal.kc, ideal.ti_s, ideal.td_s) == pytest.approx(
        (c * 0.945, c * 5.49, 1.67 / c), rel=0.005
    )


def test_the_papers_ms_leaves_the_filter_out():
    unfiltered = Settings(**vars(from_series(0.945, 5.49, 1.67)) | {"n": 1e4})
    with_the_filter = PLANT.times(Model((1.67, 1.0), (0.167, 1.0), 0.0))
    assert peak_sensitivity(PLANT, unfiltered) == pytest.approx(1.49, abs=0.01)
    assert peak_sensitivity(with_the_filter, Settings(0.945, 5.49)) == pytest.approx(1.81, abs=0.01)
    assert peak_sensitivity(PLANT, pi_settings(PD_TEST.p_only)) == pytest.approx(1.75, abs=0.01)


def test_the_rough_model():
    plant = reduced(rough_model(Features(2.0, 0.3, 10.0, 0.8)), lags_kept=1)
    assert vars(plant) == pytest.approx(
        vars(ReducedModel(2.0, 0.86 * 0.6216 * 4 * 10, 3.05)), rel=1e-3
    )
    integrating = simc(reduced(rough_model(Features(2.0, 0.3, 10.0, 1.0)), lags_kept=1))
    assert integrating.ti_s == pytest.approx(2.44 * 10)


def lags(*times_s):
    return tuple(functools.reduce(np.polymul, ([time_s, 1.0] for time_s in times_s), [1.0]))


@pytest.mark.parametrize(
    ("model", "kept", "series"),
    [
        (Model((2.0,), lags(10), 1.0), 1, (2.5, 8.0, 0)),
        (Model((2.0,), lags(3), 1.0), 1, (0.75, 3.0, 0)),
        (Model((0.2,), (1.0, 0.0), 7.4), 1, (1 / (0.2 * 14.8), 59.2, 0)),
        (MODELS["second-order"], 1, (5.5, 0.8, 0)),
        (MODELS["lags-4"], 1, (0.3, 1.5, 0)),
        (MODELS["lags-4"], 2, (0.5, 1.5, 1.0)),
        (MODELS["high-order-zeros"], 1, (0.85, 2.5, 0)),
        (MODELS["high-order-zeros"], 2, (1.30, 2.0, 1.2)),
        (MODELS["slow-zero"], 1, (2.33, 1.05, 0)),
        (Model((1.0,), lags(10, 2), 1.0), 2, (5.0, 8.0, 2.0)),
    ],
)
def test_simc_with_the_half_rule(model, kept, series):
    found = simc(reduced(model, lags_kept=kept))
    assert vars(found) == pytest.approx(vars(from_series(*series)), rel=0.01)


def test_simc_is_robust_on_every_benchmark_plant_that_does_not_oscillate_by_itself():
    plain = [m.sampled_every(0.01) for name, m in MODELS.items() if "oscillatory" not in name]
    found = [peak_sensitivity(m, simc(reduced(m, lags_kept=1))) for m in plain]
    assert len(found) == 62 and max(found) < 2
