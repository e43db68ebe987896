"""Keeps what monitoring records, in a file of its own beside the journal's.

It shares no lock, log or page with the journal, and can be deleted at any time.

| Table | Holds |
|---|---|
| loops | A number for each name |
| batches | A stretch of time for all loops, at one step: 0 for every sample, 10 s or 60 s |
| chunks | One loop's samples in one batch, compressed |
| indices | A loop's sums over an hour or a day |
| states | A loop's last assessment, and its comparison of before and after, as JSON |

Rows are ordered by time first, so that saving all loops appends to a few pages. Ordered by loop,
each save would write a page for each loop.
"""

import json
import shutil
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.store.checkpoint import log_of
from agent.store.database import StoreError

HISTORY_FILE = "history.sqlite3"
RAW = 0
"""The step of the batches that hold every sample."""

Rows = NDArray[np.float64]
"""A loop's samples, one in each row, with these columns."""
TIME, PV, SP, OP, NORMAL = range(5)
COLUMNS = 5

_FORMAT = 7
_LOOP_BITS = 24
_BUSY_TIMEOUT_S = 5.0
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE loops (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
    CREATE TABLE batches (
        id INTEGER PRIMARY KEY,
        step_s INTEGER NOT NULL,
        start_s REAL NOT NULL,
        end_s REAL NOT NULL,
        is_summed INTEGER NOT NULL
    );
    CREATE INDEX batches_by_end ON batches (step_s, end_s);
    CREATE TABLE chunks (id INTEGER PRIMARY KEY, samples BLOB NOT NULL);
    CREATE TABLE indices (
        period_s INTEGER NOT NULL,
        start_s INTEGER NOT NULL,
        loop INTEGER NOT NULL,
        sums BLOB NOT NULL,
        status TEXT NOT NULL,
        findings TEXT NOT NULL,
        PRIMARY KEY (period_s, start_s, loop)
    ) WITHOUT ROWID;
    CREATE TABLE states (
        loop INTEGER NOT NULL, kind TEXT NOT NULL, value TEXT NOT NULL, UNIQUE (loop, kind)
    );
    PRAGMA user_version = {_FORMAT};
    COMMIT
"""
_LOOP = "(SELECT id FROM loops WHERE name = :loop)"
_CHUNKS = (
    "SELECT start_s, samples FROM batches CROSS JOIN chunks"
    f" ON chunks.id = (batches.id << {_LOOP_BITS}) + {_LOOP}"
)
# Hops from one period to the next, instead of scanning every loop's rows.
_INDICES = f"""
    WITH RECURSIVE starts(at_s) AS (
        SELECT min(start_s) FROM indices WHERE period_s = :period AND start_s >= :since
        UNION ALL
        SELECT (SELECT min(start_s) FROM indices WHERE period_s = :period AND start_s > at_s)
        FROM starts WHERE at_s IS NOT NULL
    )
    SELECT start_s, sums, status, findings FROM starts CROSS JOIN indices
    ON period_s = :period AND start_s = at_s AND loop = {_LOOP}
"""


class HistoryError(StoreError):
    """Reports that the history cannot be used. Tests and the journal do not need it."""


class DamagedHistoryError(HistoryError):
    """Reports a history that is corrupt."""

    remedy = "Delete it, and the service begins another. Runs and the journal are not in it."


class _NewerHistoryError(HistoryError):
    remedy = "Upgrade Bumpless."


class IndexRow(NamedTuple):
    """Holds one loop's record of an hour or a day."""

    start_s: int
    sums: Sequence[float]
    status: str
    findings: Sequence[str]


class History:
    """Writes and reads the history. Only the service's monitor writes."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._numbers: dict[str, int] = {}

    def add_batch(
        self, step_s: int, start_s: float, end_s: float, loops: Iterable[tuple[str, Rows]]
    ) -> None:
        batch = self._connection.execute(
            "INSERT INTO batches VALUES (NULL, ?, ?, ?, ?)", (step_s, start_s, end_s, step_s != RAW)
        ).lastrowid
        assert batch
        chunks = sorted(
            ((batch << _LOOP_BITS) + self._number_of(loop), _packed(rows, start_s))
            for loop, rows in loops
            if len(rows)
        )
        self._connection.executemany("INSERT INTO chunks VALUES (?, ?)", chunks)

    def samples(self, loop: str, step_s: int, from_s: float, to_s: float) -> Rows:
        """Returns the samples between two times, both included. Their time only rises."""
        rows = self._rows(
            "step_s = :step AND end_s >= :since AND start_s <= :until",
            {"loop": loop, "step": step_s, "since": from_s, "until": to_s},
        )
        return rows[(rows[:, TIME] >= from_s) & (rows[:, TIME] <= to_s)]

    def end_s(self) -> float | None:
        """Returns when the last batch ended, or None if there is none."""
        query = "SELECT end_s FROM batches WHERE step_s = ? ORDER BY id DESC LIMIT 1"
        return next((float(at_s) for (at_s,) in self._connection.execute(query, (RAW,))), None)

    def unsummed_batches(self) -> list[tuple[int, float, float]]:
        """Returns the number, start and end of each raw batch that no hour has taken in yet."""
        query = "SELECT id, start_s, end_s FROM batches WHERE NOT is_summed ORDER BY id"
        return self._connection.execute(query).fetchall()

    def samples_in(self, loop: str, first_batch: int, last_batch: int) -> Rows:
        return self._rows(
            "+step_s = :step AND batches.id BETWEEN :first AND :last",
            {"loop": loop, "step": RAW, "first": first_batch, "last": last_batch},
        )

    def mark_summed(self, last_batch: int) -> None:
        query = "UPDATE batches SET is_summed = 1 WHERE NOT is_summed AND id <= ?"
        self._connection.execute(query, (last_batch,))

    def drop_samples(self, step_s: int, before_s: float) -> None:
        query = "SELECT id FROM batches WHERE step_s = ? AND end_s < ? AND is_summed"
        for (batch,) in self._connection.execute(query, (step_s, before_s)).fetchall():
            ids = batch << _LOOP_BITS, (batch + 1) << _LOOP_BITS
            self._connection.execute("DELETE FROM chunks WHERE id >= ? AND id < ?", ids)
            self._connection.execute("DELETE FROM batches WHERE id = ?", (batch,))

    def put_indices(self, loop: str, period_s: int, row: IndexRow) -> None:
        sums = np.array(row.sums, "<f8").tobytes()
        self._connection.execute(
            "INSERT OR REPLACE INTO indices VALUES (?, ?, ?, ?, ?, ?)",
            (
                period_s,
                row.start_s,
                self._number_of(loop),
                sums,
                row.status,
                " ".join(row.findings),
            ),
        )

    def indices(self, loop: str, period_s: int, from_s: float = 0.0) -> list[IndexRow]:
        """Returns the periods that begin at or after a time, oldest first."""
        rows = self._connection.execute(
            _INDICES, {"loop": loop, "period": period_s, "since": from_s}
        )
        return [
            IndexRow(start_s, np.frombuffer(sums, "<f8").tolist(), status, findings.split())
            for start_s, sums, status, findings in rows
        ]

    def drop_indices(self, period_s: int, before_s: float) -> None:
        query = "DELETE FROM indices WHERE period_s = ? AND start_s < ?"
        self._connection.execute(query, (period_s, before_s - period_s))

    def put_state(self, loop: str, kind: str, value: Mapping[str, object]) -> None:
        self._connection.execute(
            "INSERT INTO states VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET value = excluded.value",
            (self._number_of(loop), kind, json.dumps(value)),
        )

    def state(self, loop: str, kind: str) -> dict[str, Any] | None:
        query = f"SELECT value FROM states WHERE loop = {_LOOP} AND kind = :kind"
        rows = self._connection.execute(query, {"loop": loop, "kind": kind})
        return next((json.loads(value) for (value,) in rows), None)

    def used_bytes(self) -> int:
        """Returns the file's size without the pages that are free to be used again."""
        pages, free, page_bytes = (
            self._connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * page_bytes)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                yield
        except BaseException:
            self._numbers.clear()
            raise

    def _number_of(self, loop: str) -> int:
        if not self._numbers:
            self._numbers = dict(self._connection.execute("SELECT name, id FROM loops"))
        if loop not in self._numbers:
            added = self._connection.execute("INSERT INTO loops VALUES (NULL, ?)", (loop,))
            self._numbers[loop] = added.lastrowid or 0
        return self._numbers[loop]

    def _rows(self, where: str, parameters: Mapping[str, object]) -> Rows:
        query = f"{_CHUNKS} WHERE {where} ORDER BY batches.id"
        return _unpacked(self._connection.execute(query, parameters).fetchall())


@contextmanager
def history_to_write(state_dir: Path, min_free_bytes: float) -> Iterator[History]:
    """Opens or creates the history. It grows only into the space beyond `min_free_bytes`."""
    path = state_dir / HISTORY_FILE
    with _as_history_error(path), closing(_connect(path, "mode=rwc")) as connection:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")
        if not _has_tables(connection, path):
            connection.executescript(_SCHEMA)
        (pages,), (page_bytes,) = (
            connection.execute(f"PRAGMA {name}").fetchone() for name in ("page_count", "page_size")
        )
        # A new page is in the log and in the file at once.
        room = max(shutil.disk_usage(state_dir).free - min_free_bytes, 0) // (2 * page_bytes)
        connection.execute(f"PRAGMA max_page_count = {min(pages + int(room), 2**31 - 1)}")
        yield History(connection)


@contextmanager
def history_to_read(state_dir: Path) -> Iterator[History]:
    """Opens the history, whether or not the service runs. It is empty if there is none."""
    path = state_dir / HISTORY_FILE
    with _as_history_error(path), closing(_reader(path)) as connection:
        yield History(connection)


def history_bytes(state_dir: Path) -> int:
    path, size = state_dir / HISTORY_FILE, 0
    for each in (path, log_of(path)):
        with suppress(OSError):
            size += each.stat().st_size
    return size


def set_history_aside(state_dir: Path) -> Path:
    """Renames a damaged history, so that another can begin. Returns its new path."""
    path = state_dir / HISTORY_FILE
    with _as_history_error(path):
        for ending in ("-wal", "-shm"):
            Path(f"{path}{ending}").unlink(missing_ok=True)
        return path.replace(path.with_suffix(".damaged"))


def _reader(path: Path) -> sqlite3.Connection:
    if path.exists():
        try:
            connection = _with_tables(path, "mode=rw")
        except sqlite3.OperationalError:
            if log_of(path).exists():
                raise
            connection = _with_tables(path, "immutable=1")  # The folder takes no log.
        if connection:
            return connection
    empty = sqlite3.connect(":memory:", isolation_level=None)
    empty.executescript(_SCHEMA)
    return empty


def _with_tables(path: Path, options: str) -> sqlite3.Connection | None:
    connection, is_ready = _connect(path, options), False
    try:
        is_ready = _has_tables(connection, path)
    finally:
        if not is_ready:
            connection.close()
    return connection if is_ready else None


def _connect(path: Path, options: str) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?{options}"
    return sqlite3.connect(uri, _BUSY_TIMEOUT_S, isolation_level=None, uri=True)


def _has_tables(connection: sqlite3.Connection, path: Path) -> bool:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > _FORMAT:
        raise _NewerHistoryError(
            f"{path} has format {version}, and this Bumpless reads up to {_FORMAT}"
        )
    return bool(version)


@contextmanager
def _as_history_error(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError, zlib.error, json.JSONDecodeError) as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in _DAMAGE or isinstance(error, zlib.error | json.JSONDecodeError):
            raise DamagedHistoryError(f"{path} is damaged ({error})") from error
        if code == sqlite3.SQLITE_FULL:
            seen = f"{path} cannot grow, since the disk has less free space than min_free_mb"
            raise HistoryError(seen) from error
        raise HistoryError(f"{path} cannot be used ({error})") from error


def _packed(rows: Rows, start_s: float) -> bytes:
    """Compresses 32-bit floats byte plane by byte plane, since their high bytes seldom change."""
    narrow = (rows - (start_s, 0, 0, 0, 0)).astype("<f4")
    return zlib.compress(narrow.view(np.uint8).T.tobytes(), wbits=10)


def _unpacked(chunks: Sequence[tuple[float, bytes]]) -> Rows:
    if not chunks:
        return np.empty((0, COLUMNS))
    planes = [
        np.frombuffer(zlib.decompress(packed), np.uint8).reshape(4 * COLUMNS, -1)
        for _, packed in chunks
    ]
    rows: Rows = np.concatenate(planes, axis=1).T.copy().view("<f4").astype(float)
    starts_s = [start_s for start_s, _ in chunks]
    rows[:, TIME] += np.repeat(starts_s, [each.shape[1] for each in planes])
    # Where the computer's clock was set back, the later samples stand.
    next_s = np.minimum.accumulate(rows[:0:-1, TIME])[::-1]
    return np.asarray(rows[np.append(rows[:-1, TIME] < next_s, True)])
