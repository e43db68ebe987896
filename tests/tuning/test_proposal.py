"""Checks the warnings that stand on the one way to a proposal."""

import pytest

from agent.controller.on_paper import blank_values
from agent.controller.profile import Profile
from agent.core.features import ModelFeatures, RelayFeatures
from agent.core.findings import Findings
from agent.core.results import OldSettings, Result
from agent.lti.margins import ultimate_point
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.proposal import propose, with_findings
from tests.harness import choices, heater

PLANT = Model((3.5,), (23.0, 1.0), 3.0)
FIT = ModelFeatures(1.3, 0.3, 8.0, 0.8, 15.0, 0.0, 0.0, 0.0, None, None, None, None)


def proposed(old, findings=None, method="auto", **typed):
    profile, findings = Profile(heater().loop()), findings or Findings(FIT, PLANT, True)
    measured = with_findings(Result(old=OldSettings(old)), findings, profile.loop)
    present = profile.to_native(old, blank_values(profile))
    return propose(measured, findings, choices(method, **typed).request(), profile, present)


def noisy(noise_sd):
    return Findings(FIT, PLANT, True, noise_sd=noise_sd)


def test_settings_near_the_old_ones_get_no_warning():
    assert proposed(Settings(0.5, 15)).warnings == ()


def test_a_gain_that_rises_more_than_fourfold_gets_a_warning():
    (warning,) = proposed(Settings(0.1, 60)).warnings
    assert "times the old one" in warning


@pytest.mark.parametrize(
    ("old", "findings", "why"),
    [
        (Settings(2.2, 12), None, "the old ones are nearer to oscillation: Ms falls from"),
        (Settings(0.9, 20), noisy(3.0), "the output's noise falls from 2.7 to 1."),
    ],
)
def test_slower_settings_say_why_they_may_still_be_right(old, findings, why):
    warning = proposed(old, findings).warnings[-1]
    assert "slower than the old ones" in warning and why in warning


def test_a_pi_puts_at_most_a_hundredth_of_the_range_of_noise_on_the_output():
    assert proposed(Settings(0.3, 60), noisy(2.0)).predicted.new.op_noise == pytest.approx(1, 0.01)


def test_a_classic_rule_warns_of_the_worst_ms_in_the_uncertainty_set():
    (ku, tu_s), at_150 = ultimate_point(PLANT), ultimate_point(PLANT, 30)
    cycle = RelayFeatures(ku, tu_s, *at_150, tu_s, 0.0, 1.0, 1.0, 0.1, 1.0)
    results = [
        proposed(Settings(0.5, 60), Findings(cycle, PLANT, True, uncertainty_set=each), "relay")
        for each in ((), (PLANT.scaled(1.6),))
    ]
    assert results[0].warnings == () and results[1].predicted.new.ms < 2
    assert "within the model's uncertainty it may be 3." in results[1].warnings[0]
