"""Tests that the journal is ahead of every write, with the disk synced in a thread."""

import asyncio
import os

from tests.harness import on_bench


def in_the_background(bench):
    bench.database.sync_in_the_background()
    return bench.tune()


def test_each_write_is_synced_before_it_is_sent(tmp_path, monkeypatch):
    synced, behind = [], []

    async def scenario(bench):
        def on_write(tag, value):
            behind.append(len(bench.wire.writes) - synced[-1])
            bench.plc.write(tag, value)

        def note_sync(handle):
            assert os.path.samestat(os.fstat(handle), os.stat(f"{bench.database.path}-wal"))  # noqa: PTH116
            synced.append(len(bench.database.rows("SELECT * FROM writes")))

        monkeypatch.setattr(os, "fsync", note_sync)
        bench.wire.on_write = on_write
        return await in_the_background(bench)

    _, result = on_bench(tmp_path, scenario)
    assert result.outcome == "proposed" and len(behind) > 5 and set(behind) == {0}


def test_a_sync_that_fails_stops_the_test_and_not_the_restore(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(5, "Input/output error")

    async def scenario(bench):
        task = asyncio.ensure_future(in_the_background(bench))
        await bench.until("Step 1", task)
        await asyncio.sleep(1)
        monkeypatch.setattr(os, "fsync", fail)
        return await task

    bench, result = on_bench(tmp_path, scenario)
    assert (result.outcome, result.reason) == ("aborted", "store-failed")
    bench.assert_as_found()


def test_the_watchdog_is_not_armed_before_the_entry_is_on_disk(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(5, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    bench, result = on_bench(tmp_path, in_the_background, watchdog=True)
    assert result.reason == "store-failed" and bench.wire.writes == []
