"""Tests the acceptance policy on one good model, with each kind of evidence for and against it."""

import math
from dataclasses import replace

import pytest

from agent.analysis.target import Target
from agent.core.reasons import Reason, Stop
from agent.identification.acceptance import findings_of
from agent.identification.validation import DeadTime, ModelValidation
from tests.identification.test_identify import SCAN_S, identified, recorded

LOOP = Target().loop_for(None, SCAN_S)


@pytest.fixture(scope="module")
def model():
    return identified(*recorded())


def refusal(validation):
    with pytest.raises(Stop) as raised:
        findings_of(validation, LOOP)
    return raised.value.reason


def test_a_validated_model_is_accepted_as_it_is(model):
    findings = findings_of(ModelValidation(model, 0.05, 0.02), LOOP)
    assert findings.is_explained and not findings.warnings
    assert (findings.features.doubt, findings.features.forecast_error) == (0.05, 0.02)


def test_only_a_recording_may_lack_a_validation_move(model):
    assert refusal(ModelValidation(model, 0.05, math.inf)) is Reason.TIME_LIMIT
    findings = findings_of(ModelValidation(model, 0.05, None), LOOP)
    assert findings.is_explained and findings.features.forecast_error is None


def test_a_loose_prediction_widens_the_uncertainty_set_and_warns(model):
    exact = findings_of(ModelValidation(model, 0.05, 0.02), LOOP)
    loose = findings_of(ModelValidation(model, 0.05, 0.2), LOOP)
    assert not loose.is_explained and "cautious" in loose.warnings[0]
    assert loose.uncertainty_set[:-1] == exact.uncertainty_set
    assert loose.uncertainty_set[-1].delay_s > model.model.delay_s


@pytest.mark.parametrize(("evidence", "error"), [(15.0, 0.02), (100.0, 0.4), (15.0, None)])
def test_a_response_that_could_be_chance_or_was_not_predicted_is_refused(model, evidence, error):
    poor = ModelValidation(replace(model, evidence_of_response=evidence), 0.05, error)
    assert refusal(poor) is Reason.TOO_NOISY


def test_a_refusal_says_what_step_or_duration_would_do(model):
    with pytest.raises(Stop) as raised:
        findings_of(ModelValidation(model, 2.0, 0.02), LOOP)
    assert f"max_step = {4 * LOOP.limits.max_step:.2g}" in raised.value.remedy
    assert "max_duration_s = " in raised.value.remedy


def test_only_a_worst_case_dead_time_excuses_a_large_uncertainty(model):
    uncertain = ModelValidation(model, 2.0, 0.02)
    assert refusal(uncertain) is Reason.TOO_NOISY
    assert findings_of(replace(uncertain, dead_time=DeadTime.BOUNDED), LOOP).features.doubt == 2.0


def test_an_unknown_dead_time_is_refused_however_good_the_fit(model):
    unknown = ModelValidation(model, 0.05, 0.02, dead_time=DeadTime.UNKNOWN)
    assert refusal(unknown) is Reason.TOO_NOISY
    coarse = replace(unknown, identified=replace(model, period_s=8 * SCAN_S))
    assert refusal(coarse) is Reason.SAMPLING_TOO_SLOW
