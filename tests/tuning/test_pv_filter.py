"""Filters on PV: the worked example, the process behind one, and when one is recommended."""

import asyncio

import numpy as np
import pytest
from scipy.signal import lfilter

from agent.api import design
from agent.core.goals import Goal, GoalKind
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.noise import noise_left_by, travel_per_s
from agent.lti.settings import Settings
from tests.harness import on_bench, plant_of

PLANT, PI = Model((1.5,), (30.0, 1.0), 5.0), Settings(2.0, 30.0)


@pytest.mark.parametrize(
    ("filter_s", "noise", "travel", "ms"), [(1, 0.68, 0.54, 1.75), (2.5, 0.44, 0.25, 1.95)]
)
def test_the_worked_example(filter_s, noise, travel, ms):
    found = (
        noise_left_by(filter_s, 1.0),
        travel_per_s(PI, 1.0, filter_s) / travel_per_s(PI, 1.0),
        peak_sensitivity(PLANT.refiltered(0.0, filter_s), PI),
    )
    assert found == pytest.approx((noise, travel, ms), abs=0.006)


def test_less_gain_brings_the_examples_ms_back():
    ms = peak_sensitivity(PLANT.refiltered(0.0, 2.5), Settings(1.33, 30.0))
    assert ms == pytest.approx(1.53, abs=0.006)


def test_the_travel_of_a_pid_is_that_of_a_simulation():
    noise, pole = np.random.default_rng(0).normal(size=200_000), np.exp(-0.5 / 2)
    pv = lfilter([1 - pole], [1, -pole], noise)
    op = 3 * (pv + lfilter([4, -4], [0.4 + 0.5, -0.4], pv))
    travel = np.abs(np.diff(op)).mean() / 0.5
    assert travel_per_s(Settings(3.0, 20.0, 4.0), 0.5, 2.0) == pytest.approx(travel, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"goal": "setpoint"}, {"lambda_s": 8}])
def test_a_filter_is_recommended_where_noise_limits_the_gain(options):
    result = design(PLANT.num, PLANT.den, 5, noise_sd=1.5, scan=1, **options)
    advice, settings = result["pv_filter"], Settings(**result["pv_filter"]["settings"])
    filtered = PLANT.sampled_every(1.0).refiltered(0.0, advice["filter_s"])
    assert peak_sensitivity(filtered, settings) < 1.61
    assert settings.kc > 1.4 * result["settings"]["kc"]
    assert 1.5 * settings.kc * noise_left_by(advice["filter_s"], 1.0) < 1.005
    assert advice["travel_per_h"] < advice["unfiltered_travel_per_h"]
    assert {"kind": "key", "name": "pv_filter_s", "value": f"{advice['filter_s']:g}"} in result[
        "remedies"
    ]


def test_no_filter_is_recommended_for_a_quiet_pv():
    assert design(PLANT.num, PLANT.den, 5, noise_sd=0.2, scan=1)["pv_filter"] is None


@pytest.mark.parametrize("goal", ["load", "setpoint"])
def test_the_process_behind_a_filter_does_what_was_predicted(tmp_path, goal):
    pressure = plant_of([1.2], [3.0, 1.0], 0.4, 0.1, 0.5, 8.0, sensor={"filter_s": 6.0})

    async def scenario(bench):
        proposed = await bench.tune("auto", goal=Goal(GoalKind(goal)))
        await bench.runner.apply(proposed.run)
        await asyncio.sleep(100)
        bench.plc.operate("sp", 53.0)
        await asyncio.sleep(100)
        return proposed

    bench, result = on_bench(tmp_path, scenario, pressure, loop={"pv_filter_s": 6.0})
    real = (max(scan.true_pv for scan in bench.plc.scans[-1000:]) - 53) / 3
    new = result.predicted.new
    assert real == pytest.approx(new.process_overshoot, abs=0.02 + 0.15 * real)
    assert real < 0.05 if goal == "setpoint" else real > 2 * new.setpoint_overshoot
    assert "behind the PV filter" in result.message
