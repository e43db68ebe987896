"""Reproduces the figures of Haugen (2012), with the margins found by experiment, as he does."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.signal import find_peaks

from agent.lti.margins import ultimate_point
from agent.lti.settings import Settings
from agent.signals.oscillation import half_period_s
from agent.tuning.rules.good_gain import good_gain_pi
from agent.tuning.rules.ziegler_nichols import ziegler_nichols_pi
from tests.tuning.papers import MODELS, recorded

TANK = MODELS["wood-chip-tank"]


def test_the_air_heater():
    assert vars(good_gain_pi(1.5, 11.0)) == pytest.approx(vars(Settings(1.2, 16.5)))


def test_backing_off():
    assert vars(good_gain_pi(1.5, 11.0, 1)) == pytest.approx(vars(Settings(0.9, 20.625)))


def test_the_wood_chip_tanks_settings_from_its_own_response():
    time_s, pv, _ = recorded(TANK, {"scan_s": 2.0, "kc": 1.5, "ti_s": 0.0}, 1900, step=1.0)
    tou_s = half_period_s(time_s[time_s > 700], pv[time_s > 700], guess_s=600)
    good_gain, classic = good_gain_pi(1.5, tou_s), ziegler_nichols_pi(*ultimate_point(TANK))
    assert (good_gain.kc, good_gain.ti_s) == pytest.approx((1.2, 1080), rel=0.05)
    assert (classic.kc, classic.ti_s) == pytest.approx((1.35, 917), rel=0.03)
    assert 0.25 < pv.max() - 1 < 0.31


def oscillation(plant, kc, ti_s):
    """Returns the log of the growth from one peak to the next, and the period."""
    time_s, pv, _ = recorded(plant, {"scan_s": 4.0, "kc": kc, "ti_s": ti_s}, 12_000, step=0.01)
    earlier, later = find_peaks(pv)[0][-2:]
    return np.log((pv[later] - 0.01) / (pv[earlier] - 0.01)), time_s[later] - time_s[earlier]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kc", "ti_s", "gain_margin", "phase_margin"),
    [(1.2, 1080.0, 2.2, 31), (1.35, 917.0, 1.9, 25)],
    ids=["good gain", "ziegler-nichols"],
)
def test_the_wood_chip_tanks_margins_by_experiment(kc, ti_s, gain_margin, phase_margin):
    def delayed(extra_s):
        return oscillation(replace(TANK, delay_s=TANK.delay_s + extra_s), kc, ti_s)

    extra_gain = brentq(
        lambda gain: oscillation(TANK.scaled(gain), kc, ti_s)[0], 1.6, 2.4, xtol=0.01
    )
    extra_s = brentq(lambda extra_s: delayed(extra_s)[0], 100, 260, xtol=0.5)
    assert extra_gain == pytest.approx(gain_margin, abs=0.06)
    assert 360 * extra_s / delayed(extra_s)[1] == pytest.approx(phase_margin, abs=1.5)


def test_tou_is_found_in_noise_where_the_undershoot_is_barely_visible():
    time_s = np.arange(0, 24, 0.25)
    swing = 1.2 * np.exp(-0.13 * time_s) * np.cos(np.pi * (time_s - 4) / 11)
    noises = np.random.default_rng(0).normal(0, 0.1, (20, len(time_s)))
    found = [half_period_s(time_s, swing + noise, guess_s=14) for noise in noises]
    assert np.median(found) == pytest.approx(11, rel=0.05) and np.std(found) < 1.5
