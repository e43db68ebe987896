"""Checks how a request is completed, and how settings are designed from it."""

from dataclasses import replace

import pytest

from agent.cli.wording import for_the_terminal
from agent.core.abilities import Abilities, Ranges
from agent.core.features import GoodGainFeatures, KappaFeatures, ModelFeatures
from agent.core.reasons import Stop
from agent.core.remedies import Option
from agent.core.request import Choices, Controller, Method, Rule
from agent.identification.model_features import features_for
from agent.lti.margins import peak_sensitivity, ultimate_point
from agent.lti.model import Model
from agent.tuning.design import design
from tests.harness import choices
from tests.tuning.papers import MODELS


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ({}, ("auto", "optimal", "pi", 1.6)),
        ({"controller": "pid"}, ("auto", "optimal", "pid", 1.6)),
        ({"rule": "overshoot"}, ("overshoot", "overshoot", "pi", None)),
        ({"rule": "tau"}, ("step", "tau", "pi", 1.4)),
        ({"method": "step"}, ("step", "optimal", "pi", 1.6)),
        ({"controller": "ppi"}, ("kappa", "kappa", "ppi", None)),
        ({"ms": 1.75}, ("auto", "optimal", "pi", 1.75)),
        ({"method": "kappa"}, ("kappa", "kappa", "pi", 1.4)),
        ({"method": "relay"}, ("relay", "relay-tuner", "pi", None)),
        ({"rule": "tyreus-luyben"}, ("relay", "tyreus-luyben", "pi", None)),
        ({"rule": "kristiansson-lennartson"}, ("kappa", "kristiansson-lennartson", "pid", None)),
        ({"method": "good-gain", "controller": "pid"}, ("good-gain", "simc", "pid", None)),
    ],
)
def test_what_is_left_open_is_filled_in(typed, meant):
    request = choices(**typed).request()
    assert (request.method, request.rule, request.controller, request.ms) == meant


@pytest.mark.parametrize(
    ("typed", "text"),
    [
        ({"method": "relay", "rule": "kappa"}, "Test with --method kappa"),
        ({"method": "overshoot", "ms": 1.4}, "Test with --method auto"),
        ({"method": "relay", "controller": "ppi"}, "Test with --method kappa"),
        ({"rule": "good-gain", "controller": "pid"}, "good-gain gives only PI"),
        ({"controller": "ppi", "ms": 1.4}, "do not go together"),
        ({"method": "kappa", "ms": 1.5}, "Use 1.2, 1.3, 1.4 or 2.0"),
        ({"ms": float("nan")}, "not between 1.1 and 3.0"),
        ({"ms": 0.0}, "not between 1.1 and 3.0"),
    ],
)
def test_what_does_not_go_together_is_refused(typed, text):
    with pytest.raises(Stop) as stop:
        choices(**typed).request()
    assert text in for_the_terminal(str(stop.value))


@pytest.mark.parametrize("choice", [*Method, *Rule, *Controller], ids=repr)
def test_every_choice_is_described_in_one_line(choice):
    assert 20 < len(choice.description) <= 75


def designed(model, t_s, l_s, block=None, **typed):
    (ku, tu_s), integrating = ultimate_point(model), t_s is None
    cycle = ku, tu_s, *ultimate_point(model, 30), tu_s, 0.0, 1.0, 1.0, 0.1, 1.0
    if integrating:
        moments = 1 / (ku * l_s), 1.0, l_s, l_s, None, None, None
    else:
        moments = 1 / ku, 1.0, t_s + l_s, None, t_s, l_s, l_s / (t_s + l_s)
    features, request = KappaFeatures(*cycle, integrating, *moments), choices("kappa", **typed)
    return design(features, model, request.request(), block or Abilities(Ranges()), trusted=True)


@pytest.mark.parametrize(
    ("method", "rule"), [(method, rule) for method in Method for rule in method.rules]
)
def test_every_rule_gives_stable_settings_after_every_method_that_offers_it(method, rule):
    plant = MODELS["lags-4"].sampled_every(0.1)
    step = 1.3, 0.3, 5.0, 0.57
    fitted = ModelFeatures(*step, 8.0, 0.0, 0.0, 0.0, None, None, None, None)
    features = features_for(method, fitted, plant)
    if method is Method.GOOD_GAIN:
        features = GoodGainFeatures(*step, tou_s=4.3, back_offs=0)
    request = Choices(method, rule, detune=2).request()
    made = design(features, plant, request, Abilities(Ranges(), scan_s=0.1), trusted=True)
    assert 1.05 < peak_sensitivity(plant, made.settings) < 3


def test_pi_below_kappa_013_and_it_says_so():
    made = designed(MODELS["double-lag-10"], 14.7, 6.3, controller="pid")
    assert made.settings.td_s == 0 and "kappa is 0.048" in made.warnings[0]
    assert designed(MODELS["lags-4"], 2.1, 1.9, controller="pid").settings.td_s > 0


def test_the_weight_and_the_filter_are_set_only_where_the_block_has_them():
    plant, able = (MODELS["lags-4"], 2.1, 1.9), Abilities(Ranges(), 0.7, 8.0)
    assert designed(*plant, able, controller="pid").settings.b == pytest.approx(0.25, abs=0.01)
    assert designed(*plant, able, rule="kristiansson-lennartson").settings.n < 4
    kept = designed(*plant, able, rule="simc", controller="pid").settings
    assert (kept.b, kept.n) == (0.7, 8.0)
    for typed, tag in [
        ({"controller": "pid"}, "weight"),
        ({"rule": "kristiansson-lennartson"}, "N"),
    ]:
        plain = designed(*plant, **typed)
        assert (plain.settings.b, plain.settings.n) == (1, 10) and tag in plain.warnings[0]


def test_ppi_is_advised_for_a_long_dead_time_and_never_imposed():
    plant = Model((1.0,), (1.0, 1.0), 4.0), 1.0, 4.0
    made = designed(*plant)
    assert made.settings.dead_time_s == 0 and "Kc 1, Ti 1 s and dead time 4 s" in made.warnings[0]
    assert made.ppi == designed(*plant, controller="ppi").settings
    assert designed(MODELS["lags-4"], 2.1, 1.9).ppi is None


@pytest.mark.parametrize("typed", [{"controller": "ppi"}, {"rule": "kristiansson-lennartson"}])
def test_a_rule_for_stable_plants_names_one_for_an_integrator(typed):
    with pytest.raises(Stop, match=f"integrates.*Use {Option('rule', 'kappa')}"):
        designed(MODELS["lags-3-integrating"], None, 3.0, **typed)


def test_a_ppi_for_next_to_pure_dead_time_gives_up_gain_for_a_delay_margin():
    plant = Model((1.0,), (0.2, 1.0), 10.0)
    made = designed(plant, 0.2, 10.0, controller="ppi")
    assert "of the rule's" in made.warnings[0]
    assert peak_sensitivity(plant.delayed(0.5), made.settings) < 3.5
    assert peak_sensitivity(plant.delayed(0.5), replace(made.settings, kc=1.0, ti_s=0.2)) > 100


def test_a_rule_that_would_oscillate_is_withheld_and_detuning_cures_it():
    plant = MODELS["double-lag-10"], 14.7, 6.3
    with pytest.raises(Stop, match="near oscillation"):
        designed(*plant, rule="ziegler-nichols")
    damped = designed(*plant, rule="ziegler-nichols", detune=4)
    assert peak_sensitivity(plant[0], damped.settings) < 2


def test_a_table_that_misses_its_ms_says_so():
    made = designed(Model((1.0,), (0.13, 1.0), 1.0), 0.13, 1.0, controller="pid")
    assert any("not the 1.4 that was asked for" in warning for warning in made.warnings)


def test_a_derivative_time_beyond_its_range_is_designed_within_it():
    plant, typed = (MODELS["double-lag-2"], 3.0, 2.0), {"rule": "simc", "controller": "pid"}
    free = designed(*plant, **typed).settings
    bound = designed(*plant, Abilities(Ranges(td_s=(0, 0.3))), **typed)
    assert free.td_s > 0.9 and bound.settings.td_s == 0.3 and "within them" in bound.warnings[0]
    ms_free, ms_bound, ms_clipped = (
        peak_sensitivity(plant[0], each) for each in (free, bound.settings, replace(free, td_s=0.3))
    )
    assert ms_bound < 1.04 * ms_free < ms_clipped
