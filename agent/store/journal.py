"""The write-ahead record of what was changed in a controller, from which it can be put back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from agent.store.database import Database, timestamp


@dataclass
class Write:
    """With neither `refused` nor `read_back` set, its outcome is unknown."""

    tag: str
    previous: float
    value: float
    refused: bool = False
    read_back: float | None = None
    id: int | None = None


@dataclass
class Change:
    """A test or an apply: the tags as they were found, and every write since."""

    run: str
    loop: str
    location: str
    purpose: Literal["test", "apply"]
    originals: Mapping[str, float]
    writes: list[Write] = field(default_factory=list)
    id: int | None = None


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database

    def open(self, change: Change) -> None:
        with self._database.transaction() as connection:
            cursor = connection.execute(
                "INSERT INTO changes (run, purpose, originals, opened_at) VALUES (?, ?, ?, ?)",
                (change.run, change.purpose, json.dumps(change.originals), timestamp()),
            )
        change.id = cursor.lastrowid

    def record_intent(self, change: Change, write: Write) -> None:
        with self._database.transaction() as connection:
            cursor = connection.execute(
                "INSERT INTO writes (change, at, tag, previous, value) VALUES (?, ?, ?, ?, ?)",
                (change.id, timestamp(), write.tag, write.previous, write.value),
            )
        write.id = cursor.lastrowid

    def record_outcome(self, write: Write) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE writes SET refused = ?, read_back = ? WHERE id = ?",
                (write.refused, write.read_back, write.id),
            )

    def close(self, change: Change, ending: Literal["restored", "kept"]) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE changes SET closed_at = ?, ending = ? WHERE id = ?",
                (timestamp(), ending, change.id),
            )

    def open_changes(self, loop: str | None = None) -> list[Change]:
        rows = self._database.rows(
            "SELECT changes.*, loop, location FROM changes JOIN runs ON runs.id = run"
            " WHERE closed_at IS NULL AND loop = coalesce(?, loop) ORDER BY changes.id DESC",
            loop,
        )
        return [
            Change(
                row["run"],
                row["loop"],
                row["location"],
                row["purpose"],
                json.loads(row["originals"]),
                self._writes(row["id"]),
                row["id"],
            )
            for row in rows
        ]

    def _writes(self, change_id: int) -> list[Write]:
        rows = self._database.rows("SELECT * FROM writes WHERE change = ? ORDER BY id", change_id)
        return [
            Write(r["tag"], r["previous"], r["value"], bool(r["refused"]), r["read_back"], r["id"])
            for r in rows
        ]
