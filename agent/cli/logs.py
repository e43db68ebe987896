"""Logs go to standard error: readable on a terminal, and one JSON object a line otherwise."""

import logging
import os
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog
from structlog.typing import Processor

_MOST_LINES_WAITING = 10_000


class _Stderr:
    """Looks up the stream for each line, so that a live display can keep its place below it."""

    backlog: queue.Queue[str | None] | None = None

    def msg(self, line: str) -> None:
        if self.backlog is None:
            _print(line)
            return
        with suppress(queue.Full):
            self.backlog.put_nowait(line)

    debug = info = warning = error = critical = msg


def _print(line: str) -> None:
    # A closed terminal or pipe must not raise in the middle of a restore.
    with suppress(OSError, ValueError):
        print(line, file=sys.stderr, flush=True)


@contextmanager
def logging_in_the_background() -> Iterator[None]:
    """A reader of the log that stalls then costs lines, and not the supervision of every loop."""
    backlog = _Stderr.backlog = queue.Queue(_MOST_LINES_WAITING)

    def drain() -> None:
        # Unbuffered, since a thread that is stuck with the stream's lock would block the exit.
        for line in iter(backlog.get, None):
            with suppress(OSError, ValueError):
                os.write(sys.stderr.fileno(), f"{line}\n".encode(sys.stderr.encoding, "replace"))

    thread = threading.Thread(target=drain, daemon=True)
    thread.start()
    try:
        yield
    finally:
        _Stderr.backlog = None
        with suppress(queue.Full):
            backlog.put_nowait(None)
        thread.join(2.0)


def configure_logging(*, verbose: bool = False, quiet: bool = False) -> None:
    level = logging.DEBUG if verbose else logging.CRITICAL if quiet else logging.INFO
    structlog.configure(
        processors=[structlog.processors.add_log_level, *_renderers()],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _Stderr(),
    )
    # The drivers report what matters; the libraries' own lines would break the format.
    for library in ("asyncua", "pymodbus", "matplotlib"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)


def _renderers() -> list[Processor]:
    if sys.stderr.isatty():
        return [
            structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(colors=False, pad_level=False),
        ]
    return [
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.format_exc_info,
        structlog.processors.JSONRenderer(),
    ]
