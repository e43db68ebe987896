"""Runs the valve test in real time, against a simulated PLC in another process."""

import json

import pytest

from tests.cli.processes import FOUND, bumpless, site_with_a_plc, tags_of


@pytest.mark.slow
def test_a_valve_test_with_its_files(tmp_path):
    report, csv = tmp_path / "valve.html", tmp_path / "valve.csv"
    files = "--report", report, "--csv", csv, "--comment", "Work order 4711"
    with site_with_a_plc(tmp_path, "modbus", watchdog=True) as site:
        done = bumpless("valve-test", site.path, "TIC101", "--json", *files)
        result = json.loads(done.stdout)
        assert (done.returncode, result["outcome"]) == (0, "measured"), result["message"]
        assert result["valve"]["verdict"] == "good" and tags_of(site) == FOUND
    page = report.read_text(encoding="utf-8")
    assert "The valve is good" in page and "Work order 4711" in page
    assert "Staircase 1" in csv.read_text()
