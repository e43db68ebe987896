"""Forces SQLite's WAL-reset race: a commit lands just after a checkpoint reads the log's head.

With memory-mapping on, SQLite unmaps the file at that very point, and lets us stand in for munmap.
"""

import _sqlite3
import ctypes
import sqlite3
import sys
from contextlib import closing, contextmanager
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_size_t, c_void_p

import pytest

from agent.store.database import Database

MUNMAP = CFUNCTYPE(c_int, c_void_p, c_size_t)
ROW_BYTES = 3000


class Vfs(ctypes.Structure):
    _fields_ = (
        ("sizes", c_int * 3),
        ("others", c_void_p * 16),
        ("set_system_call", CFUNCTYPE(c_int, c_void_p, c_char_p, c_void_p)),
    )


@contextmanager
def at_each_munmap(action):
    find = getattr(ctypes.CDLL(getattr(_sqlite3, "__file__", None)), "sqlite3_vfs_find", None)
    if sys.platform != "linux" or find is None:
        pytest.skip("needs SQLite's system calls on Linux")
    find.restype = POINTER(Vfs)
    vfs, real = find(None), MUNMAP(("munmap", ctypes.CDLL(None)))

    @MUNMAP
    def munmap(address, size):
        action()
        return real(address, size)

    assert vfs.contents.set_system_call(vfs, b"munmap", ctypes.cast(munmap, c_void_p)) == 0
    try:
        yield
    finally:
        vfs.contents.set_system_call(vfs, b"munmap", None)


def add(database, rows):
    with database.transaction() as connection:
        connection.execute("CREATE TABLE IF NOT EXISTS filler (data)")
        connection.executemany("INSERT INTO filler VALUES (zeroblob(?))", [(ROW_BYTES,)] * rows)


@pytest.mark.parametrize("copied", ["as it connects", "as it begins"])
async def test_no_commit_is_lost_to_the_flushers_checkpoint(tmp_path, monkeypatch, copied):
    connect, added, armed = sqlite3.connect, [], []
    with closing(Database(tmp_path, durable=False)) as database:
        database.sync_in_the_background()
        add(database, 0)
        other = connect(database.path, isolation_level=None, check_same_thread=False)

        def commit(rows):
            for _ in range(rows):
                other.execute("INSERT INTO filler VALUES (zeroblob(?))", (ROW_BYTES,))
            added.append(rows)

        def commit_and_copy_the_log():
            commit(20)
            other.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

        def on_statement(statement):
            if "wal_checkpoint" in statement:
                if copied == "as it begins":
                    commit_and_copy_the_log()
                armed.append(True)

        def connect_mapped(*arguments, **options):
            monkeypatch.undo()
            commit_and_copy_the_log()
            connection = connect(*arguments, **options)
            connection.execute("PRAGMA mmap_size = 100000000")
            connection.execute("SELECT count(*) FROM filler").fetchall()
            if copied == "as it connects":
                commit_and_copy_the_log()
            connection.set_trace_callback(on_statement)
            return connection

        monkeypatch.setattr(sqlite3, "connect", connect_mapped)
        with closing(other), at_each_munmap(lambda: armed and armed.pop() and commit(1)):
            await database.flush(checkpoint=True)
            assert added == [20, 20, 1]
            commit(60)

    with closing(Database(tmp_path)) as reopened:
        assert reopened.rows("PRAGMA integrity_check")[0][0] == "ok"
        assert reopened.rows("SELECT count(*) FROM filler")[0][0] == sum(added)


def test_a_command_keeps_its_log_short_without_sqlites_own_checkpoints(tmp_path):
    with closing(Database(tmp_path, durable=False)) as database:
        assert database.rows("PRAGMA wal_autocheckpoint")[0][0] == 0
        sizes = []
        for _ in range(40):
            add(database, 100)
            sizes.append(tmp_path.joinpath(f"{database.path.name}-wal").stat().st_size)
        assert max(sizes) < 5e6 and database.path.stat().st_size > 10e6
