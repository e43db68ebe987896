"""Keeps one change's journal entry up to date, for as long as the store works."""

from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from agent.store.database import StoreError
from agent.store.journal import Change, Journal, Write

_log = structlog.get_logger()


class JournalWriter:
    """A store that has failed is not tried again: each try could hold up the restore."""

    def __init__(self, journal: Journal, change: Change) -> None:
        self.failure: StoreError | None = None
        self._journal, self._change = journal, change

    def record_intent(self, write: Write) -> None:
        if not self.failure:
            with self._noting_a_failure():
                self._journal.record_intent(self._change, write)

    def record_afterwards(self, write: Write) -> None:
        if self._change.id is not None:
            self.record_intent(write)

    def record_outcomes(self, writes: list[Write]) -> None:
        if not self.failure and self._change.id is not None:
            with self._noting_a_failure():
                self._journal.record_outcomes(self._change, writes)

    async def flush(self) -> None:
        if not self.failure:
            with self._noting_a_failure():
                await self._journal.flush()

    @contextmanager
    def _noting_a_failure(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self.failure = error
            _log.warning("The journal was not updated", loop=self._change.loop, cause=str(error))
