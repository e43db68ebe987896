"""Shares the computer among jobs. Samples come first, and all other work takes turns.

In the service, up to nine tests begin and two end in each second. No stop or restore ever waits.
"""

import asyncio
import math
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor
from contextlib import suppress
from enum import Enum

# Samples fall due on its multiples, so that several loops share a wake-up and a request.
_SLOT_S = 0.01
# A sampler that wakes later than this shows that the event loop has more than it can do.
_MAX_LAG_S, _RELIEF_S = 0.004, 0.05
_MAX_YIELD_S = 0.25
_ROWS_AT_A_TIME = 200


class Work(Enum):
    """Names the work that can wait, with the minimum time between two of its kind.

    None divides a round sample time, which spreads the loops over the slots.
    """

    START = 0.111
    END = 0.513
    MOVE = 0.029


class Scheduler:
    """Schedules a job that is alone: it never waits, and its maths runs in a thread."""

    fits: Executor | None = None
    slot_s = 0.0

    def note_lag(self, lag_s: float) -> None:
        """Notes how late a sampler woke, which owes nothing to a slow PLC."""

    async def turn(self, work: Work, max_wait_s: float) -> None:
        """Waits for a turn. Nothing is held afterwards, so a PLC that hangs delays no other."""

    async def in_parts(self, rows: int) -> AsyncIterator[slice]:
        """Yields slices of a long piece of work, so that others can sample in between."""
        yield slice(rows)


class SharedScheduler(Scheduler):
    """Schedules the jobs of the service, which share one event loop."""

    slot_s = _SLOT_S

    def __init__(self, fits: Executor | None) -> None:
        self.fits = fits
        self._is_heavy: Callable[[], bool] = lambda: False
        self._queues = defaultdict[Work, asyncio.Lock](asyncio.Lock)
        self._free_at_s = defaultdict[Work, float](float)
        self._lagged_s = -math.inf

    def give_way_when(self, is_heavy: Callable[[], bool]) -> None:
        """Has work wait for lagging samplers under a heavy load. Else other programs cause it."""
        self._is_heavy = is_heavy

    def note_lag(self, lag_s: float) -> None:
        if lag_s > _MAX_LAG_S:
            self._lagged_s = asyncio.get_running_loop().time()

    async def turn(self, work: Work, max_wait_s: float) -> None:
        clock = asyncio.get_running_loop().time
        with suppress(TimeoutError):
            async with asyncio.timeout(max_wait_s), self._queues[work]:
                give_up_s = max(self._free_at_s[work], clock()) + _MAX_YIELD_S
                await asyncio.sleep(self._free_at_s[work] - clock())
                while clock() < min(self._lagged_s + _RELIEF_S, give_up_s) and self._is_heavy():  # noqa: ASYNC110
                    await asyncio.sleep(_SLOT_S)
                self._free_at_s[work] = clock() + work.value

    async def in_parts(self, rows: int) -> AsyncIterator[slice]:
        for first in range(0, rows, _ROWS_AT_A_TIME):
            yield slice(first, first + _ROWS_AT_A_TIME)
            await asyncio.sleep(_SLOT_S)
