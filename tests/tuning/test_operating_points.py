"""One setting, a gain schedule and a characteriser, from exact models at several outputs."""

import numpy as np
import pytest

from agent.controller.profile import Profile
from agent.core.findings import Findings, MeasuredPoint, TestedRange
from agent.core.request import Choices
from agent.core.results import Result
from agent.identification.acceptance import features_of_model
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.presentation.operating_points import operating_point_tables
from agent.tuning.proposal import propose, with_findings
from tests.tuning.test_goals import loop_with

FLOW = Model((1.0,), (4.0, 1.0), 1.5)


def equal_percentage(op):
    return FLOW.scaled(np.log(50) * 50 ** (op / 100) / 49)


def split_range(op):
    return FLOW.scaled(3.0 if op < 50 else 1.0)


def proposed(process, outputs, **keys):
    loop = loop_with(**keys)
    own, *others = (
        MeasuredPoint(f"at {op}", TestedRange((op - 2, op + 2), (op, op)), process(op), (), 0.0)
        for op in outputs
    )
    findings = Findings(
        features_of_model(own.model), own.model, True, tested=own.tested, other_points=(*others,)
    )
    measured = with_findings(Result(run=own.run), findings, loop)
    present = {"gain": 1.0, "integral": 10.0, "derivative": 0.0}
    result = propose(measured, findings, Choices().request(), Profile(loop), present)
    assert Result.from_json(result.as_json()).proposal == result.proposal
    return result


def worst_ms(process, result):
    return max(peak_sensitivity(process(op), result.settings) for op in range(0, 101, 5))


def test_the_worked_example_of_an_equal_percentage_valve():
    gains = [equal_percentage(op).num[0] for op in (20, 50, 80)]
    assert gains == pytest.approx((0.17, 0.56, 1.83), abs=0.006)
    result = proposed(equal_percentage, (50, 20, 80))
    curve = result.proposal.characteriser
    valve = dict(zip(curve.output, curve.valve, strict=True))
    assert [valve[each] for each in (10, 25, 50, 75)] == [45.4, 66.1, 82.8, 92.8]
    assert peak_sensitivity(FLOW, curve.settings) == pytest.approx(1.6, abs=0.02)
    assert 1.8 < worst_ms(equal_percentage, result) < 2
    for entry in result.proposal.schedule:
        ms = peak_sensitivity(equal_percentage(entry.op), entry.settings)
        assert ms == pytest.approx(1.6, abs=0.02)
    assert len(operating_point_tables(result, loop_with())) == 3


def test_the_limits_of_the_output_bound_how_far_the_gain_is_extrapolated():
    limits = {"pv": (0, 200), "op": (10, 80), "max_step": 1, "max_duration_s": 60}
    result = proposed(equal_percentage, (50, 20, 80), limits=limits)
    assert peak_sensitivity(equal_percentage(80), result.settings) == pytest.approx(1.6, abs=0.01)


def test_a_split_range_is_named_and_both_of_its_sides_are_safe():
    result = proposed(split_range, (70, 20, 40))
    assert worst_ms(split_range, result) == pytest.approx(1.6, abs=0.01)
    assert "between outputs of 40 and 70, as on a split range" in " ".join(result.warnings)
    assert result.proposal.characteriser is None


def test_with_its_split_stated_two_points_give_a_characteriser_with_a_knee():
    curve = proposed(split_range, (70, 30), split_range_at=50.0).proposal.characteriser
    assert np.interp((37.5, 75, 87.5), curve.output, curve.valve) == pytest.approx(
        (25, 50, 75), 0.01
    )
    assert list(curve.output) == sorted(set(curve.output))


def test_a_test_on_one_side_of_a_stated_split_says_so():
    warnings = proposed(split_range, (70,), split_range_at=50.0).warnings
    assert "tested only above the split at 50" in warnings[-1]


def test_two_points_claim_no_curve():
    result = proposed(equal_percentage, (50, 80))
    assert result.proposal.characteriser is None and "A third test" in result.warnings[-1]


def test_points_with_other_dynamics_get_a_schedule_and_no_characteriser():
    def throughput(op):
        return Model((1.0,), (200 / op, 1.0), 100 / op)

    result = proposed(throughput, (80, 20, 50))
    low, _, high = result.proposal.schedule
    assert result.proposal.characteriser is None and low.settings.ti_s > 3 * high.settings.ti_s
    assert max(each.predicted.ms for each in result.proposal.schedule) < 1.61
