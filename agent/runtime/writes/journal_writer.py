"""Keeps one change's journal entry up to date, for as long as the store works."""

from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from agent.store.database import StoreError
from agent.store.journal import Change, Journal
from agent.store.write_states import Write

_log = structlog.get_logger()


class JournalWriter:
    """Writes to the journal until it first fails, since each retry could hold up a restore."""

    def __init__(self, journal: Journal, change: Change) -> None:
        self._failure: StoreError | None = None
        self._journal, self._change = journal, change

    def check(self) -> None:
        """Raises the store's failure, if it has had one."""
        if self._failure:
            raise self._failure

    def record_intent(self, write: Write) -> None:
        if not self._failure:
            with self._noting_a_failure():
                self._journal.record_intent(self._change, write)

    def record_afterwards(self, write: Write) -> None:
        if self._change.id is not None:
            self.record_intent(write)

    def record_outcomes(self, writes: list[Write]) -> None:
        if not self._failure and self._change.id is not None:
            with self._noting_a_failure():
                self._journal.record_outcomes(self._change, writes)

    async def flush(self) -> None:
        if not self._failure:
            with self._noting_a_failure():
                await self._journal.flush()

    @contextmanager
    def _noting_a_failure(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._failure = error
            _log.warning("The journal was not updated", loop=self._change.loop, cause=str(error))
