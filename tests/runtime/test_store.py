"""Checks the store: what it keeps, its migrations, and its folders' rights."""

import os
import shutil
import sqlite3
import stat
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from agent.core.results import Result
from agent.runtime.runner import Runner
from agent.simulation.plant_file import block_on
from agent.site.schema import AgentSection
from agent.site.wiring import NodeTag
from agent.store.database import FILE_NAME, SCHEMA_VERSION, Database, StoreError
from agent.store.host_folder import host_folder
from agent.store.journal import Journal
from agent.store.locks import loop_lock
from agent.store.runs import Runs
from tests.harness import OVERSHOOT, heater, on_bench, tuned

FORMAT_1 = Path(__file__).parents[1] / "data" / "store-format-1.sql"


def test_a_run_is_kept_whole(tmp_path):
    bench, result = tuned(tmp_path, heater(controller={"ti_s": 0.0}))
    with closing(Database(tmp_path)) as reopened:
        (run,) = Runs(reopened).newest_first()
        samples = reopened.rows("SELECT pv FROM samples WHERE run = ? ORDER BY time_s", run.id)
        writes = reopened.rows("SELECT tag, value FROM writes ORDER BY id")
        assert reopened.rows("PRAGMA user_version")[0][0] == SCHEMA_VERSION
        assert reopened.rows("PRAGMA synchronous")[0][0] == 2
    assert run.result["old_settings"]["ti_s"] is None
    assert Result.from_json(run.result) == result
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


def test_a_file_of_format_1_is_migrated_and_its_open_restore_finished(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as old:
        old.executescript(FORMAT_1.read_text())

    def scenario(bench):
        bench.plc.write("integral", 0.0)
        bench.plc.write("sp", 55.0)
        return bench.runner.recover()

    bench, result = on_bench(tmp_path, scenario)
    assert "now restored" in result.message
    bench.assert_as_found()
    unfinished, applied = Runs(bench.database).newest_first()
    assert Result.from_json(applied.result).outcome == "applied"
    assert unfinished.result["reason"] == "interrupted"
    assert Journal(bench.database).last_apply("TIC101").run == applied.id


@pytest.mark.parametrize("scale", [1.0, 10.0])
def test_a_file_of_format_4_is_migrated_whole_and_restored_as_it_was_wired(tmp_path, scale):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as old:
        old.executescript(FORMAT_1.with_name("store-format-4.sql").read_text())
        tables = {
            table: (cursor := old.execute(f"SELECT * FROM {table}"), cursor.fetchall())
            for table in ("runs", "changes", "writes", "audit")
        }
    with closing(Database(tmp_path)) as migrated:
        for table, (cursor, rows) in tables.items():
            columns = ", ".join(column for column, *_ in cursor.description)
            assert list(map(tuple, migrated.rows(f"SELECT {columns} FROM {table}"))) == rows != []

    def scenario(bench):
        bench.plc.write("integral", 0.0)
        bench.plc.write("sp", 45.0)
        tags = {"integral": NodeTag(node="integral", scale=scale)}
        bench.loop = bench.loop.model_copy(update={"tags": bench.loop.tags.model_copy(update=tags)})
        return bench.new_runner().recover()

    bench, result = on_bench(tmp_path, scenario)
    assert "now restored" in result.message
    bench.assert_as_found()


def test_a_host_folder_that_takes_no_lock_is_warned_of(tmp_path):
    def scenario(bench):
        (tmp_path / "host").write_text("a file is in the way")
        block = block_on(bench.wire, bench.plc.spec, bench.loop)
        return Runner(block, bench.database, AgentSection(), tmp_path / "host").tune(OVERSHOOT)

    _, result = on_bench(tmp_path, scenario)
    assert result.outcome == "proposed" and "takes no lock file" in result.warnings[-1]


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX permissions")
def test_every_account_may_use_the_host_folder_and_its_locks():
    umask = os.umask(0o077)
    try:
        with loop_lock(folder := host_folder(), "an address"):
            modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())]
    finally:
        os.umask(umask)
    assert modes == [0o777, 0o666]


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX permissions")
@pytest.mark.parametrize("survivors", [("", "-wal", "-shm"), ("", "-wal")])
def test_a_read_only_folder_refuses_a_test_but_finishes_the_restore(tmp_path, survivors):
    async def scenario(bench):
        task = await bench.tune_until("Step 1", then_s=2)
        bench.wire.down = True
        await task
        bench.wire.down = False
        # The files as a crash leaves them: the open entry is still in SQLite's log alone.
        with tempfile.TemporaryDirectory() as folder:
            for suffix in survivors:
                shutil.copy(f"{bench.database.path}{suffix}", folder)
            with read_only(Path(folder)), closing(Database(Path(folder))) as database:
                return await bench.new_runner(database=database).tune(OVERSHOOT)

    bench, result = on_bench(tmp_path, scenario)
    assert (result.outcome, result.reason) == ("refused", "store-failed")
    assert "now restored" in result.warnings[0] and "could not be updated" in result.warnings[1]
    assert bench.tags() == bench.found


@contextmanager
def read_only(folder):
    """Permissions do not bind root, so root becomes nobody."""
    user = os.geteuid()
    for path in (*folder.iterdir(), folder):
        path.chmod(0o555)
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)
        folder.chmod(0o700)
