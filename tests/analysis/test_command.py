"""Tests `bumpless analyze` as it is typed."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

from agent.bench import recordings
from agent.cli.app import app
from agent.trends.export import write_csv
from tests.analysis.loops import plant, stepped

CONFIG = Path(__file__).parents[2] / "config"


def run(*words, status=0):
    ran = CliRunner().invoke(app, [str(word) for word in words])
    assert ran.exit_code == status, ran.output
    return ran


def result_of(*words, status=0):
    return json.loads(run(*words, "--json", status=status).stdout)


@pytest.fixture
def trend(tmp_path):
    write_csv(tmp_path / "trend.csv", stepped(plant()))
    return tmp_path / "trend.csv"


def test_it_shows_its_guess_and_the_settings(trend):
    shown = run("analyze", trend).stdout
    assert "Columns: time = " in shown and "2 setpoint moves" in shown
    assert "Kc 0.8 and Ti 25 s" in shown and "proposed Kc 1.0" in shown


def test_without_a_profile_there_are_no_native_values(trend):
    result = result_of("analyze", trend)
    assert (result["outcome"], result["method"], result["native"]) == ("proposed", "analyze", None)


def test_a_profile_gives_its_units(trend):
    result = result_of("analyze", trend, "--profile", "generic-ideal", "--pv-range", 0, 200)
    assert result["native"]["gain"] == pytest.approx(2 * result["settings"]["kc"])
    assert result["old_native"] == pytest.approx({"gain": 1.6, "integral": 25, "derivative": 0})
    band = result_of("analyze", trend, "--profile", "eurotherm-3200")["native"]["gain"]
    assert band == pytest.approx(100 / result["settings"]["kc"], abs=0.5)


@pytest.mark.slow
def test_every_profile_can_be_named(trend):
    profiles = result_of("profiles")["profiles"]
    assert profiles
    for each in profiles:
        result = result_of("analyze", trend, "--profile", each["name"], "--pv-range", 0, 400)
        assert result["settings"]["kc"] == pytest.approx(1.04, rel=0.1), each["name"]


def test_a_site_file_gives_the_profile_and_the_name(trend):
    result = result_of("analyze", trend, "--site", CONFIG / "site-modbus.toml")
    assert result["loop"] == "TIC101" and result["native"]["integral"] == result["settings"]["ti_s"]


def test_a_recording_of_another_loop_than_the_site_files_is_pointed_out(tmp_path):
    write_csv(tmp_path / "flow.csv", replace(stepped(plant()), name="FIC7"))
    site = CONFIG / "site-modbus.toml"
    result = result_of("analyze", tmp_path / "flow.csv", "--site", site, "--loop", "TIC101")
    assert any("named for FIC7" in warning for warning in result["warnings"])


def test_a_recording_that_contradicts_the_site_file_is_refused(tmp_path):
    write_csv(tmp_path / "cooler.csv", stepped(plant(num=(-2.0,))))
    site = CONFIG / "site-modbus.toml"
    result = result_of("analyze", tmp_path / "cooler.csv", "--site", site, status=1)
    assert result["reason"] == "wrong-action" and result["settings"] is None


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--profile generic-ideal", "--pv-range"),
        ("--profile siemens", "siemens-fb41"),
        ("--from 9000", "seconds from the first row"),
        ("--controller ppi", "--controller pi"),
        ("--rule tau --ms 1.7", "1.4 or 2.0"),
    ],
)
def test_bad_usage_names_its_remedy(trend, flags, remedy):
    result = result_of("analyze", trend, *flags.split(), status=2)
    assert result["reason"] == "bad-usage" and remedy in result["message"]


def test_from_and_to_pick_a_segment(trend):
    (segment,) = result_of("analyze", trend, "--from", 200, "--to", 450)["recording"]["parts"]
    assert segment["moves"] == ["setpoint"]


def test_a_slow_scan_lowers_the_gain(tmp_path):
    write_csv(tmp_path / "t.csv", stepped(plant(), recordings.output_steps))
    fast, slow = (result_of("analyze", tmp_path / "t.csv", "--scan", s) for s in (0.5, 6))
    assert slow["settings"]["kc"] < 0.8 * fast["settings"]["kc"]
    assert slow["model"]["delay_s"] == pytest.approx(6.0, abs=1.0)


def test_its_own_export_reads_back_to_the_very_same_result(trend, tmp_path):
    first = result_of("analyze", trend, "--csv", tmp_path / "again.csv")
    second = result_of("analyze", tmp_path / "again.csv")
    for key in ("settings", "old_settings", "model", "features", "warnings"):
        assert first[key] == second[key]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "rule"),
    [
        ("auto", "optimal"),
        ("step", "optimal"),
        ("overshoot", "overshoot"),
        ("relay", "relay-tuner"),
    ],
)
def test_a_tests_export_reads_back_to_its_settings(tmp_path, method, rule):
    samples = tmp_path / "samples.csv"
    tested = result_of("simulate", CONFIG / "plant.toml", "--method", method, "--csv", samples)
    read = result_of("analyze", samples, "--rule", rule)
    assert read["loop"] == tested["loop"]
    assert read["settings"] == pytest.approx(tested["settings"], rel=0.05)


@pytest.mark.slow_except("flags1-1-never stepped")
@pytest.mark.parametrize(
    ("flags", "status", "words"), [([], 0, "Nyquist"), (["--to", 60], 1, "never stepped")]
)
def test_its_report_shows_the_outcome(trend, tmp_path, flags, status, words):
    run("analyze", trend, *flags, "--report", tmp_path / "report.html", status=status)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert words in page and "trend.csv, SHA-256" in page
