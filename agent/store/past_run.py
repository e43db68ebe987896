"""Reads back all that is on record of one run."""

import json
import sqlite3
from dataclasses import dataclass

from agent.core.comments import Comment
from agent.core.findings import FittedPv
from agent.store.audit import COMMENT
from agent.store.database import Database
from agent.store.journal import Purpose


@dataclass(frozen=True)
class PastWrite:
    """Holds one write as the journal has it."""

    at: str
    tag: str
    previous: float
    value: float
    read_back: float | None
    refused: bool
    settled: bool


@dataclass(frozen=True)
class PastChange:
    """Holds one journal entry, with its writes."""

    id: int
    purpose: Purpose
    who: str | None
    opened_at: str
    closed_at: str | None
    ending: str | None
    originals: dict[str, float]
    operator_values: dict[str, float]
    writes: tuple[PastWrite, ...]


@dataclass(frozen=True)
class PastRequest:
    """Holds one entry of the audit trail."""

    at: str
    who: str
    via: str
    loop: str | None
    action: str
    outcome: str
    detail: str


class PastRun:
    """Reads one run's records, each kind oldest first."""

    def __init__(self, database: Database, run: str) -> None:
        self._database, self._run = database, run

    def samples(self) -> list[tuple[float, float, float, float]]:
        """Returns rows of time, PV, setpoint and output."""
        query = "SELECT time_s, pv, sp, op FROM samples WHERE run = ? ORDER BY rowid"
        return [tuple(row) for row in self._database.stream(query, self._run)]

    def phases(self) -> list[tuple[float, str]]:
        query = "SELECT time_s, phase FROM phases WHERE run = ? ORDER BY rowid"
        return [tuple(row) for row in self._database.rows(query, self._run)]

    def fitted_pv(self) -> FittedPv | None:
        """Returns the model's PV, which a test from before store format 5 did not keep."""
        rows = self._database.rows("SELECT points FROM fits WHERE run = ?", self._run)
        points = json.loads(rows[0]["points"]) if rows else None
        return FittedPv(tuple(points["time_s"]), tuple(points["pv"])) if points else None

    def changes(self) -> list[PastChange]:
        query = "SELECT * FROM changes WHERE run = ? ORDER BY id"
        return [self._change(row) for row in self._database.rows(query, self._run)]

    def requests(self) -> list[PastRequest]:
        query = (
            "SELECT at, who, via, loop, action, outcome, detail FROM audit"
            " WHERE run = ? AND action != ? ORDER BY id"
        )
        return [PastRequest(*row) for row in self._database.rows(query, self._run, COMMENT)]

    def comments(self) -> list[Comment]:
        query = "SELECT detail, who, at, run FROM audit WHERE run = ? AND action = ? ORDER BY id"
        return [Comment(*row) for row in self._database.rows(query, self._run, COMMENT)]

    def later_apply(self) -> tuple[str, str] | None:
        """Returns the run and the time of the last apply that another run has made since."""
        rows = self._database.rows(
            "SELECT run, closed_at FROM changes JOIN runs ON runs.id = run, runs AS own"
            " WHERE own.id = ?1 AND runs.loop = own.loop AND run != ?1 AND ending = 'kept'"
            " AND opened_at > own.started_at"
            " AND changes.id > (SELECT coalesce(max(id), 0) FROM changes WHERE run = ?1)"
            " ORDER BY changes.id DESC LIMIT 1",
            self._run,
        )
        return (rows[0]["run"], rows[0]["closed_at"]) if rows else None

    def _change(self, row: sqlite3.Row) -> PastChange:
        query = (
            "SELECT at, tag, previous, value, read_back, refused, settled FROM writes"
            " WHERE change = ? ORDER BY id"
        )
        writes = (
            PastWrite(at, tag, previous, value, read_back, bool(refused), bool(settled))
            for at, tag, previous, value, read_back, refused, settled in self._database.rows(
                query, row["id"]
            )
        )
        return PastChange(
            row["id"],
            row["purpose"],
            row["who"],
            row["opened_at"],
            row["closed_at"],
            row["ending"],
            json.loads(row["originals"]),
            json.loads(row["theirs"]),
            tuple(writes),
        )
