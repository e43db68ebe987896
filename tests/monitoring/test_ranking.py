"""Loops are ranked worst first, and a shared oscillation is traced to its source."""

from dataclasses import replace

import numpy as np
import pytest

from agent.monitoring.health import health_of
from agent.monitoring.ranking import rank
from tests.monitoring.loops import FLOW, HEATER, LEVEL, kinds, simulated, sine


def ranked(*loops):
    return rank(map(health_of, loops))


def upset_by(source, size, name, seed, **loop):
    wave = source.pv - 50
    load = np.interp(np.arange(6000), source.time_s, size * wave / wave.std())
    return simulated(**loop, load=load.__getitem__, name=name, seed=seed, wander=0.1)


@pytest.mark.parametrize(
    ("cause", "settings"),
    [
        ("stiction", LEVEL | {"band": 4, "jump": 2, "noise": 0.02, "load": lambda t: 3}),
        ("aggressive", HEATER | {"kc": 7.6, "wander": 2}),
    ],
)
def test_the_source_comes_first_and_the_others_point_to_it(cause, settings):
    source = simulated(**settings, name="source")
    followers = upset_by(source, 2, "A", 1, **FLOW), upset_by(source, 4, "B", 2, **HEATER)
    ranking = ranked(*followers, simulated(**FLOW, name="apart", seed=3), source)
    (shared,) = ranking.oscillations
    assert shared.likely_source == "source" and set(shared.loops) == {"source", "A", "B"}
    first, *others, last = ranking.loops
    assert (first.loop, kinds(first)[0], last.loop, last.status) == (
        "source",
        cause,
        "apart",
        "good",
    )
    assert shared.period_s == pytest.approx(first.metrics["period_s"], rel=0.05)
    for each in others:
        assert kinds(each)[0] == "external-oscillation" and "source" in each.findings[0].advice


def test_loops_under_one_periodic_load_have_no_source_among_them():
    loops = [
        simulated(**loop, load=sine(3, 400), name=name, seed=seed)
        for seed, (name, loop) in enumerate({"A": FLOW, "B": HEATER}.items())
    ]
    (shared,) = ranked(*loops).oscillations
    assert shared.likely_source is None and shared.period_s == pytest.approx(400, rel=0.03)


def test_two_sticking_loops_in_step_are_both_suspected():
    one = simulated(**FLOW, band=3, jump=2, load=lambda t: 2.5, name="one")
    ranking = ranked(one, replace(one, name="two"))
    assert len(ranking.oscillations) == 1
    assert all("stiction" in kinds(each) for each in ranking.loops)


def test_a_like_period_alone_makes_no_group():
    one, other = (simulated(**FLOW, load=sine(3, s), name=str(s), seed=s) for s in (200, 215))
    assert ranked(one, other).oscillations == ()
    next_day = replace(one, name="later", time_s=one.time_s + 86400)
    assert ranked(one, next_day).oscillations == ()


def test_the_order_is_poor_fair_unknown_good():
    good = simulated(**FLOW, name="a good")
    loops = (
        good,
        replace(good, name="b unknown", time_s=good.time_s[:2]),
        replace(good, name="c fair", in_normal_mode=good.time_s > 900),
        simulated(**FLOW, band=3, name="d poor"),
    )
    listed = ranked(*loops).as_json()["loops"]
    assert [(x["rank"], x["loop"][2:]) for x in listed] == [
        (x["rank"], x["status"]) for x in listed
    ]
    assert [each["status"] for each in listed] == ["poor", "fair", "unknown", "good"]
