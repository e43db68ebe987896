"""Tells monitoring what Bumpless itself did to the loops, and stores the alerts after an apply."""

from datetime import UTC, datetime
from typing import NamedTuple

from agent.store.database import Database, timestamp

_CHANGES = (
    "SELECT changes.id, run, loop, purpose, ending, opened_at, closed_at"
    " FROM changes JOIN runs ON runs.id = run"
)


class JobSpan(NamedTuple):
    """Holds when a test, an apply or a rollback had a loop. Times are since 1970."""

    change: int
    run: str
    loop: str
    purpose: str
    ending: str | None
    opened_s: float
    closed_s: float
    """Infinite while the entry is open."""

    @property
    def changed_settings(self) -> bool:
        return self.ending == "kept" or (self.purpose == "rollback" and self.ending == "restored")


class StoredAlert(NamedTuple):
    """Holds an alert of the watch after an apply."""

    kind: str
    at: str
    message: str


class Watched:
    """Reads the journal's entries as spans of time, whichever process made them."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def jobs_since(self, time_s: float) -> list[JobSpan]:
        """Returns the entries that are open, or that were closed at or after a time."""
        moment = timestamp(datetime.fromtimestamp(max(time_s, 0), UTC))
        query = f"{_CHANGES} WHERE closed_at IS NULL UNION ALL {_CHANGES} WHERE closed_at >= ?"
        return self._spans(query, moment)

    def last_changes_of_settings(self) -> dict[str, JobSpan]:
        """Returns each loop's last rollback, or apply that was kept."""
        query = f"{_CHANGES} WHERE purpose != 'test' ORDER BY changes.id"
        return {each.loop: each for each in self._spans(query) if each.changed_settings}

    def alerts_of(self, change: int) -> list[StoredAlert]:
        query = "SELECT kind, at, message FROM alerts WHERE change = ? ORDER BY rowid"
        return [StoredAlert(*row) for row in self._database.rows(query, change)]

    def add_alert(self, change: int, alert: StoredAlert) -> None:
        with self._database.transaction() as connection:
            connection.execute("INSERT OR IGNORE INTO alerts VALUES (?, ?, ?, ?)", (change, *alert))

    def _spans(self, query: str, *parameters: object) -> list[JobSpan]:
        return [
            JobSpan(change, run, loop, purpose, ending, _time_s(opened_at), _time_s(closed_at))
            for change, run, loop, purpose, ending, opened_at, closed_at in self._database.rows(
                query, *parameters
            )
        ]


def _time_s(moment: str | None) -> float:
    return datetime.fromisoformat(moment).timestamp() if moment else float("inf")
