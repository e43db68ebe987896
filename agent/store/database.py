"""Opens the SQLite file, migrates its schema, and makes transactions durable.

| Table | Holds |
|---|---|
| runs | Each test or retune, with its result as JSON and the loop's keys at the time |
| samples, phases | The trend of each test, and what the test was doing when |
| fits | The PV that each test's model simulates, as JSON |
| changes | The journal: each test, apply or rollback, with the original values and how it ended |
| writes | The journal: each write of a change, with what is known of its outcome |
| applies, apply_samples | What each apply saw: its phases and check step as JSON, and its trend |
| audit | Who asked for what, and what came of it |
| alerts | What the watch after an apply has raised, each kind once |

From format 7, the samples and indices of monitoring are in a second file: see history.py.
"""

import asyncio
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from agent.store.checkpoint import checkpoint, log_of
from agent.store.flusher import Flusher

FILE_NAME = "bumpless.sqlite3"
# Supervision pauses while another process holds the file.
_BUSY_TIMEOUT_S = 2.0
_FLUSH_TIMEOUT_S = 3.0
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_MAX_LOG_BYTES = 4_000_000
# With a flusher, the log is this long only if its checkpoints could not keep up.
_MAX_FLUSHED_LOG_BYTES = 32_000_000

# Entry N takes the file from version N to N + 1. Never edit an entry that has been released.
_MIGRATIONS = (
    """
    CREATE TABLE runs (
        id TEXT PRIMARY KEY,
        loop TEXT NOT NULL,
        location TEXT NOT NULL,
        method TEXT NOT NULL,
        started_at TEXT NOT NULL,
        noise_sd REAL,
        result TEXT
    );
    CREATE TABLE samples (
        run TEXT NOT NULL REFERENCES runs,
        time_s REAL NOT NULL,
        pv REAL NOT NULL,
        sp REAL NOT NULL,
        op REAL NOT NULL
    );
    CREATE INDEX samples_of_run ON samples (run);
    CREATE TABLE phases (
        run TEXT NOT NULL REFERENCES runs,
        time_s REAL NOT NULL,
        phase TEXT NOT NULL
    );
    CREATE TABLE changes (
        id INTEGER PRIMARY KEY,
        run TEXT NOT NULL REFERENCES runs,
        purpose TEXT NOT NULL,
        originals TEXT NOT NULL,
        opened_at TEXT NOT NULL,
        closed_at TEXT,
        ending TEXT
    );
    CREATE TABLE writes (
        id INTEGER PRIMARY KEY,
        change INTEGER NOT NULL REFERENCES changes,
        at TEXT NOT NULL,
        tag TEXT NOT NULL,
        previous REAL NOT NULL,
        value REAL NOT NULL,
        refused INTEGER NOT NULL DEFAULT 0,
        read_back REAL
    );
    CREATE INDEX writes_of_change ON writes (change)
    """,
    """
    ALTER TABLE changes ADD COLUMN theirs TEXT NOT NULL DEFAULT '{}';
    ALTER TABLE changes ADD COLUMN undoes INTEGER REFERENCES changes;
    ALTER TABLE writes ADD COLUMN settled INTEGER NOT NULL DEFAULT 0;
    UPDATE writes SET settled = read_back IS NOT NULL
    """,
    """
    CREATE TABLE audit (
        id INTEGER PRIMARY KEY,
        at TEXT NOT NULL,
        who TEXT NOT NULL,
        via TEXT NOT NULL,
        loop TEXT,
        run TEXT,
        action TEXT NOT NULL,
        outcome TEXT NOT NULL,
        detail TEXT NOT NULL
    );
    ALTER TABLE runs ADD COLUMN discarded_at TEXT;
    ALTER TABLE changes ADD COLUMN who TEXT;
    CREATE INDEX runs_of_loop ON runs (loop);
    CREATE INDEX changes_of_run ON changes (run);
    CREATE INDEX open_changes ON changes (id) WHERE closed_at IS NULL
    """,
    "ALTER TABLE runs ADD COLUMN setup TEXT",
    """
    ALTER TABLE changes ADD COLUMN wiring TEXT;
    ALTER TABLE changes ADD COLUMN unclear TEXT NOT NULL DEFAULT '{}';
    CREATE TABLE fits (run TEXT PRIMARY KEY REFERENCES runs, points TEXT NOT NULL)
    """,
    """
    CREATE TABLE applies (
        change INTEGER PRIMARY KEY REFERENCES changes,
        stopped_by TEXT,
        phases TEXT NOT NULL,
        check_step TEXT,
        predicted TEXT
    );
    CREATE TABLE apply_samples (
        change INTEGER NOT NULL REFERENCES applies,
        time_s REAL NOT NULL,
        pv REAL NOT NULL,
        sp REAL NOT NULL,
        op REAL NOT NULL
    );
    CREATE INDEX samples_of_apply ON apply_samples (change);
    CREATE INDEX audit_of_run ON audit (run)
    """,
    """
    CREATE TABLE alerts (
        change INTEGER NOT NULL REFERENCES changes,
        kind TEXT NOT NULL,
        at TEXT NOT NULL,
        message TEXT NOT NULL,
        PRIMARY KEY (change, kind)
    );
    CREATE INDEX changes_by_end ON changes (closed_at) WHERE closed_at IS NOT NULL
    """,
)
SCHEMA_VERSION = len(_MIGRATIONS)


class StoreError(Exception):
    """Reports that the store cannot be used, and says what to do."""

    remedy = "Free some disk space, or fix state_dir."


class _HungDiskError(StoreError):
    remedy = "Check the disk that holds state_dir, and what else is using it."


class _NewerFormatError(StoreError):
    remedy = "Upgrade Bumpless."


class DamagedStoreError(StoreError):
    """Reports a file that SQLite finds corrupt."""

    remedy = (
        "Check by hand any loop that was being tested. Then move the file aside, or put a backup "
        "in its place."
    )


class Database:
    """Holds the one connection to a state folder's SQLite file."""

    def __init__(self, state_dir: Path, *, durable: bool = True) -> None:
        """Opens the file. Only a simulated loop may do without `durable`."""
        self.state_dir = state_dir
        self.path = state_dir / FILE_NAME
        self.last_failure: str | None = None
        """Why the last transaction failed, if it did."""
        self._clock: Callable[[], datetime] = _now
        self._is_a_copy = False
        self._flusher: Flusher | None = None
        self._max_log_bytes: int | None = None
        try:
            self._open(durable)
        except (_NewerFormatError, DamagedStoreError):
            raise
        except StoreError as error:
            # A full or read-only disk must not hide the journal from a restore.
            if not self._open_a_copy():
                raise
            self.last_failure, self._is_a_copy = str(error), True

    @staticmethod
    def exists_in(state_dir: Path) -> bool:
        """Returns whether there is a store, without leaving a folder behind."""
        path = state_dir / FILE_NAME
        return path.exists() and path.stat().st_size > 0

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Keeps all of a block's changes or none. They are on disk once `flush` has returned."""
        if self._is_a_copy:
            raise StoreError(self.last_failure)
        try:
            with self._as_store_error(), self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                yield self._connection
        except StoreError as error:
            self.last_failure = str(error)
            raise
        self.last_failure = None
        if self._flusher:
            self._flusher.note_commit()
        self._checkpoint_a_long_log()

    def date_records_by(self, clock: Callable[[], datetime]) -> None:
        """Takes the time of every later record from `clock`, such as a simulation's."""
        self._clock = clock

    def now(self) -> str:
        return timestamp(self._clock())

    def now_s(self) -> float:
        """Returns the time since 1970, by the clock that dates the records."""
        return self._clock().timestamp()

    def sync_in_the_background(self) -> None:
        """Leaves the wait for the disk to `flush`. Otherwise each transaction waits for it."""
        if self._flusher is None and self.rows("PRAGMA journal_mode")[0][0] == "wal":
            self.rows("PRAGMA synchronous = NORMAL")
            self._limit_the_log(_MAX_FLUSHED_LOG_BYTES)
            self._flusher = Flusher(self.path)

    async def flush(self, *, checkpoint: bool = False) -> None:
        if self._flusher is None:
            return
        try:
            async with asyncio.timeout(_FLUSH_TIMEOUT_S):
                await self._flusher.flush()
            if checkpoint:
                await self._flusher.checkpoint()
        except (sqlite3.Error, OSError) as error:
            self.last_failure = f"{self.path} cannot be synced ({str(error) or 'the disk hangs'})"
            kind = _HungDiskError if isinstance(error, TimeoutError) else StoreError
            raise kind(self.last_failure) from error

    def rows(self, query: str, *parameters: object) -> list[sqlite3.Row]:
        with self._as_store_error():
            return self._connection.execute(query, parameters).fetchall()

    def stream(self, query: str, *parameters: object) -> Iterator[sqlite3.Row]:
        """Yields a query's rows, for more than should be in memory at once."""
        with self._as_store_error():
            yield from self._connection.execute(query, parameters)

    @property
    def foreign_version(self) -> int:
        """Returns a number that changes whenever another process has written."""
        return int(self.rows("PRAGMA data_version")[0][0])

    def close(self) -> None:
        self._connection.close()

    def _open(self, durable: bool) -> None:
        with self._as_store_error():
            self.state_dir.mkdir(parents=True, exist_ok=True)
            self._connect(self.path)
            try:
                self._refuse_newer()
                self._connection.execute("PRAGMA journal_mode = WAL")
                self._connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
                self._connection.execute("PRAGMA foreign_keys = ON")
                self._connection.execute("PRAGMA wal_autocheckpoint = 0")  # See checkpoint.py.
                self._migrate()
                self._limit_the_log(_MAX_LOG_BYTES)
            except BaseException:
                self.close()
                raise

    def _limit_the_log(self, size_bytes: int) -> None:
        # SQLite cuts a log that starts afresh to this size, so a larger one has not been copied.
        self.rows(f"PRAGMA journal_size_limit = {size_bytes}")
        self._max_log_bytes = size_bytes

    def _checkpoint_a_long_log(self) -> None:
        with suppress(sqlite3.Error, OSError):  # The commit stands, and the next one tries again.
            if self._max_log_bytes and log_of(self.path).stat().st_size > self._max_log_bytes:
                checkpoint(self._connection, self.path)

    def _open_a_copy(self) -> bool:
        """Copies the file into memory. Without locks, SQLite reads its log and writes nothing."""
        no_locks = "win32-none" if os.name == "nt" else "unix-none"
        uri = f"{self.path.resolve().as_uri()}?mode=ro&vfs={no_locks}"
        try:
            self._connect(":memory:")
            with closing(sqlite3.connect(uri, uri=True)) as on_disk:
                on_disk.execute("PRAGMA locking_mode = EXCLUSIVE")
                on_disk.backup(self._connection)
        except sqlite3.Error:
            self.close()
            return False
        self._refuse_newer()
        self._migrate()
        return True

    def _connect(self, path: Path | str) -> None:
        self._connection = sqlite3.connect(path, _BUSY_TIMEOUT_S, isolation_level=None)
        self._connection.row_factory = sqlite3.Row

    @property
    def _version(self) -> int:
        return int(self.rows("PRAGMA user_version")[0][0])

    def _refuse_newer(self) -> None:
        if (version := self._version) > SCHEMA_VERSION:
            raise _NewerFormatError(
                f"{self.path} has format {version}, and this Bumpless reads up to {SCHEMA_VERSION}"
            )

    def _migrate(self) -> None:
        if self._version == SCHEMA_VERSION:
            return
        with self.transaction() as connection:
            # Read again under the lock: another process may have just done it.
            for script in _MIGRATIONS[self._version :]:
                for statement in script.split(";"):
                    connection.execute(statement)
            connection.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")

    @contextmanager
    def _as_store_error(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
                raise DamagedStoreError(f"{self.path} is damaged ({error})") from error
            raise StoreError(f"{self.path} cannot be used ({error})") from error


def _now() -> datetime:
    return datetime.now(UTC)


def timestamp(moment: datetime | None = None) -> str:
    """Returns a moment, by default this one, as text that sorts by time."""
    return (moment or _now()).astimezone(UTC).isoformat(timespec="milliseconds")
