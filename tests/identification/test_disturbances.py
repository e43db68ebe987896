"""Tests the fit in closed loop under loads that never rest, and what it blames for them."""

import numpy as np
import pytest
from scipy.signal import lfilter

from agent.identification.identified_model import identify
from agent.identification.record import FitRecord
from agent.identification.valve_models import band_crossings
from agent.lti.model import Model
from hil_sim.plant.process import Plant
from hil_sim.spec import PlantSpec
from tests.identification.test_identify import HEATER, OMEGA, error_of

SCAN_S, PERIOD_S = 0.5, 15.0
SETPOINTS = np.repeat(
    [0.0, 5, -5, 5, -5, 5, -5, 5, -5, 0], [40, 30, 18, 40, 24, 45, 16, 33, 27, 40]
)
TIME_S = SCAN_S * np.arange(len(SETPOINTS))


def load_of(kind, draw):
    white = draw.normal(size=len(TIME_S))
    return {
        "none": 0 * white,
        "low-pass": lfilter([0.35], [1, -0.97], white),
        "random walk": 0.2 * np.cumsum(white),
        "sinusoid": 2 * np.sin(2 * np.pi * TIME_S / 29 + white[0]),
    }[kind]


def identified(kind, seed, valve=lambda demand, position: demand, gain=1.0):
    draw, plant = np.random.default_rng(seed), Plant(PlantSpec(**HEATER), SCAN_S)
    rows, pv, position = [], 0.0, 0.0
    for sp, load in zip(SETPOINTS, load_of(kind, draw), strict=True):
        seen = pv + draw.normal(0, 0.1)
        rows.append((1.2 * (sp - seen), seen))
        position = valve(rows[-1][0], position)
        pv = plant.step(gain * position + load)
    return identify(FitRecord(TIME_S, *np.array(rows).T, TIME_S[40], PERIOD_S), 0.0)


@pytest.mark.parametrize("kind", ["low-pass", "random walk", "sinusoid"])
def test_a_load_that_never_rests_spares_the_model(kind):
    found = identified(kind, seed=0)
    assert error_of(found.model) < 0.08 and found.has_clearly_responded
    assert not found.valve_fault and not found.rate_limit_per_s
    if kind == "sinusoid":
        assert found.cycle_period_s == pytest.approx(29, rel=0.03)
    else:
        assert found.disturbance_sd > 0.2 and found.cycle_period_s is None


def test_a_quiet_plant_is_not_called_disturbed():
    found = identified("none", seed=0)
    assert (found.disturbance_sd, found.cycle_period_s, found.term_sizes) == (None, None, {})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["low-pass", "random walk"])
def test_the_uncertainty_set_mostly_holds_the_truth_and_the_valve_is_never_blamed(kind):
    fits, truth = [identified(kind, seed) for seed in range(20)], Model(**HEATER).at(OMEGA)[1]
    highest = [max(abs(each.at(OMEGA)[1]) for each in fit.uncertainty_set) for fit in fits]
    assert sum(each >= abs(truth) for each in highest) >= 18
    assert np.median(highest) < 1.1 * abs(truth) and not any(fit.valve_fault for fit in fits)


@pytest.mark.parametrize("kind", ["low-pass", "random walk", "sinusoid"])
def test_a_load_alone_is_no_response(kind):
    found = identified(kind, seed=1, gain=0.0)
    assert found is None or not found.has_clearly_responded


def test_a_rate_limit_is_named_and_is_no_valve_fault():
    found = identified("none", 2, lambda demand, at: at + np.clip(demand - at, -0.8, 0.8))
    assert found.rate_limit_per_s == pytest.approx(0.8 / SCAN_S, rel=0.1)
    assert error_of(found.model) < 0.05 and not found.valve_fault


def test_an_equal_percentage_valve_is_taken_at_its_steepest_and_is_no_valve_fault():
    found = identified("none", 3, lambda demand, _: np.expm1(0.04 * demand) / 0.04)
    low, high = np.exp(0.04 * np.quantile(found.record.op, [0.02, 0.98]))
    assert found.gain_ratio == pytest.approx(high / low, rel=0.15) and not found.valve_fault
    assert error_of(found.model.scaled(1 / high)) < 0.08


def test_backlash_is_found_beside_a_load_that_wanders():
    found = identified("low-pass", 4, lambda demand, at: np.clip(at, demand - 2, demand + 2))
    assert found.valve_fault.trouble == "backlash"
    assert found.valve_fault.band == pytest.approx(4, rel=0.25)


def test_only_moves_that_take_up_the_whole_band_cross_it():
    assert band_crossings(np.array([0.0, 3, 2.5, 3.5, 0, 0.4, -1, 2]), 1.0) == 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_long_test_of_a_level_under_a_large_load_finds_no_unstable_pole(seed):
    draw, level = np.random.default_rng(seed), PlantSpec(num=[0.2], den=[1, 1, 0], delay_s=1.5)
    plant, setpoints, rows, pv = Plant(level, SCAN_S), np.tile(SETPOINTS, 4), [], 0.0
    for sp, load in zip(setpoints, 0.5 * np.cumsum(draw.normal(size=len(setpoints))), strict=True):
        seen = pv + draw.normal(0, 0.1)
        rows.append((0.5 * sp - seen, seen))
        pv = plant.step(rows[-1][0] + load)
    time_s = SCAN_S * np.arange(len(setpoints))
    found = identify(FitRecord(time_s, *np.array(rows).T, time_s[40], PERIOD_S), 0.0)
    assert found.model.den[-1] >= 0
