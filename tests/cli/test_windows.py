"""Tests the logic for Windows, with a stand-in for kernel32."""

import asyncio
import threading

import pytest

from agent.cli import process
from agent.cli.windows import Windows

CTRL_C, CLOSE, LOGOFF, SHUTDOWN = 0, 2, 5, 6
STDIN, STDOUT, STDERR = 10, 11, 12
QUICK_EDIT, ESCAPE_CODES = 0x40, 0x4
AWAKE, MAY_SLEEP = 0x8000_0001, 0x8000_0000


class Kernel32:
    def __init__(self):
        self.modes = {STDIN: 0x1F7, STDOUT: 0x3}  # Standard error goes to a file.
        self.execution_state = MAY_SLEEP

    def SetConsoleCtrlHandler(self, handler, add):
        self.handler = add and handler

    def SetThreadExecutionState(self, flags):
        self.execution_state = flags.value

    def GetStdHandle(self, stream):
        return -stream

    def GetConsoleMode(self, handle, mode):
        mode.contents.value = self.modes.get(handle.value, 0)
        return handle.value in self.modes

    def SetConsoleMode(self, handle, mode):
        self.modes[handle.value] = mode


@pytest.fixture
def kernel32(monkeypatch):
    """Guards a stand-in process, which leaves pytest its own streams and signals."""
    kernel32 = Kernel32()
    monkeypatch.setattr(process, "this_windows", lambda: Windows(kernel32))
    monkeypatch.setattr(process, "decouple_output", lambda: None)
    monkeypatch.setattr(process, "_process", process._Process())
    monkeypatch.setattr(process.signal, "signal", lambda *_: None)
    monkeypatch.setattr(process.atexit, "register", lambda end: setattr(kernel32, "at_exit", end))
    process.guard_process(writes_to_plant=True)
    return kernel32


@pytest.mark.parametrize("event", [CLOSE, SHUTDOWN])
async def test_the_console_handler_stops_the_job_and_returns_only_at_the_exit(kernel32, event):
    stop = asyncio.Event()
    handler = threading.Thread(target=kernel32.handler, args=(event,), daemon=True)
    with process.on_stop_signal(stop.set):
        handler.start()
        await asyncio.wait_for(stop.wait(), 10)
    handler.join(0.1)
    assert handler.is_alive()
    kernel32.at_exit()
    handler.join(10)
    assert not handler.is_alive()


async def test_ctrl_c_is_left_to_python_and_a_logoff_stops_nothing(kernel32):
    stop = asyncio.Event()
    with process.on_stop_signal(stop.set):
        assert not kernel32.handler(CTRL_C) and kernel32.handler(LOGOFF)
        await asyncio.sleep(0)
    assert not stop.is_set()


async def test_a_job_that_begins_after_the_console_was_closed_is_stopped(kernel32):
    kernel32.at_exit()  # So that the handler returns.
    kernel32.handler(CLOSE)
    stop = asyncio.Event()
    with process.on_stop_signal(stop.set):
        await asyncio.sleep(0)
    assert stop.is_set()


async def test_during_a_job_the_computer_stays_awake_and_a_click_selects_nothing(kernel32):
    found = {STDIN: 0x1F7, STDOUT: 0x3 | ESCAPE_CODES}
    assert kernel32.modes == found
    with process.on_stop_signal(lambda: None):
        assert kernel32.execution_state == AWAKE
        assert kernel32.modes[STDIN] == found[STDIN] & ~QUICK_EDIT
    assert (kernel32.execution_state, kernel32.modes) == (MAY_SLEEP, found)
