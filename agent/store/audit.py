"""Records who asked for what, and what came of it. With the journal, this is the audit trail."""

import getpass
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import structlog

from agent.store.database import Database, StoreError, timestamp

COMMENT = "comment"
"""The action of an entry whose detail is an engineer's comment on its run."""

_MAX_DETAIL_CHARS = 1000
_ENTRIES = """
    SELECT at, who, via, loop, run, action, outcome, detail, tag, previous, value, read_back FROM (
        SELECT *, NULL AS tag, NULL AS previous, NULL AS value, NULL AS read_back, 0 AS is_write
        FROM audit
        UNION ALL
        SELECT writes.id, at, who, NULL, loop, run, 'write',
            CASE WHEN refused THEN 'refused' WHEN read_back IS NOT NULL THEN 'read-back'
                WHEN settled THEN 'sent' ELSE 'unconfirmed' END,
            purpose, tag, previous, value, read_back, 1
        FROM writes JOIN changes ON changes.id = change JOIN runs ON runs.id = run
    ) WHERE at >= ?1 AND (?2 IS NULL OR loop = ?2) ORDER BY at, is_write, id
"""

_log = structlog.get_logger()


@dataclass(frozen=True)
class Actor:
    """Names who asks for something, and through which front end."""

    who: str
    via: str

    @classmethod
    def at_the_command_line(cls) -> "Actor":
        try:
            user = getpass.getuser()
        except (KeyError, OSError, ImportError):  # A container may run under a nameless id.
            user = "unknown"
        return cls(f"{user}@{socket.gethostname()}", "command line")


BUMPLESS = Actor("bumpless", "service")


@dataclass(frozen=True)
class Entry:
    """Holds one line of the audit trail: a request, its outcome, or a write."""

    at: str
    who: str | None
    via: str | None
    loop: str | None
    run: str | None
    action: str
    outcome: str
    detail: str
    tag: str | None
    previous: float | None
    value: float | None
    read_back: float | None


class Audit:
    """Writes and reads the audit trail."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def record(
        self,
        actor: Actor,
        action: str,
        outcome: str,
        detail: str = "",
        *,
        loop: str | None = None,
        run: str | None = None,
    ) -> None:
        """Adds an entry, or else logs it: a full disk must not block an abort or a restore."""
        try:
            self._insert(actor, loop, run, action, outcome, detail[:_MAX_DETAIL_CHARS])
        except StoreError as error:
            told = {"who": actor.who, "action": action, "outcome": outcome, "cause": str(error)}
            _log.warning("The audit trail was not updated", loop=loop, **told)

    def add_comment(self, actor: Actor, run: str, text: str) -> bool:
        """Adds a comment, or returns False if the run is unknown. Raises StoreError."""
        # A run that was refused before it began is in the audit trail alone.
        query = (
            "SELECT loop FROM runs WHERE id = ?1 UNION ALL SELECT loop FROM audit WHERE run = ?1"
        )
        if not (known := self._database.rows(f"{query} LIMIT 1", run)):
            return False
        self._insert(actor, known[0]["loop"], run, COMMENT, "added", text)
        return True

    def _insert(self, actor: Actor, *entry: str | None) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "INSERT INTO audit (at, who, via, loop, run, action, outcome, detail)"
                " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (self._database.now(), actor.who, actor.via, *entry),
            )

    def entries(self, loop: str | None = None, since: datetime | None = None) -> Iterator[Entry]:
        """Yields the entries, oldest first."""
        rows = self._database.stream(_ENTRIES, timestamp(since) if since else "", loop)
        return (Entry(*row) for row in rows)
