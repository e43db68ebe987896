"""Waits for the disk in a thread, so that a hung disk holds up neither other loops nor a restore.

SQLite then only appends a commit to its log. Syncing the log here makes it as durable as
`synchronous = FULL` would, and one sync serves all the commits before it.
"""

import asyncio
import os
import sqlite3
from contextlib import closing
from pathlib import Path

from agent.store.checkpoint import checkpoint, log_of


class Flusher:
    """Syncs and checkpoints one database's log, off the event loop."""

    def __init__(self, path: Path) -> None:
        self._commits = 0
        self._path = path
        self._flushed = self._checkpointed = 0
        self._syncing: asyncio.Future[None] | None = None

    def note_commit(self) -> None:
        self._commits += 1

    async def flush(self) -> None:
        """Returns once all commits so far are on disk. Raises OSError."""
        wanted = self._commits
        while self._flushed < wanted:
            if self._syncing is None or self._syncing.done():
                self._syncing = asyncio.ensure_future(self._sync())
                self._syncing.add_done_callback(lambda task: task.cancelled() or task.exception())
            await asyncio.shield(self._syncing)

    async def checkpoint(self) -> None:
        """Empties the log into the file, before a commit would have to."""
        if self._checkpointed < self._commits:
            self._checkpointed = self._commits
            await asyncio.get_running_loop().run_in_executor(None, _checkpoint, self._path)

    async def _sync(self) -> None:
        commits, log = self._commits, log_of(self._path)
        await asyncio.get_running_loop().run_in_executor(None, _sync, log)
        self._flushed = commits


def _sync(log: Path) -> None:
    # Closing it is safe: SQLite's locks are on the other two files.
    with log.open("r+b", buffering=0) as file:
        os.fsync(file.fileno())


def _checkpoint(path: Path) -> None:
    with closing(sqlite3.connect(path)) as connection:
        checkpoint(connection, path)
