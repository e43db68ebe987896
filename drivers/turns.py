"""Serialises the requests on a connection that many loops share."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from drivers.base import LinkError


class Turns:
    """Lets one request out at a time, and fails those in the queue once two in a row have failed.

    Otherwise the last of a hundred would sit through a hundred time-outs.
    """

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._last_failed = False
        self._outages, self._cause = 0, ""

    @asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        outages_before, cancels_before = self._outages, _cancels()
        async with self._lock:
            if self._outages != outages_before:
                raise LinkError(self._cause)
            try:
                yield
            except LinkError as error:
                self._outages += self._last_failed
                self._last_failed, self._cause = True, str(error)
                raise
            finally:
                # Python 3.11's wait_for, which both libraries use, drops a cancel that comes just
                # as the reply does. The sampler of a test that has ended would then run on.
                if _cancels() > cancels_before:
                    raise asyncio.CancelledError
            self._last_failed = False


def _cancels() -> int:
    """Counts the current task's cancel requests.

    A frame that held its own task would keep a cancelled job alive, in a reference cycle.
    """
    task = asyncio.current_task()
    assert task
    return task.cancelling()
