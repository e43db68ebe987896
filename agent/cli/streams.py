"""Keeps standard output and error from ever making their writer wait, or raising.

A write to a terminal or a pipe can block for as long as its reader likes, and on the event loop
that would stop sampling in mid-test. So `sys.stdout` and `sys.stderr` only add to a queue, which
covers the log, rich, `warnings` and asyncio alike. One thread for each device empties the queue.
It alone touches the device and the live display, so it holds no lock that another thread needs.

A queue keeps the newest 10,000 lines for a stalled reader, and logs how many it dropped. At the
exit the process waits for the reader, but only 2 s after a signal.
"""

import io
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import IO, TextIO, cast

import structlog
from rich.console import Console, RenderableType
from rich.live import Live
from rich.segment import Segment, Segments

MAX_WRITES_WAITING = 10_000
_REFRESH_S = 0.25
_POLL_S = 0.05

_log = structlog.get_logger()


class _Stream(io.TextIOBase):
    """Passes text to a function. It has no `fileno`, so that no library can write around it."""

    encoding = "utf-8"

    def __init__(self, send: Callable[[str], None], encoding: str, is_terminal: bool) -> None:
        self._send, self.encoding, self._is_terminal = send, encoding, is_terminal

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # Typer tells a text stream from a binary one by this.
            raise TypeError(f"write() takes str, not {type(text).__name__}")
        self._send(text)
        return len(text)

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._is_terminal


class Outlet:
    """Queues the text for one terminal, pipe or file, and writes it from a thread of its own."""

    def __init__(self, device: TextIO) -> None:
        # Below Python's buffer, whose lock a stuck thread would still hold at the exit.
        self._raw: io.RawIOBase = getattr(device.buffer, "raw", cast(io.RawIOBase, device.buffer))
        self.stream = _Stream(self._put, device.encoding, device.isatty())
        self._queue: SimpleQueue[str] = SimpleQueue()
        self._dropped = 0
        self._has_failed = self._is_ending = False
        self._view: Callable[[], RenderableType] | None = None
        self._live: Live | None = None
        self._thread = threading.Thread(target=self._pump, name="output", daemon=True)
        self._thread.start()

    @contextmanager
    def showing(self, view: Callable[[], RenderableType]) -> Iterator[None]:
        """Keeps a live display below the text."""
        self._view = view
        try:
            yield
        finally:
            self._view = None

    def drain(self, must_give_up: Callable[[], bool]) -> None:
        """Waits until all that is queued has been written, and ends the thread."""
        self._view, self._is_ending = None, True
        self._queue.put("")
        while self._thread.is_alive() and not must_give_up():
            self._thread.join(_POLL_S)

    def _put(self, text: str) -> None:
        # The oldest goes, since the newest has the result.
        if self._queue.qsize() >= MAX_WRITES_WAITING:
            with suppress(Empty):
                self._queue.get_nowait()
                self._dropped += 1
        self._queue.put(text)

    def _pump(self) -> None:
        if sys.platform != "win32":
            # Under `stty tostop`, a background job's write then goes through and raises no signal.
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTOU})
        while not (self._is_ending and self._queue.empty()):
            text = self._next()
            if self._live:  # Each print draws the display anew, so a backlog goes out in one.
                text += "".join(self._next() for _ in range(self._queue.qsize()))
            try:
                self._show(text)
            except Exception as error:  # A fault in the display must not cost the result.
                self._view = self._live = None
                self._write(text)
                _log.error("The live display failed", exc_info=error)
            if self._dropped and self._queue.empty():
                lines, self._dropped = self._dropped, 0
                _log.warning("Output was dropped while nothing read it", lines=lines)
        self._show("")

    def _next(self) -> str:
        """Returns the next text, or an empty one when the display is due."""
        try:
            return self._queue.get(timeout=_REFRESH_S)
        except Empty:
            return ""

    def _show(self, text: str) -> None:
        view = self._view
        if view is None:
            if self._live:
                self._live.stop()
                self._live = None
            self._write(text)
            return
        if self._live is None:
            self._live = self._new_display()
        self._live.update(view(), refresh=not text)
        if text:
            self._live.console.print(Segments([Segment(text)]), crop=False)

    def _new_display(self) -> Live:
        direct = _Stream(self._write, self.stream.encoding, self.stream.isatty())
        live = Live(
            console=Console(file=cast(IO[str], direct)),
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
            transient=True,
        )
        live.start()
        return live

    def _write(self, text: str) -> None:
        data = text.replace("\n", os.linesep).encode(self.stream.encoding, "backslashreplace")
        try:
            while data:
                if written := self._raw.write(data):
                    data = data[written:]
                else:  # Another program has made the device non-blocking, and it is full.
                    time.sleep(_POLL_S)
        except OSError as error:
            if not self._has_failed:
                self._has_failed = True
                _log.warning("Output is being lost", cause=error.strerror)


_outlets: list[Outlet] = []
"""Those of standard output and standard error, in that order. They may be one and the same."""


def decouple_output() -> None:
    """Puts queues in place of `sys.stdout` and `sys.stderr`, for the rest of the process."""
    _fill_closed_descriptors()
    stdout, stderr = (
        stream or open(descriptor, "w", closefd=False)  # noqa: SIM115
        for descriptor, stream in ((1, sys.stdout), (2, sys.stderr))
    )
    # One device gets one queue, which keeps the order. Two must not wait for each other.
    first = Outlet(stdout)
    _outlets[:] = first, first if _are_one_device(stdout, stderr) else Outlet(stderr)
    sys.stdout, sys.stderr = (cast(TextIO, outlet.stream) for outlet in _outlets)


@contextmanager
def live_display(view: Callable[[], RenderableType]) -> Iterator[None]:
    """Shows `view` below the log, if standard error is a decoupled terminal."""
    if not (_outlets and sys.stderr.isatty()):
        yield
        return
    with _outlets[-1].showing(view):
        yield


def drain_output(must_give_up: Callable[[], bool]) -> None:
    """Waits until all output is written, or until `must_give_up`. Later output is lost."""
    for outlet in _outlets:
        outlet.drain(must_give_up)


def _fill_closed_descriptors() -> None:
    """Opens descriptors 0 to 2, so that no PLC's socket gets a C library's error messages."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


def _are_one_device(one: TextIO, other: TextIO) -> bool:
    if sys.platform == "win32":  # There, any two pipes have the same file number.
        return one.isatty() and other.isatty()
    return os.path.sameopenfile(one.fileno(), other.fileno())
