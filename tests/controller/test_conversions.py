"""Checks the conversion of settings to a block's values and back against the vendors' formulas."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from agent.controller import worked_example
from agent.controller.forms import ideal_as_series, series_as_ideal
from agent.controller.grid import Grid
from agent.controller.profile import Profile
from agent.controller.setting_ranges import setting_range_problems
from agent.lti.settings import Settings
from agent.site.profile_files import profile_named, shipped_names
from hil_sim.plc import Plc
from hil_sim.spec import BLOCK_NAMES
from tests.harness import heater

PANELS = ("eurotherm-3200", "omron-e5cc", "delta-dtb")
IN_PERCENT = (*PANELS, *(name for name in BLOCK_NAMES if name.startswith("rockwell")))


def log_uniform(draw, low, high):
    return math.exp(draw.uniform(math.log(low), math.log(high)))


def drawn_loop(draw, block):
    """The profile and the simulated block, on scales that are no percentages."""
    low = draw.uniform(-100, 100)
    scales = {
        "pv_range": (low, low + log_uniform(draw, 50, 1500)),
        "op_range": (0.0, 100.0) if block in IN_PERCENT else (4.0, 4 + log_uniform(draw, 1, 3000)),
    }
    plant = heater(plant={"num": [draw.choice((3.5, -3.5))]}, controller={"block": block})
    profile = Profile(plant.loop().model_copy(update=scales))
    return profile, Plc(plant, lambda: 0.0, **scales)


def drawn_settings(draw, profile):
    kc = log_uniform(draw, 2, 30) * profile.loop.op_span / profile.loop.pv_span
    ti_s = log_uniform(draw, 100, 5000)
    return Settings(kc, ti_s, draw.choice((0.0, ti_s * draw.uniform(0.05, 0.2))))


def present(profile):
    return dict.fromkeys(profile.tags, 1.0) | {"integral_hold": 0.0}


def test_there_is_a_simulated_block_for_each_profile():
    assert shipped_names() == sorted(BLOCK_NAMES)


@pytest.mark.parametrize("name", shipped_names())
def test_the_worked_example_and_the_sources(name):
    spec = profile_named(name)
    assert {"gain", "integral", "derivative"} <= spec.example.native.keys()
    assert worked_example.misses(spec) == {}
    assert spec.sources and spec.example.working
    assert spec.unconfirmed or name.startswith("generic")


def test_an_example_shows_up_minutes_for_seconds():
    spec = profile_named("generic-ideal")
    in_minutes = spec.integral.model_copy(update={"unit": "min"})
    assert worked_example.misses(spec.model_copy(update={"integral": in_minutes})) == {
        "integral": 1.5
    }


@pytest.mark.parametrize("block", BLOCK_NAMES)
def test_settings_come_back_but_for_rounding(block):
    draw = random.Random(block)
    for _ in range(100):
        profile, _ = drawn_loop(draw, block)
        wanted = drawn_settings(draw, profile)
        native = profile.to_native(wanted, present(profile))
        held = profile.from_native(native)
        for tag, name in (("gain", "kc"), ("integral", "ti_s"), ("derivative", "td_s")):
            # Where half a count is over 3 %, the better damped of the two neighbours is taken.
            one_count = profile.grid(tag).step / abs(native[tag] or 1.0)
            assert getattr(held, name) == pytest.approx(getattr(wanted, name), rel=one_count + 1e-9)
        assert profile.to_native(held, native) == pytest.approx(native)


@pytest.mark.parametrize("block", BLOCK_NAMES)
def test_the_simulated_block_takes_the_values_as_they_were_meant(block):
    """It shares no code with the profile."""
    draw = random.Random(block)
    for _ in range(30):
        profile, plc = drawn_loop(draw, block)
        wanted = replace(drawn_settings(draw, profile), td_s=0.0 if "series" in block else 20.0)
        native = profile.to_native(wanted, present(profile))
        for tag, value in native.items():
            plc.block.put(tag, value / getattr(profile.tags[tag], "scale", 1.0))
        plc.operate("mode", 0)
        plc.block.scan(50.0)
        held = profile.from_native(native)
        assert plc.settings() == pytest.approx((held.kc, held.ti_s, held.td_s))


@pytest.mark.parametrize("block", BLOCK_NAMES)
def test_p_only_comes_back_as_p_only(block):
    profile, _ = drawn_loop(random.Random(1), block)
    start = profile.to_native(drawn_settings(random.Random(2), profile), present(profile))
    assert not profile.is_p_only(start)
    native = profile.to_native(Settings(profile.from_native(start).kc, math.inf), start)
    assert profile.is_p_only(native)
    assert not list(setting_range_problems(profile, native, start))


def test_a_series_block_and_its_ideal_form_have_one_frequency_response():
    draw, s = random.Random(0), 1j * np.logspace(-4, 2, 30)
    for _ in range(200):
        ti_s, n = log_uniform(draw, 1, 1000), draw.uniform(4, 20)
        series = Settings(log_uniform(draw, 0.1, 30), ti_s, ti_s * draw.uniform(0.01, 0.75), n=n)
        ideal = series_as_ideal(series, leads_the_setpoint=True)
        lead = (1 + series.td_s * s) / (1 + series.td_s * s / n)
        terms = 1 + 1 / (ideal.ti_s * s) + ideal.td_s * s / (1 + ideal.td_s * s / ideal.n)
        assert ideal.kc * terms == pytest.approx(series.kc * (1 + 1 / (ti_s * s)) * lead)
        back = ideal_as_series(ideal, n)
        assert (back.kc, back.ti_s, back.td_s) == pytest.approx((series.kc, ti_s, series.td_s))


@pytest.mark.parametrize(
    ("settings", "tag", "value"),
    [
        (Settings(0.05, 100), "gain", 2000),
        (Settings(1.0, 70_000), "integral", 70_000),
        (Settings(1.0, 0.2), "integral", 1),
    ],
)
def test_a_value_out_of_range_is_neither_clipped_nor_taken_for_off(settings, tag, value):
    profile = Profile(heater(controller={"block": "delta-dtb"}).loop())
    native = profile.to_native(settings, present(profile))
    assert native[tag] == value
    refused = [stop.seen.split()[0] for stop in setting_range_problems(profile, native)]
    assert refused == ([tag] if value > 1 else [])


def test_coarse_rounding_goes_towards_more_damping():
    profile = Profile(heater(controller={"block": "delta-dtb"}).loop())
    native = profile.to_native(Settings(100 / 0.54, 4.3), present(profile))
    assert (native["gain"], native["integral"]) == (0.6, 5)


def test_rounding_stays_inside_a_limit():
    assert Grid(0.1).nearest(64.98, (35, 64.99)) == 64.9
    assert Grid(0.1).nearest(70.02, (35, 64.99)) == 70.0
