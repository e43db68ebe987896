"""Tests that both estimators of the PID law recover a block that is computed here."""

from dataclasses import replace

import numpy as np
import pytest

from agent.lti.settings import Settings
from agent.signals.controller_estimation import estimate_settings
from agent.signals.law_measurement import measure_law

TIME_S = np.arange(400) * 0.5
NEVER = np.zeros(len(TIME_S), dtype=bool)
SP = 50.0 + 5 * (TIME_S > 20) - 8 * (TIME_S > 110)
PV = 50 + np.cumsum(np.random.default_rng(0).normal(0, 0.2, len(TIME_S)))


def output(kc, ti_s, b=1.0):
    return kc * (b * SP - PV + np.cumsum(SP - PV) * 0.5 / ti_s)


def estimated(op, is_clipped=NEVER):
    return estimate_settings(TIME_S, SP, PV, op, is_clipped, sample_s=0.5, scan_s=0.5)


@pytest.mark.parametrize(("kc", "ti_s", "b"), [(2.0, 30.0, 1.0), (-0.4, 8.0, 0.0), (5, 60, 0.5)])
def test_the_estimated_settings_are_the_law_that_is_measured(kc, ti_s, b):
    op = output(kc, ti_s, b)
    found = estimated(op)
    settings = found.settings
    assert (found.sign * settings.kc, settings.ti_s, settings.b) == pytest.approx((kc, ti_s, b))
    law = measure_law(TIME_S, SP, PV, found.sign * op, replace(settings, b=1.0), 1e-4)
    factors = law.on_setpoint.value, law.on_pv.value, law.integral.value
    assert factors == pytest.approx((b, 1, 1), abs=0.01)


def test_a_wrong_belief_shows_in_the_factors():
    law = measure_law(TIME_S, SP, PV, output(2.0, 30.0), Settings(1.0, 60.0), 1e-4)
    assert (law.on_pv.value, law.integral.value) == pytest.approx((2, 4), rel=0.01)
    assert law.on_pv.is_above(1.5)


def test_saturated_rows_are_left_out():
    op = output(2.0, 30.0)
    limit = np.percentile(op, 75)
    assert estimated(np.minimum(op, limit), op >= limit).settings.kc == pytest.approx(2.0)


def test_an_output_that_follows_no_law_gives_no_settings():
    assert estimated(np.random.default_rng(1).normal(0, 1, len(TIME_S))) is None
