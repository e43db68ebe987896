"""Tests steps that lie far apart in normal operation, and a load that is measured."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from agent.analysis.wording import facts_of
from agent.bench import recordings
from agent.lti.settings import Settings
from agent.tuning.feed_forward import lead_lag
from agent.tuning.rules.simc import ReducedModel
from hil_sim.spec import PlantSpec, WanderSpec
from tests.analysis.loops import (
    analysed,
    iae_over_the_best,
    over_seeds,
    plant,
    stepped,
    true_ms,
    warns,
)


def facts(result):
    return dict(facts_of(result.recording, result.old.settings))


@over_seeds
def test_five_steps_under_a_wandering_load_are_listed_and_pooled(seed):
    wander = (WanderSpec(kind="low-pass", size=0.25, time_s=150.0),)
    loop = plant(scan_s=1.0).model_copy(update={"wander": wander})
    result = analysed(stepped(loop, recordings.steps_far_apart, 5, period_s=60.0, seed=seed))
    assert [part.used for part in result.recording.parts] == [True] * 5
    assert result.recording.models_agree and "agree" in facts(result)["Models"]
    assert true_ms(loop, result) < 1.75 and iae_over_the_best(loop, result) < 1.2


def test_steps_of_a_process_that_changes_are_not_pooled():
    weak, strong = (stepped(plant(num=(gain,)), steps=1) for gain in (1.0, 2.0))
    joined = {n: np.append(getattr(weak, n), getattr(strong, n)) for n in ("pv", "op", "sp")}
    result = analysed(replace(weak, time_s=np.append(weak.time_s, strong.time_s + 1e4), **joined))
    assert result.recording.models_agree is False and "factor of 2.0" in facts(result)["Gain"]
    gains = [part.plant.gain for part in result.recording.parts]
    assert gains == pytest.approx([1.0, 2.0], rel=0.05)
    assert true_ms(plant(num=(2.0,)), result) < 1.75


def under_a_load(loop, path, seed):
    script = functools.partial(recordings.steps_under_a_measured_load, path=path)
    return stepped(loop, script, 3, seed=seed)


@over_seeds
@pytest.mark.parametrize(("gain", "of_load"), [(2.0, 1.5), (-2.0, 1.5), (2.0, -1.5)])
def test_a_measured_load_gives_its_path_and_a_feed_forward(gain, of_load, seed):
    loop = plant(num=(gain,))
    path = PlantSpec(num=(of_load,), den=(15.0, 1.0), delay_s=10.0)
    result = analysed(under_a_load(loop, path, seed))
    assert true_ms(loop, result) < 1.75 and iae_over_the_best(loop, result) < 1.2
    load, found = result.recording.load, result.recording.feed_forward
    assert load.gain == pytest.approx(of_load, rel=0.1)
    assert found.gain == pytest.approx(-of_load / gain, rel=0.1)
    assert (found.lead_s, found.lag_s) == pytest.approx((30, 15), rel=0.2)
    assert found.delay_s == pytest.approx(3.75, abs=1.5)
    assert found.iae_ratio < min(0.1, found.static_iae_ratio)
    assert "through a lead of" in facts(result)["Feed-forward"]


def test_a_levels_feed_forward_balances_the_flows():
    loop = plant(num=(0.06,), den=(1.0, 0.0), kc=1.0, ti_s=60.0)
    path = PlantSpec(num=(-0.03,), den=(1.0, 0.0), delay_s=8.0)
    result = analysed(under_a_load(loop, path, 0))
    assert result.recording.feed_forward.gain == pytest.approx(0.5, rel=0.1)


def test_a_load_without_effect_gives_no_feed_forward():
    trend = stepped(plant())
    noise = np.cumsum(np.random.default_rng(0).normal(size=len(trend.pv)))
    result = analysed(replace(trend, disturbance=noise))
    assert true_ms(plant(), result) < 1.7
    assert result.recording.feed_forward is None and warns(result, "no clear effect")


def test_the_rule_gives_the_published_example():
    found = lead_lag(ReducedModel(1, 1, 2), ReducedModel(1, 2, 1), Settings(0.25, 1.0))
    assert (found.gain, found.lead_s, found.lag_s) == pytest.approx((0.897, 1, 1.41), abs=0.005)
    assert found.delay_s == 0
