"""Checks the one formatter: numbers, settings in the block's own units, and the process model."""

import math
from dataclasses import replace

import pytest

from agent.core.comparison import compared
from agent.core.features import Features, ModelFeatures
from agent.core.recording import ProcessParameters, Recording
from agent.core.results import Measurement, OldSettings, Proposal, Result
from agent.lti.model import Model
from agent.lti.prediction import predict
from agent.lti.settings import Settings
from agent.presentation.measured import measured_lines, process_line
from agent.presentation.model import formula_of, model_parameters
from agent.presentation.numbers import NOTHING, duration, figure
from agent.presentation.predictions import brief_table, cases_of, comparison_table
from agent.presentation.rules import RuleSettings, rule_tables
from agent.presentation.settings import (
    ideal_table,
    native_lines,
    native_table,
    setting_figure,
    settings_summary,
)
from tests.presentation.examples import DELTAV, PROPOSED

UNSTABLE = Model((1.0,), (20.0, -1.0), 2.0)
OVEN = Model((0.87,), (1860.0, 1.0), 252.0)
FIT = ModelFeatures(1.0, 0.3, 20.0, 0.7, 1930.0, 0.004, 0.01, 0.1, None, None, None, None)


def cells(table):
    return {row.label: list(row.cells) for row in table.rows}


def test_figures_are_plain():
    values = 12345.6, 0.000123456, 99.99, -0.0, 1e-9
    assert [figure(each) for each in values] == ["12346", "0.000123", "100", "0", "1e-09"]
    assert [duration(each) for each in (90, 150, 9000)] == ["90 s", "2.5 min", "2.5 h"]


def test_a_setting_has_a_fourth_digit_only_where_that_is_exact():
    values = 0.906126, 333.3, 1.2000000476837158, math.inf
    assert [setting_figure(each) for each in values] == ["0.906", "333.3", "1.2", "\N{INFINITY}"]


def test_settings_lead_with_the_blocks_own_names_and_values():
    assert cells(native_table(PROPOSED, DELTAV)) == {
        "GAIN": ["0.3", "1.2"],
        "RESET": ["60", "6.73"],
        "RATE": ["0", "0"],
    }
    assert cells(ideal_table(PROPOSED))["Kc"] == ["3", "12"]
    assert native_lines(PROPOSED.native, DELTAV) == ["GAIN 1.2", "RESET 6.73 s"]
    assert (
        settings_summary(PROPOSED.native | {"pv": 5.0}, PROPOSED.settings, DELTAV)
        == "GAIN 1.2 and RESET 6.73 s (ideal form: Kc 12 and Ti 6.73 s)"
    )


def test_without_the_block_no_unit_is_claimed():
    assert native_lines(PROPOSED.native, None) == ["gain 1.2", "integral 6.73"]
    assert native_lines(None, DELTAV) == []
    p_only = Settings(2.0, math.inf)
    assert settings_summary(None, p_only, None) == "Kc 2 and no integral action (ideal form)"


def test_other_rules_come_in_the_blocks_units_first():
    other = RuleSettings("simc", Settings(8.0, 20.0), None)
    native, ideal = rule_tables(PROPOSED, DELTAV, [other])
    assert native.headings[1:3] == ["GAIN", "RESET, s"] and "Setpoint overshoot" in native.headings
    assert cells(native)["simc"][:4] == ["0.8", "20", "off", NOTHING]
    assert cells(ideal)["simc"] == ["8", "20", "off"]
    (only,) = rule_tables(PROPOSED, None, [other])
    assert only.headings[:2] == ["In ideal form", "Kc"] and "Ms" in only.headings


def test_an_overshoot_that_was_not_stored_is_computed_or_left_blank():
    new = PROPOSED.predicted.new
    older = compared(None, replace(new, setpoint_overshoot=None))
    stored = replace(PROPOSED, proposal=replace(PROPOSED.proposal, predicted=older))
    assert cells(comparison_table(stored))["Setpoint overshoot"] == [NOTHING]
    computed = cells(brief_table(cases_of(stored, DELTAV, 0.25)))["Setpoint overshoot"]
    assert computed == [f"{100 * new.setpoint_overshoot:.0f} %"]


def test_unstable_settings_have_no_figures():
    aggressive, cautious = Settings(100.0, 1.0), Settings(1.0, 2000.0)
    predicted = compared(predict(OVEN, aggressive, 0, 1), predict(OVEN, cautious, 0, 1))
    result = Result(old=OldSettings(aggressive), proposal=Proposal(cautious, predicted=predicted))
    assert {row.cells[0] for row in comparison_table(result).rows} == {"unstable"}


def test_the_process_line():
    oven = DELTAV.model_copy(update={"units": "degC"})
    line = "gain 0.87 degC/%, time constant 31 min, dead time 4.2 min."
    fitted = Result(measurement=Measurement(FIT, OVEN))
    assert process_line(fitted, oven) == f"Process: {line} Validation error 1 %."
    one_step = Result(measurement=Measurement(Features(1.0, 0.3, 20.0, 0.7), OVEN))
    assert process_line(one_step, oven) == f"Process, approximately: {line}"
    assert process_line(Result(measurement=Measurement(FIT, rough_model=OVEN)), oven) == ""


def test_a_dead_time_that_a_recording_does_not_show_is_not_stated():
    recording = Recording(9, 9, 1, 1, None, action="direct", plant=ProcessParameters(False, 0.87))
    result = Result(measurement=Measurement(FIT, OVEN), recording=recording)
    expected = "Process: gain -0.87. The samples do not show its dead time."
    assert process_line(result, None) == expected
    assert measured_lines(result, None) == ["PV falls with the output (direct action)."]


def test_a_time_constant_under_a_sample_is_shown_as_dead_time():
    model = Model((1.0,), (4.0, 20.2, 1.0), 3.0)
    assert model_parameters(model, None, 1, 0.25) == "gain 1, time constant 20 s, dead time 3.2 s"
    assert "time constants 20 s and 0.2 s, dead time 3 s" in model_parameters(model, None, 1, 0.1)


@pytest.mark.parametrize(
    ("model", "keys", "expected"),
    [
        (
            Model((0.1,), (4.0, 1.0, 0.0), 2.0),
            {"units": "%"},
            "integrating, gain 0.1 %/% per s, time constant 4 s, dead time 2 s",
        ),
        (UNSTABLE, {"units": ""}, "unstable, gain 1, time constant 20 s, dead time 2 s"),
        (
            Model((-12.0, 2.0), (50.0, 15.0, 1.0), 1.0),
            {"units": "m3/h"},
            "gain 2 m3/h per %, time constants 10 s and 5 s, inverse response 6 s, dead time 1 s",
        ),
        (
            Model((1.0,), (100.0, 6.0, 1.0), 1.0),
            {"op_range": (0.0, 255.0)},
            "gain 1 bar per output unit, time constants 10 s and 10 s, dead time 1 s, "
            "damping ratio 0.3",
        ),
    ],
)
def test_a_models_parameters(model, keys, expected):
    assert model_parameters(model, DELTAV.model_copy(update=keys)) == expected


@pytest.mark.parametrize(
    ("model", "sign", "expected"),
    [
        (Model((7.0,), (46.0, 2.0), 3.0), 1, "3.5 / 23s + 1 / -3s"),
        (Model((0.1,), (4.0, 1.0, 0.0), 0.0), -1, "-0.1 / s (4s + 1) / "),
        (UNSTABLE, 1, "1 / 20s - 1 / -2s"),
        (Model((-6.0, 1.0), (50.0, 4.0, 1.0), 1.0), 1, "1 (1 - 6s) / 50s² + 4s + 1 / -1s"),
        (Model((2.0,), (100.0, 20.0, 1.0), 1.0), 1, "2 / (10s + 1) (10s + 1) / -1s"),
        (Model((1.0,), (5e-9, 5.0, 1.0), 20.0), 1, "1 / 5s + 1 / -20s"),
    ],
)
def test_the_formula(model, sign, expected):
    formula = formula_of(model, sign)
    written = " / ".join((formula.numerator, formula.denominator, formula.exponent))
    assert written.replace("\N{MINUS SIGN}", "-").replace("\u202f", "") == expected
