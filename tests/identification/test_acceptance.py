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


@pytest.mark.parametrize(("misfit", "error"), [(0.04, 0.02), (0.0, 0.2), (0.04, None)])
def test_a_loose_fit_widens_the_uncertainty_set_and_warns(model, misfit, error):
    exact = findings_of(ModelValidation(model, 0.05, 0.02), LOOP)
    loose = findings_of(ModelValidation(replace(model, misfit=misfit), 0.05, error), LOOP)
    assert not loose.is_explained and "cautious" in loose.warnings[0]
    assert loose.uncertainty_set[:-1] == exact.uncertainty_set
    assert loose.uncertainty_set[-1].delay_s > model.model.delay_s


@pytest.mark.parametrize(("misfit", "error"), [(0.07, 0.02), (0.0, 0.4), (0.07, None)])
def test_a_poor_fit_is_refused(model, misfit, error):
    poor = ModelValidation(replace(model, misfit=misfit), 0.05, error)
    assert refusal(poor) is Reason.INCONSISTENT


def test_only_a_worst_case_dead_time_excuses_a_large_uncertainty(model):
    uncertain = ModelValidation(model, 2.0, 0.02)
    assert refusal(uncertain) is Reason.TOO_NOISY
    assert findings_of(replace(uncertain, dead_time=DeadTime.BOUNDED), LOOP).features.doubt == 2.0


def test_an_unknown_dead_time_is_refused_however_good_the_fit(model):
    unknown = ModelValidation(model, 0.05, 0.02, dead_time=DeadTime.UNKNOWN)
    assert refusal(unknown) is Reason.TOO_NOISY
    coarse = replace(unknown, identified=replace(model, period_s=8 * SCAN_S))
    assert refusal(coarse) is Reason.SAMPLING_TOO_SLOW
