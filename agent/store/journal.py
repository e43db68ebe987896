"""The write-ahead record of what was changed in a controller, from which it can be put back."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from agent.store.database import Database
from agent.store.markers import Markers

Purpose = Literal["test", "apply", "rollback"]
Ending = Literal["restored", "kept", "accepted"]
"""An apply that passed is kept. A loop that an engineer took as it stood is accepted."""

_CHANGES = "SELECT changes.*, loop, location FROM changes JOIN runs ON runs.id = run"
_AWAITS_A_CHECK = "check by hand"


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
    operator_values: dict[str, float] = field(default_factory=dict)
    """What others have set since. It takes the place of the original."""
    undoes: int | None = None
    """A rollback takes over the originals and the writes of this apply."""
    id: int | None = None
    wiring: str | None = None
    """The loop's keys and profile, through which it was written. None before format 5."""
    unclear: dict[str, float] = field(default_factory=dict)
    """Those of `operator_values` that may as well be what the block made of a write of ours."""
    awaits_a_check: bool = False
    """All else is restored, and only a person can settle `unclear`."""


class OpenRun(NamedTuple):
    run: str
    loop: str
    location: str


class Journal:
    def __init__(
        self, database: Database, who: str | None = None, markers: Markers | None = None
    ) -> None:
        """`who` asked for the changes that are opened through it."""
        self._database = database
        self._who = who
        self._markers = markers or Markers(None)

    async def flush(self) -> None:
        await self._database.flush()

    def open(self, change: Change) -> None:
        originals = json.dumps(change.originals)
        with self._database.transaction() as connection:
            cursor = connection.execute(
                "INSERT INTO changes (run, purpose, originals, opened_at, undoes, who, wiring)"
                " VALUES (?, ?, ?, ?, ?, ?, ?)",
                (
                    change.run,
                    change.purpose,
                    originals,
                    self._database.now(),
                    change.undoes,
                    self._who,
                    change.wiring,
                ),
            )
        change.id = cursor.lastrowid
        self._mark(change)

    def record_originals(self, change: Change) -> None:
        """For one that could be known only after the first write."""
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE changes SET originals = ? WHERE id = ?",
                (json.dumps(change.originals), change.id),
            )
        self._mark(change)

    def _mark(self, change: Change) -> None:
        state_dir = self._database.state_dir
        self._markers.put(change.location, change.run, change.loop, state_dir, change.originals)
        for write in change.writes:
            self._markers.add_write(change.location, write.tag, write.value)

    def record_intent(self, change: Change, write: Write) -> None:
        row = write.tag, write.previous, write.value, write.refused, write.settled
        with self._database.transaction() as connection:
            cursor = connection.execute(
                "INSERT INTO writes (change, at, tag, previous, value, refused, settled)"
                " VALUES (?, ?, ?, ?, ?, ?, ?)",
                (change.id, self._database.now(), *row),
            )
        write.id = cursor.lastrowid
        self._markers.add_write(change.location, write.tag, write.value)

    def record_outcomes(self, change: Change, writes: Iterable[Write]) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE changes SET theirs = ?, unclear = ? WHERE id = ?",
                (json.dumps(change.operator_values), json.dumps(change.unclear), change.id),
            )
            connection.executemany(
                "UPDATE writes SET refused = ?, read_back = ?, settled = ? WHERE id = ?",
                ((write.refused, write.read_back, write.settled, write.id) for write in writes),
            )

    def await_a_check(self, change: Change) -> None:
        """Keeps the entry open for its unclear values alone."""
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE changes SET ending = ?, unclear = ? WHERE id = ?",
                (_AWAITS_A_CHECK, json.dumps(change.unclear), change.id),
            )

    def close(self, change: Change, ending: Ending) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE changes SET closed_at = ?, ending = ? WHERE id = ?",
                (self._database.now(), ending, change.id),
            )
        self._markers.remove(change.location, change.run)

    def open_changes(self, loop: str | None = None) -> list[Change]:
        query = f"{_CHANGES} WHERE closed_at IS NULL AND loop = coalesce(?, loop) ORDER BY 1 DESC"
        return [self._change(row) for row in self._database.rows(query, loop)]

    def open_runs(self) -> list[OpenRun]:
        """Lists the open entries without their writes, newest first."""
        query = (
            "SELECT run, loop, location FROM changes JOIN runs ON runs.id = run"
            " WHERE closed_at IS NULL ORDER BY changes.id DESC"
        )
        return [OpenRun(*row) for row in self._database.rows(query)]

    def is_empty(self) -> bool:
        """True if it has never seen a run, as when it was made anew in place of a lost one."""
        return not self._database.rows("SELECT 1 FROM runs LIMIT 1")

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
            row["wiring"],
            json.loads(row["unclear"]),
            row["ending"] == _AWAITS_A_CHECK,
        )


def _write(row: sqlite3.Row) -> Write:
    outcome = bool(row["refused"]), row["read_back"], bool(row["settled"])
    return Write(row["tag"], row["previous"], row["value"], *outcome, row["id"])
