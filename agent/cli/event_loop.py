"""Provides a fast event loop, for processes that handle a thousand requests a second."""

import asyncio
import sys
import time
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

if sys.platform == "win32":
    _new_loop = asyncio.new_event_loop
else:
    import uvloop

    class _PreciseUvloop(uvloop.Loop):
        def time(self) -> float:
            """Returns the true time. uvloop's own stands still while callbacks run."""
            return time.monotonic()

    _new_loop = _PreciseUvloop


def run_at_speed(main: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        return runner.run(main)
