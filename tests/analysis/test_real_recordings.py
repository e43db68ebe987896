"""Tests on other people's measurements. The references are those of the folder's SOURCES.md."""

import json

import pytest
from typer.testing import CliRunner

from agent.cli.app import app
from agent.lti.margins import ultimate_point
from agent.lti.model import Model
from tests.needs import SHARED, needs_shared

RECORDINGS = SHARED / "recordings"

pytestmark = [needs_shared, pytest.mark.slow]


def analyze(name, flags="", status=0):
    ran = CliRunner().invoke(app, ["analyze", str(RECORDINGS / name), "--json", *flags.split()])
    assert ran.exit_code == status, ran.output
    return json.loads(ran.stdout)


def gain(result):
    return result["model"]["num"][-1] / result["model"]["den"][-1]


def test_the_open_air_flow_step_gives_the_published_model():
    result = analyze("airflow_open_step.csv", "--op 2 --pv 3")
    assert gain(result) == pytest.approx(0.9204, rel=0.03)
    assert result["model"]["den"] == pytest.approx([1.0507, 1.0], rel=0.03)
    assert result["model"]["delay_s"] == pytest.approx(0.1371, abs=0.0265)


@pytest.mark.parametrize(
    ("name", "reason", "cause"),
    [
        ("airflow_closed_sintesis.csv", "no-usable-part", "only answers disturbances"),
        ("refinery_flow_stiction.txt", "valve-fault", "have the valve"),
    ],
)
def test_what_must_be_refused(name, reason, cause):
    result = analyze(name, status=1)
    assert (result["settings"], result["model"], result["reason"]) == (None, None, reason)
    assert cause in result["message"]


@pytest.mark.parametrize(
    ("name", "kc"), [("p_only_run11", 91.8), ("p_only_run28", 365), ("pi_run40", 183)]
)
def test_the_peltier_runs_at_5_v_agree_on_the_ultimate_gain(name, kc):
    result = analyze(f"tec_{name}.csv", "--dt 1")
    ku, tu_s = ultimate_point(Model(**result["model"]).sampled_every(1.0))
    assert 365 < ku < 700 and 8 < tu_s < 10
    assert result["recording"]["plant"]["ku"] == pytest.approx(ku)
    assert result["old_settings"]["kc"] == pytest.approx(kc, rel=0.03)


@pytest.mark.parametrize(("run", "overshoot", "suits_the_rule"), [(3, 0.2, True), (4, 0.07, False)])
def test_the_peltier_overshoots(run, overshoot, suits_the_rule):
    result = analyze(f"tec_p_only_run{run}.csv", "--dt 1")
    assert result["features"]["overshoot"] == pytest.approx(overshoot, abs=0.02)
    assert result["features"]["tp_s"] == pytest.approx(7, abs=0.5)
    assert bool(result["recording"]["p_only_step"]["settings"]) == suits_the_rule


def test_the_oscillating_peltier_run_shows_its_problems():
    found = analyze("tec_p_only_run28.csv", "--dt 1")["recording"]
    assert found["saturation"]["limits"] == [0, 205]
    assert 9 <= found["oscillation"]["period_s"] <= 10.5


@pytest.mark.parametrize(("name", "reference"), [("sp_steps", 1.69), ("sluggish", 0.558)])
def test_a_refinery_flow_gives_its_gain_and_no_dead_time(name, reference):
    result = analyze(f"refinery_flow_{name}.txt")
    assert gain(result) == pytest.approx(reference, rel=0.15)
    assert result["recording"]["plant"]["delay_s"] is None and "cautious" in result["message"]


def test_the_refinery_level_integrates():
    result = analyze("refinery_level_stiction.txt")
    assert result["model"]["den"][-1] == 0
    assert result["recording"]["plant"]["gain"] == pytest.approx(0.0003913, rel=0.15)
    assert result["settings"]["kc"] < 2.1 * result["old_settings"]["kc"]


def test_a_step_in_the_first_row_needs_the_output_before_it():
    refused = analyze("tclab_step_dowling.csv", "--pv T1 --op Q1", status=1)
    assert "--op-before" in refused["message"]
    result = analyze("tclab_step_dowling.csv", "--pv T1 --op Q1 --op-before 0")
    assert gain(result) == pytest.approx(0.777, rel=0.03)
