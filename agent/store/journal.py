"""Keeps the write-ahead record of what was changed in a controller, so that it can be put back."""

import json
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from agent.store.database import Database
from agent.store.markers import Markers
from agent.store.write_states import Write

Purpose = Literal["test", "apply", "rollback"]
Ending = Literal["restored", "kept", "accepted"]
"""An apply that passed is kept. A loop that an engineer took as it stood is accepted."""

_CHANGES = "SELECT changes.*, loop, location FROM changes JOIN runs ON runs.id = run"
_AWAITS_A_CHECK = "check by hand"


class Change:
    """Holds a test, an apply or a rollback: the tags as they were found, and every write since."""

    def __init__(
        self,
        run: str,
        loop: str,
        location: str,
        purpose: Purpose,
        originals: Mapping[str, float],
        *,
        wiring: str | None = None,
        undoes: int | None = None,
        writes: Iterable[Write] = (),
        operator_values: Mapping[str, float] | None = None,
        unclear: Mapping[str, float] | None = None,
        awaits_a_check: bool = False,
    ) -> None:
        self.run, self.loop, self.location = run, loop, location
        self.purpose: Purpose = purpose
        self.wiring = wiring
        """The loop's keys and profile, through which it was written. None before format 5."""
        self.undoes = undoes
        """A rollback takes over the originals and the writes of this apply."""
        self.awaits_a_check = awaits_a_check
        """All else is restored, and only a person can settle `unclear`."""
        self._originals, self._writes = dict(originals), list(writes)
        self._operator_values, self._unclear = dict(operator_values or {}), dict(unclear or {})
        self._id: int | None = None

    @property
    def id(self) -> int | None:
        """Returns its row in the journal, or None until it is stored."""
        return self._id

    @property
    def originals(self) -> Mapping[str, float]:
        """Returns the values as found. If it may go to manual, `op` is the steady-state output."""
        return self._originals

    @property
    def writes(self) -> Sequence[Write]:
        return self._writes

    @property
    def operator_values(self) -> Mapping[str, float]:
        """Returns what others have set since, which takes the place of the originals."""
        return self._operator_values

    @property
    def unclear(self) -> Mapping[str, float]:
        """Returns the operator values that may as well be what the block made of our writes."""
        return self._unclear

    def note_stored(self, row_id: int | None) -> None:
        self._id = row_id

    def set_original(self, tag: str, value: float) -> None:
        self._originals[tag] = value

    def add_write(self, write: Write) -> None:
        self._writes.append(write)

    def note_operator_value(self, tag: str, value: float) -> None:
        self._operator_values[tag] = value

    def forget_operator_value(self, tag: str) -> None:
        self._operator_values.pop(tag, None)

    def note_unclear(self, tag: str, value: float) -> None:
        self._unclear[tag] = value


class OpenRun(NamedTuple):
    """Names a run whose journal entry is open."""

    run: str
    loop: str
    location: str


class Journal:
    """Stores each change and its writes, and keeps the host's markers in step."""

    def __init__(
        self, database: Database, who: str | None = None, markers: Markers | None = None
    ) -> None:
        """Takes as `who` the user who asks for the changes that are opened through it."""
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
        change.note_stored(cursor.lastrowid)
        self._mark(change)

    def record_originals(self, change: Change) -> None:
        """Stores the originals again, for one that could be known only after the first write."""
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
        write.note_stored(cursor.lastrowid)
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

    def await_a_check(self, change: Change, unclear: Mapping[str, float]) -> None:
        """Keeps the entry open for its unclear values alone."""
        with self._database.transaction() as connection:
            connection.execute(
                "UPDATE changes SET ending = ?, unclear = ? WHERE id = ?",
                (_AWAITS_A_CHECK, json.dumps(unclear), change.id),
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
        """Returns whether it has never seen a run, as when it stands in for a lost one."""
        return not self._database.rows("SELECT 1 FROM runs LIMIT 1")

    def last_apply(self, loop: str) -> Change | None:
        """Returns the last apply that changed a setting and was kept, even if rolled back."""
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
        change = Change(
            row["run"],
            row["loop"],
            row["location"],
            row["purpose"],
            originals,
            wiring=row["wiring"],
            undoes=row["undoes"],
            writes=(write for write in writes if write.tag in originals),
            operator_values=json.loads(row["theirs"]),
            unclear=json.loads(row["unclear"]),
            awaits_a_check=row["ending"] == _AWAITS_A_CHECK,
        )
        change.note_stored(row["id"])
        return change


def _write(row: sqlite3.Row) -> Write:
    return Write.from_journal(
        row["id"],
        row["tag"],
        row["previous"],
        row["value"],
        refused=bool(row["refused"]),
        read_back=row["read_back"],
        settled=bool(row["settled"]),
    )
