"""Sends the log to standard error: readable on a terminal, and one JSON object a line otherwise."""

import logging
import sys
from contextlib import suppress

import structlog
from structlog.typing import EventDict, Processor

from agent.cli.wording import for_the_terminal


class _Stderr:
    """Looks up the stream for each line, since a command may put a queue in its place."""

    def msg(self, line: str) -> None:
        with suppress(OSError, ValueError):  # The terminal or pipe may have been closed.
            sys.stderr.write(f"{line}\n")  # In one piece, so that no other thread splits it.
            sys.stderr.flush()

    debug = info = warning = error = critical = msg


def configure_logging(*, verbose: bool = False, quiet: bool = False) -> None:
    level = logging.DEBUG if verbose else logging.CRITICAL if quiet else logging.INFO
    structlog.configure(
        processors=[structlog.processors.add_log_level, _with_remedies_worded, *_renderers()],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _Stderr(),
    )
    # The drivers report what matters; the libraries' own lines would break the format.
    for library in ("asyncua", "pymodbus", "matplotlib"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)


def _with_remedies_worded(_logger: object, _level: str, event: EventDict) -> EventDict:
    return {
        key: for_the_terminal(value) if isinstance(value, str) else value
        for key, value in event.items()
    }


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
