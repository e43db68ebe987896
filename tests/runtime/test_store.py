import sqlite3
from contextlib import closing

import pytest

from agent.runtime.result import Result
from agent.store.database import FILE_NAME, SCHEMA_VERSION, Database, StoreError
from agent.store.runs import Runs
from tests.harness import heater, tuned


def test_a_run_is_kept_whole(tmp_path):
    bench, result = tuned(tmp_path, heater(controller={"ti_s": 0.0}))
    with closing(Database(tmp_path)) as reopened:
        (run,) = Runs(reopened).newest_first()
        samples = reopened.rows("SELECT pv FROM samples WHERE run = ? ORDER BY time_s", run.id)
        writes = reopened.rows("SELECT tag, value FROM writes ORDER BY id")
        assert reopened.rows("PRAGMA user_version")[0][0] == SCHEMA_VERSION
        assert reopened.rows("PRAGMA synchronous")[0][0] == 2
    assert run.result["old_settings"]["ti_s"] is None
    assert Result.model_validate(run.result) == result
    assert [row["pv"] for row in samples] == list(bench.runner.status.trace.pv)
    assert [tuple(row) for row in writes] == bench.wire.writes


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as newer:
        newer.execute(f"PRAGMA user_version = {SCHEMA_VERSION + 1}")
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(StoreError, match=f"has format {SCHEMA_VERSION + 1}") as refusal:
        Database(tmp_path)
    assert refusal.value.remedy == "Upgrade Bumpless."
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_a_damaged_file_is_reported_and_left_alone(tmp_path):
    (tmp_path / FILE_NAME).write_text("not a database" * 100)
    with pytest.raises(StoreError, match=FILE_NAME):
        Database(tmp_path)
    assert (tmp_path / FILE_NAME).read_text() == "not a database" * 100
