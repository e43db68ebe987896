"""Checks the rules on an open-loop step, and the script that fits the tau functions."""

import tomllib
from importlib.resources import files

import numpy as np
import pytest

from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.reaction_curve import reaction_curve
from agent.tuning.rules.tau import tau_settings
from agent.tuning.rules.ziegler_nichols import ziegler_nichols_step
from scripts.fit_tau_functions import functions, thesis_plants


def test_the_reaction_curve_of_four_equal_lags():
    # The steepest point is at t = 3, with a slope of 4.5/e^3 and a height of 1 - 13/e^3.
    curve = reaction_curve(Model((2.0,), (1.0, 4.0, 6.0, 4.0, 1.0), 0.0))
    assert (curve.l_s, curve.a, curve.kp) == pytest.approx((1.425, 2 * 0.3194, 2.0), rel=0.005)
    assert curve.l_s + curve.t_s == pytest.approx(4.352, rel=0.01)


def test_an_integrator_has_only_a_and_l():
    curve = reaction_curve(Model((0.5,), (2.0, 1.0, 0.0), 1.0))
    assert (curve.a, curve.l_s) == pytest.approx((1.5, 3.0), rel=0.01)
    assert (curve.kp, curve.t_s, curve.tau) == (None, None, None)


def test_ziegler_and_nichols():
    curve = reaction_curve(Model((2.0,), (10.0, 1.0), 1.0))
    pi, pid = (ziegler_nichols_step(curve, derivative=each) for each in (False, True))
    assert (pi.kc, pi.ti_s, pi.td_s) == pytest.approx((4.5, 3.0, 0.0), rel=0.02)
    assert (pid.kc, pid.ti_s, pid.td_s) == pytest.approx((6.0, 2.0, 0.5), rel=0.02)


@pytest.mark.slow_except("pi-1.4")
@pytest.mark.parametrize(("controller", "ms"), [("pi", 1.4), ("pi", 2.0), ("pid", 1.3)])
def test_the_stored_tau_functions_are_what_the_script_fits(controller, ms):
    stored = tomllib.loads(files("agent.tuning.rules").joinpath("tau_functions.toml").read_text())
    plants = thesis_plants()
    assert len(plants) == 23
    for name, weights in functions(plants, ms, derivative=controller == "pid").items():
        assert stored[controller][str(ms)][name] == pytest.approx(weights, abs=0.01)


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize("ms", [1.2, 1.3, 1.4, 2.0])
def test_tau_tuning_comes_near_its_ms_on_the_thesis_plants(ms, derivative):
    found = [
        peak_sensitivity(plant, tau_settings(reaction_curve(plant), ms, derivative=derivative))
        for plant in thesis_plants()
    ]
    print(ms, derivative, np.percentile(found, [0, 50, 100]).round(2))
    assert np.median(found) == pytest.approx(ms, rel=0.05)
    assert max(found) < 1 + 2 * (ms - 1)


@pytest.mark.parametrize(
    "plant", [Model((1.0,), (0.01, 1.0), 5.0), Model((0.2,), (1.0, 0.0), 2.0)], ids=str
)
def test_beyond_its_plants_tau_tuning_stays_well_damped_and_of_use(plant):
    assert (
        1.15
        < peak_sensitivity(plant, tau_settings(reaction_curve(plant), 1.4, derivative=False))
        < 1.7
    )
