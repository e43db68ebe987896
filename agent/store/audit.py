"""Records who asked for what, and what came of it. With the journal, this is the audit trail."""

import functools
import getpass
import socket
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import structlog

from agent.store.database import Database, StoreError, timestamp

COMMENT = "comment"
"""The action of an entry whose detail is an engineer's comment on its run."""

_MAX_DETAIL_CHARS = 1000
_REQUESTS = """
    SELECT at, who, via, loop, run, action, outcome, detail, NULL, NULL, NULL, NULL FROM audit
    WHERE at >= ?1 AND (?2 IS NULL OR loop = ?2) ORDER BY at, id
"""
_CHANGES = """
    SELECT changes.id, who, loop, run, purpose FROM changes JOIN runs ON runs.id = run
    WHERE ?1 IS NULL OR loop = ?1
"""
_WRITES = """
    SELECT at, change, tag, previous, value, read_back, refused, settled FROM writes
    WHERE at >= ? ORDER BY at, id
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


class Entry(NamedTuple):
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


_as_entry: Callable[[Iterable[object]], Entry] = functools.partial(tuple.__new__, Entry)
"""Does what `Entry._make` does, in a third of the time."""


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
        start = timestamp(since) if since else ""
        # A change has tens of writes. Joining and merging here, and not in SQL, is twice as fast.
        changes = {row[0]: row[1:] for row in self._database.stream(_CHANGES, loop)}
        writes = self._database.stream(_WRITES, start)
        requests = map(_as_entry, self._database.stream(_REQUESTS, start, loop))
        request = next(requests, None)
        for at, change, tag, previous, value, read_back, refused, settled in writes:
            if change not in changes:
                continue
            while request and request.at <= at:
                yield request
                request = next(requests, None)
            who, of_loop, run, purpose = changes[change]
            if refused:
                outcome = "refused"
            elif read_back is not None:
                outcome = "read-back"
            else:
                outcome = "sent" if settled else "unconfirmed"
            asked = at, who, None, of_loop, run, "write", outcome, purpose
            yield _as_entry(asked + (tag, previous, value, read_back))  # noqa: RUF005
        if request:
            yield request
            yield from requests
