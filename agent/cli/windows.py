"""Gives Windows what it needs in place of signals: a console handler, and no idle sleep."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_CTRL_CLOSE_EVENT, _CTRL_LOGOFF_EVENT, _CTRL_SHUTDOWN_EVENT = 2, 5, 6
_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x8000_0000, 0x1
_STD_INPUT, _STD_OUTPUT, _STD_ERROR = -10, -11, -12
_ENABLE_QUICK_EDIT_MODE, _ENABLE_EXTENDED_FLAGS = 0x40, 0x80
_ENABLE_VIRTUAL_TERMINAL_PROCESSING = 0x4

if sys.platform == "win32":
    _HandlerRoutine = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint32)
else:
    _HandlerRoutine = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint32)


class Windows:
    """Makes the calls to kernel32. One that fails, as without a console, changes nothing."""

    def __init__(self, kernel32: Any) -> None:
        self._kernel32 = kernel32
        self._handler: object = None

    def on_console_close(self, stop_and_wait: Callable[[], None]) -> None:
        """Has Windows call `stop_and_wait`, in a new thread, when the console is closed.

        Windows ends the process as soon as the handler returns, or after about 5 s.
        """

        def handle(event: int) -> bool:
            if event in (_CTRL_CLOSE_EVENT, _CTRL_SHUTDOWN_EVENT):
                stop_and_wait()
                return True
            # Only a service hears of a logoff, which is someone else's. Ctrl-C becomes a signal.
            return event == _CTRL_LOGOFF_EVENT

        self._handler = _HandlerRoutine(handle)  # Windows keeps no reference.
        self._kernel32.SetConsoleCtrlHandler(self._handler, True)

    def accept_escape_codes(self) -> None:
        """Lets colours pass through the output queue, in place of console calls that can block."""
        for stream in (_STD_OUTPUT, _STD_ERROR):
            self._change_mode(stream, lambda mode: mode | _ENABLE_VIRTUAL_TERMINAL_PROCESSING)

    @contextmanager
    def undisturbed(self) -> Iterator[None]:
        """Keeps the computer from idle sleep, and a click in the console from freezing it."""
        self._kernel32.SetThreadExecutionState(
            ctypes.c_uint32(_ES_CONTINUOUS | _ES_SYSTEM_REQUIRED)
        )
        found = self._change_mode(
            _STD_INPUT, lambda mode: (mode | _ENABLE_EXTENDED_FLAGS) & ~_ENABLE_QUICK_EDIT_MODE
        )
        try:
            yield
        finally:
            self._change_mode(_STD_INPUT, lambda _: found | _ENABLE_EXTENDED_FLAGS)
            self._kernel32.SetThreadExecutionState(ctypes.c_uint32(_ES_CONTINUOUS))

    def _change_mode(self, stream: int, changed: Callable[[int], int]) -> int:
        """Returns the console mode that the standard stream had before."""
        handle, mode = ctypes.c_void_p(self._kernel32.GetStdHandle(stream)), ctypes.c_uint32()
        if self._kernel32.GetConsoleMode(handle, ctypes.pointer(mode)):
            self._kernel32.SetConsoleMode(handle, changed(mode.value))
        return mode.value


def this_windows() -> Windows | None:
    """Returns the calls of this Windows, or None on any other system."""
    if sys.platform == "win32":
        kernel32 = ctypes.WinDLL("kernel32")
        kernel32.GetStdHandle.restype = ctypes.c_void_p
        return Windows(kernel32)
    return None
