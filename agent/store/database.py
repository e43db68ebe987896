"""The SQLite file: its schema, its version, and durable transactions."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

FILE_NAME = "bumpless.sqlite3"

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
)
SCHEMA_VERSION = len(_MIGRATIONS)


class StoreError(Exception):
    remedy = "Free some disk space, or mend state_dir."


class _NewerFormatError(StoreError):
    remedy = "Upgrade Bumpless."


class Database:
    def __init__(self, state_dir: Path, *, durable: bool = True) -> None:
        """Only a simulated loop, which no power cut can strand, may do without `durable`."""
        self.state_dir = state_dir
        self.path = state_dir / FILE_NAME
        with self._as_store_error():
            state_dir.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(self.path, isolation_level=None)
            self._connection.row_factory = sqlite3.Row
            self._refuse_newer()
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
            self._connection.execute("PRAGMA foreign_keys = ON")
            self._migrate()

    @staticmethod
    def exists_in(state_dir: Path) -> bool:
        """For commands that only read, and should leave no folder behind."""
        return (state_dir / FILE_NAME).exists()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All of it is on disk when the block ends, or none of it."""
        with self._as_store_error(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield self._connection

    def rows(self, query: str, *parameters: object) -> list[sqlite3.Row]:
        with self._as_store_error():
            return self._connection.execute(query, parameters).fetchall()

    def close(self) -> None:
        self._connection.close()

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
            raise StoreError(f"{self.path} cannot be used ({error})") from error


def timestamp() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
