"""A store that 5e9aa46 wrote, with an apply and an open restore in it, still works."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from agent.core.results import Result
from agent.report.page import html_of
from agent.report.stored import report_data_of
from agent.store.database import FILE_NAME, Database
from agent.store.runs import Runs
from tests.harness import heater, on_bench

DUMP = Path(__file__).parents[1] / "data" / "store-5e9aa46.sql"
APPLIED = {"kc": 0.7861565754420846, "ti_s": 11.59657783368496}
PLANT = heater(controller={"scan_s": 1.0, **APPLIED})


@pytest.fixture
def tables(tmp_path):
    """Puts the store in tmp_path, and returns the rows of each table."""
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as old:
        old.executescript(DUMP.read_text(encoding="utf-8"))
        old.row_factory = sqlite3.Row
        names = [
            name for (name,) in old.execute("SELECT name FROM sqlite_master WHERE type='table'")
        ]
        return {name: list(map(dict, old.execute(f"SELECT * FROM {name}"))) for name in names}


def test_it_opens_whole(tmp_path, tables):
    assert tables.keys() >= {"runs", "samples", "phases", "changes", "writes", "audit"}
    with closing(Database(tmp_path)) as database:
        for name, rows in tables.items():
            now = database.rows(f"SELECT {', '.join(rows[0])} FROM {name}")
            assert list(map(dict, now)) == rows


def test_its_result_reads_back_with_every_value(tables):
    def is_within(old, new):
        if isinstance(old, dict):
            return all(is_within(value, new[key]) for key, value in old.items())
        return old == new

    stored = json.loads(tables["runs"][0]["result"])
    assert stored["outcome"] == "applied" and is_within(stored, Result.from_json(stored).as_json())


def test_its_runs_have_reports(tmp_path, tables):
    with closing(Database(tmp_path)) as database:
        applied, unfinished = (html_of(report_data_of(database, r["id"])) for r in tables["runs"])
    assert "New settings applied" in applied and "no result on record" in unfinished


def test_it_recovers_and_then_rolls_back(tmp_path, tables):
    async def scenario(bench):
        bench.plc.write("integral", 0.0)
        bench.plc.write("sp", 55.0)
        recovered = await bench.runner.recover()
        await bench.after_a_scan()
        bench.assert_as_found()
        return recovered, await bench.runner.rollback()

    bench, (recovered, rolled_back) = on_bench(tmp_path, scenario, PLANT)
    applied, unfinished = (run["id"] for run in tables["runs"])
    assert (recovered.run, recovered.reason) == (unfinished, "interrupted")
    assert (rolled_back.run, rolled_back.outcome) == (applied, "rolled-back")
    assert bench.tags() == {"sp": 50, "gain": 0.3, "integral": 60, "derivative": 0}
    assert Runs(bench.database).get(applied).result["outcome"] == "rolled-back"
    assert not bench.open_changes()
