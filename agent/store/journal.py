"""The write-ahead record of what was changed in a controller, from which it can be put back."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from agent.store.database import Database

Purpose = Literal["test", "apply", "rollback"]

_CHANGES = "SELECT changes.*, loop, location FROM changes JOIN runs ON runs.id = run"


@dataclass(eq=False)
class Write:
    """With neither `refused` nor `read_back` set, its outcome is unknown."""

    tag: str
    previous: float
    value: float
    refused: bool = False
    read_back: float | None = None
    settled: bool = False
    """The block has scanned since, so it will not round or clamp the value any more."""
    id: int | None = None


@dataclass
class Change:
    """A test, an apply or a rollback: the tags as they were found, and every write since."""

    run: str
    loop: str
    location: str
    purpose: Purpose
    originals: Mapping[str, float]
    """For a run that may go to manual, also manual_op, and as `op` the output at rest."""
    writes: list[Write] = field(default_factory=list)
    theirs: dict[str, float] = field(default_factory=dict)
    """What others have set since. It takes the place of the original."""
    undoes: int | None = None
    """A rollback takes over the originals and the writes of this apply."""
    id: int | None = None


class Journal:
    def __init__(self, database: Database, who: str | None = None) -> None:
        """`who` asked for the changes that are opened through it."""
        self._database = database
        self._who = who

    async def flush(self) -> None:
        await self._database.flush()

    def open(self, change: Change) -> None:
        originals = json.dumps(change.originals)
        with self._database.transaction() as connection:
            cursor = connection.execute(
                "INSERT INTO changes (run, purpose, originals, opened_at, undoes, who)"
                " VALUES (?, ?, ?, ?, ?, ?)",
                (
                    change.run,
                    change.purpose,
                    originals,
                    self._database.now(),
                    change.undoes,
                    self._who,
                ),
            )
        change.id = cursor.lastrowid

    def record_originals(self, change: Change) -> None:
        """For one that could be known only after the first write."""
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE changes SET originals = ? WHERE id = ?",
                (json.dumps(change.originals), change.id),
            )

    def record_intent(self, change: Change, write: Write) -> None:
        row = write.tag, write.previous, write.value, write.refused, write.settled
        with self._database.transaction() as connection:
            cursor = connection.execute(
                "INSERT INTO writes (change, at, tag, previous, value, refused, settled)"
                " VALUES (?, ?, ?, ?, ?, ?, ?)",
                (change.id, self._database.now(), *row),
            )
        write.id = cursor.lastrowid

    def record_outcomes(self, change: Change, writes: Iterable[Write]) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE changes SET theirs = ? WHERE id = ?", (json.dumps(change.theirs), change.id)
            )
            connection.executemany(
                "UPDATE writes SET refused = ?, read_back = ?, settled = ? WHERE id = ?",
                ((write.refused, write.read_back, write.settled, write.id) for write in writes),
            )

    def close(self, change: Change, ending: Literal["restored", "kept"]) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE changes SET closed_at = ?, ending = ? WHERE id = ?",
                (self._database.now(), ending, change.id),
            )

    def open_changes(self, loop: str | None = None) -> list[Change]:
        query = f"{_CHANGES} WHERE closed_at IS NULL AND loop = coalesce(?, loop) ORDER BY 1 DESC"
        return [self._change(row) for row in self._database.rows(query, loop)]

    def open_runs(self) -> dict[str, str]:
        """By loop."""
        query = "SELECT loop, run FROM changes JOIN runs ON runs.id = run WHERE closed_at IS NULL"
        return {row["loop"]: row["run"] for row in self._database.rows(query)}

    def last_apply(self, loop: str) -> Change | None:
        """The last one that changed a setting and was kept, even if it has been rolled back."""
        rows = self._database.rows(
            f"{_CHANGES} WHERE ending = 'kept' AND loop = ? AND EXISTS"
            " (SELECT 1 FROM writes WHERE change = changes.id AND tag NOT IN ('sp', 'arm'))"
            " ORDER BY 1 DESC LIMIT 1",
            loop,
        )
        return self._change(rows[0]) if rows else None

    def has_tried_to_apply(self, run: str) -> bool:
        query = "SELECT 1 FROM changes WHERE run = ? AND purpose = 'apply'"
        return bool(self._database.rows(query, run))

    def _change(self, row: sqlite3.Row) -> Change:
        originals = json.loads(row["originals"])
        # A rollback takes over the apply's settings, and not its way through manual.
        query = (
            "SELECT * FROM writes WHERE change = ?"
            " OR (change = ? AND tag NOT IN ('sp', 'bias', 'manual_op', 'mode')) ORDER BY id"
        )
        writes = map(_write, self._database.rows(query, row["id"], row["undoes"]))
        return Change(
            row["run"],
            row["loop"],
            row["location"],
            row["purpose"],
            originals,
            [write for write in writes if write.tag in originals],
            json.loads(row["theirs"]),
            row["undoes"],
            row["id"],
        )


def _write(row: sqlite3.Row) -> Write:
    outcome = bool(row["refused"]), row["read_back"], bool(row["settled"])
    return Write(row["tag"], row["previous"], row["value"], *outcome, row["id"])
