"""Stores past runs, with their results and samples."""

import json
import secrets
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, NamedTuple

from agent.store.database import Database, timestamp

if TYPE_CHECKING:  # It imports numpy, which slows a listing.
    from agent.core.findings import FittedPv


@dataclass(frozen=True)
class StoredRun:
    """Holds one row of the runs table."""

    id: str
    loop: str
    location: str
    method: str
    started_at: str
    noise_sd: float | None
    result: dict[str, Any] | None
    """None while the run goes on, or if its process died."""
    discarded_at: str | None = None
    setup: str | None = None
    """The loop's keys at the time. None in a run from before format 4."""


class RunDocument(NamedTuple):
    """Holds a run with its result unparsed, which is quicker to pass on than to read."""

    id: str
    loop: str
    started_at: str
    result_json: str


class RunDigest(NamedTuple):
    """Holds the little of a run that a list shows. All from `outcome` on is None until it ends."""

    id: str
    loop: str
    method: str
    started_at: str
    profile_json: str | None
    """The block's profile at the time. None in a run from before format 4."""
    outcome: str | None
    reason: str | None
    old_native: dict[str, float] | None
    native: dict[str, float] | None
    overshoot: float | None
    """Of a setpoint step, as predicted for the new settings."""


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


class Runs:
    """Writes and reads the runs, their samples, their phases and their fits."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def start(
        self, run: str, loop: str, location: str, method: str, setup: str | None = None
    ) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "INSERT INTO runs (id, loop, location, method, started_at, setup)"
                " VALUES (?, ?, ?, ?, ?, ?)",
                (run, loop, location, method, self._database.now(), setup),
            )

    def add(self, run: StoredRun) -> None:
        """Stores a run that is complete from the start, and dates it now."""
        row = run.id, run.loop, run.location, run.method, self._database.now(), run.noise_sd
        with self._database.transaction() as connection:
            connection.execute(
                "INSERT INTO runs (id, loop, location, method, started_at, noise_sd, result, setup)"
                " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (*row, json.dumps(run.result), run.setup),
            )

    def save_result(self, run: str, result: dict[str, Any]) -> None:
        with self._database.transaction() as connection:
            connection.execute("UPDATE runs SET result = ? WHERE id = ?", (json.dumps(result), run))

    def save_noise(self, run: str, noise_sd: float) -> None:
        with self._database.transaction() as connection:
            connection.execute("UPDATE runs SET noise_sd = ? WHERE id = ?", (noise_sd, run))

    def save_samples(self, run: str, samples: Iterable[tuple[float, ...]]) -> None:
        with self._database.transaction() as connection:
            connection.executemany(
                "INSERT INTO samples VALUES (?, ?, ?, ?, ?)", ((run, *row) for row in samples)
            )

    def save_phases(self, run: str, phases: Iterable[tuple[float, str]]) -> None:
        with self._database.transaction() as connection:
            connection.executemany(
                "INSERT INTO phases VALUES (?, ?, ?)", ((run, *row) for row in phases)
            )

    def save_fit(self, run: str, fitted: "FittedPv") -> None:
        points = json.dumps({"time_s": fitted.time_s, "pv": fitted.pv})
        with self._database.transaction() as connection:
            connection.execute("INSERT OR REPLACE INTO fits VALUES (?, ?)", (run, points))

    def discard(self, run: str) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE runs SET discarded_at = ? WHERE id = ?", (self._database.now(), run)
            )

    def with_samples_before(self, moment: datetime) -> list[str]:
        query = (
            "SELECT id FROM runs WHERE started_at < ?"
            " AND EXISTS (SELECT 1 FROM samples WHERE run = runs.id)"
        )
        return [row["id"] for row in self._database.rows(query, timestamp(moment))]

    def drop_samples(self, run: str, max_rows: int) -> int:
        """Deletes up to `max_rows` of a run's samples, and its fit. Returns how many went."""
        with self._database.transaction() as connection:
            connection.execute("DELETE FROM fits WHERE run = ?", (run,))
            return connection.execute(
                "DELETE FROM samples WHERE rowid IN"
                " (SELECT rowid FROM samples WHERE run = ? LIMIT ?)",
                (run, max_rows),
            ).rowcount

    def newest(self, loop: str) -> StoredRun | None:
        query = "SELECT * FROM runs WHERE loop = ? ORDER BY rowid DESC LIMIT 1"
        return next(map(_stored, self._database.rows(query, loop)), None)

    def has_confirmed(self, loop: str, location: str, profile_digest: str) -> bool:
        query = (
            "SELECT 1 FROM runs WHERE loop = ? AND location = ?"
            " AND json_extract(result, '$.confirmed_profile') = ? LIMIT 1"
        )
        return bool(self._database.rows(query, loop, location, profile_digest))

    def get(self, run: str) -> StoredRun | None:
        rows = self._database.rows("SELECT * FROM runs WHERE id = ?", run)
        return _stored(rows[0]) if rows else None

    def newest_first(self, loop: str | None = None) -> list[StoredRun]:
        return [_stored(row) for row in self._listed("*", loop)]

    def documents(self, loop: str | None = None) -> Iterator[RunDocument]:
        """Yields the runs, newest first. Raises StoreError for a result that is not JSON."""
        # json_type fails on anything else.
        result = "CASE WHEN json_type(result) IS NULL THEN 'null' ELSE result END"
        return map(RunDocument._make, self._listed(f"id, loop, started_at, {result}", loop))

    def digests(self, loop: str | None = None) -> Iterator[RunDigest]:
        """Yields the runs, newest first. Raises StoreError for a result that is not JSON."""
        columns = (
            "id, loop, method, started_at,"
            " CASE WHEN json_valid(setup) THEN json_extract(setup, '$.loop.profile') END,"
            " json_extract(coalesce(result, '{}'), '$.outcome', '$.reason', '$.old_native',"
            " '$.native', '$.predicted.new.setpoint_overshoot')"
        )
        for *run, extract in self._listed(columns, loop):
            yield RunDigest._make(run + json.loads(extract))

    def _listed(self, columns: str, loop: str | None) -> Iterator[sqlite3.Row]:
        # Only a plain comparison lets SQLite use the index of loops.
        chosen = "? IS NULL" if loop is None else "loop = ?"
        query = f"SELECT {columns} FROM runs WHERE {chosen} ORDER BY rowid DESC"
        return self._database.stream(query, loop)


def _stored(row: sqlite3.Row) -> StoredRun:
    return StoredRun(**{**dict(row), "result": json.loads(row["result"] or "null")})
