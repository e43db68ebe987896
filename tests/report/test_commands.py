"""Checks `bumpless report`, and --report and --csv on the other commands."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from agent.cli import demo
from agent.report.names import file_stem
from agent.site.loader import SiteFile
from agent.site.loop_setup import setup_text
from agent.store.database import FILE_NAME
from drivers.base import LinkError
from tests.report.runs import CONFIG, bumpless, site_in, stored, text_of

SIMULATE = "simulate", CONFIG / "plant.toml", "--method", "overshoot"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(tmp_path):
    site_in(tmp_path)
    return stored(tmp_path, lambda bench: bench.tune()).run


def read(name):
    return Path(name).read_text(encoding="utf-8")


@pytest.mark.slow
def test_report_needs_only_the_site_and_the_run(run):
    done = bumpless("report", "site.toml", run)
    assert (done.exit_code, done.stdout) == (0, f"Report: bumpless-TIC101-{run}.html\n")
    assert "New settings proposed" in read(f"bumpless-TIC101-{run}.html")


@pytest.mark.slow
def test_report_as_json_of_a_loop_that_was_the_files_last(run):
    Path("site.toml").write_text(read("site.toml").partition("[loops.")[0])
    done = bumpless("report", "site.toml", run, "-o", "a.html", "--csv", "a.csv", "--json")
    files = {"report": "a.html", "csv": "a.csv"}
    assert json.loads(done.stdout) == {"format": 1, "run": run, "loop": "TIC101"} | files
    assert "no longer in the site file" in read("a.html")
    assert read("a.csv").startswith("Time (s),TIC101.SP,TIC101.PV,TIC101.OP,Phase")


def test_an_unknown_run_leaves_nothing_behind(tmp_path):
    done = bumpless("report", site_in(tmp_path), "nothing")
    assert done.exit_code == 2 and "There is no run nothing" in done.stderr
    assert [each.name for each in tmp_path.iterdir()] == ["site.toml"]


@pytest.mark.slow
def test_retune_writes_one(run):
    with closing(sqlite3.connect(Path("state", FILE_NAME))) as store, store:
        # As if it had run on the site file's nodes, and not on the harness's.
        setup = setup_text(SiteFile.load(Path("site.toml")).loop("TIC101"))
        store.execute("UPDATE runs SET setup = ?", (setup,))
    assert bumpless("retune", "site.toml", run, "--rule", "simc", "--report", "a").exit_code == 0
    assert f"Test of run {run}" in text_of(read("a"))


def test_simulate_keeps_its_json_alone_and_dates_its_writes_by_plant_time():
    done = bumpless(*SIMULATE, "--json", "--report", "a.html", "--csv", "a.csv")
    result, page = json.loads(done.stdout), read("a.html")
    assert "Report: a.html" in [json.loads(line)["event"] for line in done.stderr.splitlines()]
    assert "Simulated plant" in page and result["run"] in page
    assert f" {result['elapsed_s']:.2f} integral 0 60 60" in text_of(page, "writes")
    assert sorted(each.name for each in Path().iterdir()) == ["a.csv", "a.html"]


def test_a_test_that_cannot_connect_still_gets_its_report(tmp_path, monkeypatch):
    async def no_link(*_):
        raise LinkError("the PLC did not answer")

    monkeypatch.setattr("agent.controller.block.Block.read", no_link)
    done = bumpless("tune", site_in(tmp_path), "TIC101", "--report", "a.html")
    assert done.exit_code == 1 and "Refused: no settings no-link" in text_of(read("a.html"))


@pytest.mark.parametrize(
    ("options", "why"),
    [
        (("--report", "nowhere/a.html"), "there is no folder"),
        (("--report", "."), "it is a folder"),
        (("--csv", "site.toml"), "this command reads that file"),
        (("--csv", "bumpless.sqlite3-wal"), "or a store"),
        (("--report", "a", "--csv", "./a"), "would both go to"),
        (("--report", "x" * 300), "Cannot write"),
    ],
)
def test_a_bad_path_is_refused_before_the_test(tmp_path, options, why):
    before = site_in(tmp_path).read_text()
    done = bumpless("tune", "site.toml", "TIC101", *options)
    assert done.exit_code == 2 and why in done.stderr
    assert [each.name for each in tmp_path.iterdir()] == ["site.toml"]
    assert read("site.toml") == before


@pytest.mark.slow
def test_a_report_that_fails_hides_neither_the_result_nor_the_old_file(monkeypatch):
    def half_written(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    Path("a.html").write_text("signed")
    monkeypatch.setattr(Path, "write_bytes", half_written)
    done = bumpless(*SIMULATE, "--json", "--report", "a.html", "--csv", "a.csv")
    assert (done.exit_code, json.loads(done.stdout)["outcome"]) == (0, "proposed")
    assert "no space left" in done.stderr and read("a.html") == "signed"
    assert sorted(each.name for each in Path().iterdir()) == ["a.csv", "a.html"]


def test_the_demo_finds_another_folder_if_it_cannot_write_in_this_one(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert demo.usual_report() == Path("bumpless-demo.html")
    Path("bumpless-demo.html").mkdir()
    assert demo.usual_report().parent.parent == tmp_path


def test_a_loops_name_cannot_lead_out_of_the_folder():
    assert file_stem("../a\\b: <温度>?", "1-2") == "bumpless-a-b-温度-1-2"
