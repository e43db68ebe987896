"""Checks a stored valve test: its report, and what the other commands make of it."""

import json

import pytest

from tests.experiments.test_valve_test import flow
from tests.report.runs import bumpless, page_in, sections_of, site_in, stored, text_of


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    folder = tmp_path_factory.mktemp("valve")
    plant = flow(valve={"stiction": 3.0})
    return folder, site_in(folder), stored(folder, lambda bench: bench.runner.valve_test(), plant)


@pytest.mark.slow
def test_the_report_is_for_the_instrument_shop(tested):
    folder, site, result = tested
    assert bumpless("report", site, result.run, "-o", folder / "a.html").exit_code == 0
    page = (folder / "a.html").read_text(encoding="utf-8")
    text = text_of(page)
    assert "Valve test report" in text and "The valve sticks" in text
    assert f"{result.valve.stiction:.2f}" in text and "packing" in text and "linkage" not in text
    assert "Have the valve repaired" in text and "PV against output" in page
    assert sections_of(page)[:4] == ["banner", "trend", "warnings", "writes"]


@pytest.mark.slow
def test_history_lists_it_and_it_gives_no_settings(tested):
    _, site, result = tested
    (run,) = json.loads(bumpless("history", site, "--json").stdout)["runs"]
    assert run["result"]["valve"]["verdict"] == "stiction"
    for command in ("apply", "retune"):
        done = bumpless(command, site, result.run, "--json")
        refusal = json.loads(done.stdout)
        assert (done.exit_code, refusal["reason"]) == (1, "no-proposal")
        assert "is a valve test" in refusal["message"] and "bumpless tune" in refusal["message"]


@pytest.mark.slow
def test_the_report_of_a_test_that_was_stopped(tmp_path):
    plant = flow(valve={"stiction": 30.0})
    result = stored(tmp_path, lambda bench: bench.runner.valve_test(), plant)
    text = text_of(page_in(tmp_path, result.run))
    assert "Test stopped: the valve was not measured" in text and "What to check" not in text
