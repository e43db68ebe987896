"""Stops a command's process in order: a signal only asks, the restore follows, then the exit."""

import asyncio
import atexit
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from agent.cli.streams import decouple_output, drain_output
from agent.cli.windows import this_windows

# How long a process that was asked to stop still waits for a stalled reader of its output.
OUTPUT_GRACE_S = 2.0

# SIGHUP is a dropped remote session; SIGBREAK is Windows' Ctrl-Break.
_REQUESTS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_UNCATCHABLE = ("SIGKILL", "SIGSTOP")
_HARMLESS = ("SIGCHLD", "SIGCONT", "SIGURG", "SIGWINCH", "SIGINFO")
# After a handler, the faulting instruction would run again, for ever.
_CRASHES = ("SIGSEGV", "SIGBUS", "SIGFPE", "SIGILL", "SIGTRAP")


class _Process:
    def __init__(self) -> None:
        self._writes_to_plant = False
        self._is_asked_to_stop = False
        self._listeners: list[Callable[[], object]] = []
        self._caught: set[int] = set()
        self._finished = threading.Event()
        self._windows = this_windows()

    def guard(self, *, writes_to_plant: bool) -> None:
        self._writes_to_plant = writes_to_plant
        decouple_output()
        atexit.register(self._finish)
        if self._windows:
            self._windows.accept_escape_codes()
            self._windows.on_console_close(self._stop_and_wait)

    @contextmanager
    def listening(self, listener: Callable[[], object]) -> Iterator[None]:
        with ExitStack() as stack:
            self._listeners.append(listener)
            stack.callback(self._listeners.remove, listener)
            if self._writes_to_plant:
                self._catch_until_the_exit()
                if self._windows:
                    stack.enter_context(self._windows.undisturbed())
                if self._is_asked_to_stop:
                    listener()
            else:
                stack.enter_context(self._catching_requests())
            yield

    def _catch_until_the_exit(self) -> None:
        """Catches every signal that would end or suspend the process.

        One that comes after the job must cost neither its files nor its exit status.
        """
        others = signal.valid_signals() - _named(*_UNCATCHABLE, *_HARMLESS, *_CRASHES)
        self._caught |= _requests() | {n for n in others if signal.getsignal(n) == signal.SIG_DFL}
        for number in self._caught:
            signal.signal(number, self._ask_to_stop)

    @contextmanager
    def _catching_requests(self) -> Iterator[None]:
        """Catches only requests to stop. A simulation has no plant, so Ctrl-Z may suspend it."""
        earlier = {number: signal.signal(number, self._ask_to_stop) for number in _requests()}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_IGN if self._is_asked_to_stop else handler)

    def _ask_to_stop(self, *_: object) -> None:
        self._is_asked_to_stop = True
        for listener in tuple(self._listeners):
            # From another thread, its event loop may just have closed.
            with suppress(RuntimeError):
                listener()

    def _stop_and_wait(self) -> None:
        self._ask_to_stop()
        self._finished.wait()

    def _finish(self) -> None:
        """Waits for paused output as any program would, but not for long once asked to stop."""
        deadline_s = time.monotonic() + OUTPUT_GRACE_S
        drain_output(lambda: self._is_asked_to_stop and time.monotonic() > deadline_s)
        for number in self._caught:  # Python is about to give them their default actions back.
            signal.signal(number, signal.SIG_IGN)
        self._finished.set()


_process = _Process()


def guard_process(*, writes_to_plant: bool) -> None:
    """Keeps all output from blocking or failing, from here to the exit.

    With `writes_to_plant`, `on_stop_signal` also takes in every signal that can be caught.
    """
    _process.guard(writes_to_plant=writes_to_plant)


@contextmanager
def on_stop_signal(stop: Callable[[], None]) -> Iterator[None]:
    """Calls `stop` on the event loop at each signal, which thus cannot cut a restore short."""
    loop = asyncio.get_running_loop()
    with _process.listening(lambda: loop.call_soon_threadsafe(stop)):
        yield


def _requests() -> set[int]:
    # Under nohup, the user wants the run to outlive the terminal.
    under_nohup = {n for n in _named("SIGHUP") if signal.getsignal(n) == signal.SIG_IGN}
    return _named(*_REQUESTS) - under_nohup


def _named(*names: str) -> set[int]:
    """Returns the numbers of those of the signals that this system has."""
    return {getattr(signal, name) for name in names if hasattr(signal, name)}
