"""`history` and `audit` print by a quick path of their own, which must lose nothing."""

import json
import sqlite3
import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest
from rich.cells import cell_len
from typer.testing import CliRunner

from agent.bench.store_speed import TimedListing, run_bench, write_site_and_store
from agent.cli.app import app
from agent.cli.wording import as_typed
from agent.core.remedies import Option
from agent.presentation.wording import worded_throughout
from agent.store.audit import Actor, Audit
from agent.store.database import Database
from agent.store.journal import Change, Journal
from agent.store.runs import Runs
from agent.store.write_states import Write

AWKWARD = f'a "quote", a \\" and None \N{DEGREE SIGN}C: try {Option("method", "step")}. \\'


def bumpless(*args):
    return CliRunner().invoke(app, list(args), catch_exceptions=False)


@pytest.fixture
def database(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bumpless("init")
    with closing(Database(Path("state"), durable=False)) as opened:
        opened.date_records_by(lambda: datetime(2024, 5, 13, 23, 45, 6, tzinfo=UTC))
        yield opened


def test_the_history_as_json_is_the_stored_results_with_their_remedies_worded(database):
    result = {"message": AWKWARD, "warnings": ["\\", AWKWARD, str(Option("ms", 2))], "steps": 2}
    for run in ("1", "2"):
        Runs(database).start(run, "TIC101", "memory", "auto")
    Runs(database).save_result("1", result)
    unfinished, done = json.loads(bumpless("history", "site.toml", "--json").stdout)["runs"]
    assert unfinished["result"] is None and done["result"] == worded_throughout(result, as_typed)
    assert "--method step" in done["result"]["message"]


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_damaged_result_is_an_error_and_no_broken_list(database, flags):
    Runs(database).start("1", "TIC101", "memory", "auto")
    with database.transaction() as connection:
        connection.execute("UPDATE runs SET result = '{\"outcome'")
    run = bumpless("history", "site.toml", *flags)
    assert run.exit_code == 1 and "malformed JSON" in run.output


def test_the_history_fits_the_terminal_whatever_a_loop_is_called(database, monkeypatch):
    monkeypatch.setenv("COLUMNS", "70")
    for run, loop in enumerate(
        ["\u53cd\u5e94\u91dc" * 12, "Boiler2.Superheater.Spray.TIC101", "A\x1b[2J"]
    ):
        Runs(database).start(str(run), loop, "memory", "auto")
    shown = bumpless("history", "site.toml").stdout
    assert max(map(cell_len, shown.splitlines())) <= 70 and "\x1b" not in shown
    assert shown.count("\u53cd") == 12 and shown.count("unfinished") == 3


def with_a_request_and_a_write(database):
    Runs(database).start("1", "TIC101", "memory", "auto")
    change, journal = Change("1", "TIC101", "memory", "test", {}), Journal(database, "ann")
    journal.open(change)
    write = Write.from_journal(1, "gain", 0.1, 1e-7, refused=True, read_back=None, settled=True)
    journal.record_intent(change, write)
    Audit(database).record(Actor("eve\nforged", "a test"), "start", "asked", AWKWARD, loop="B")


def test_the_audit_trail_as_json_has_every_field_of_every_entry(database):
    with_a_request_and_a_write(database)
    entries = [each._asdict() for each in Audit(database).entries()]
    assert [each["outcome"] for each in entries] == ["asked", "refused"]
    expected = worded_throughout({"format": 1, "entries": entries}, as_typed)
    assert bumpless("audit", "site.toml", "--json").stdout == json.dumps(expected) + "\n"


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="sets the time zone")
def test_an_entry_is_one_line_in_local_time(database, monkeypatch):
    with_a_request_and_a_write(database)
    with monkeypatch.context() as patched:
        patched.setenv("TZ", "IST-5:30")
        time.tzset()
        request, write = bumpless("audit", "site.toml").stdout.splitlines()
    time.tzset()
    assert "eve forged" in request and "try --method step." in request
    assert write == "2024-05-14 05:15:06+0530  ann  TIC101  1  write gain: 0.1 -> 1e-07 (refused)"


def test_the_audit_trail_is_chosen_by_loop_and_date_and_refuses_an_unknown_loop(database):
    with_a_request_and_a_write(database)
    assert "write gain" in (shown := bumpless("audit", "site.toml", "TIC101").stdout)
    assert "asked" not in shown
    assert "Nothing" in bumpless("audit", "site.toml", "--since", "2024-06-01").stdout
    unknown = bumpless("audit", "site.toml", "FIC1")
    assert unknown.exit_code == 2 and "no loop named FIC1" in unknown.stderr


@pytest.mark.slow
def test_the_benchmarks_store_has_whole_runs_and_a_short_listing_fails(tmp_path):
    entries = write_site_and_store(tmp_path / "site.toml", 8)
    with closing(sqlite3.connect(tmp_path / "state" / "bumpless.sqlite3")) as store:
        assert store.execute("SELECT count(DISTINCT run) FROM changes").fetchone() == (8,)
    assert len(bumpless("audit", str(tmp_path / "site.toml")).stdout.splitlines()) == entries > 80
    silent = TimedListing(lambda site: (sys.executable, "-c", ""), False, len)
    assert run_bench(4, {"history": silent}).problems == ["history listed 0 of 4."]
