"""Runs a command as a job on a pseudo-terminal, or behind a pipe that nobody reads."""

import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import psutil

from tests.cli.processes import COMMAND, ROOT

CTRL_Q, CTRL_S, CTRL_Z, CTRL_BACKSLASH = b"\x11", b"\x13", b"\x1a", b"\x1c"

# What a shell does. Without one as its parent, the kernel would never suspend the job.
SHELL = """
import fcntl, os, signal, subprocess, sys, termios
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
place, *command = sys.argv[1:]
for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU):
    signal.signal(number, signal.SIG_DFL)
job = subprocess.Popen(command, process_group=0)
if place == "foreground":
    os.tcsetpgrp(0, job.pid)
else:
    modes = termios.tcgetattr(0)
    modes[3] |= termios.TOSTOP
    termios.tcsetattr(0, termios.TCSANOW, modes)
sys.exit(job.wait())
"""


def until(condition, what, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline_s, f"waited {timeout_s} s for {what}"
        time.sleep(0.05)
    return found


class Terminal:
    def __init__(self, master, shell):
        self._master, self._shell, self._seen = master, shell, bytearray()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        (self.job,) = until(psutil.Process(shell.pid).children, "the job to start")

    def _read(self):
        with suppress(OSError):  # Linux's way to say that the other end is closed.
            while data := os.read(self._master, 65536):
                self._seen += data

    @property
    def text(self):
        return bytes(self._seen).decode(errors="replace")

    def press(self, key):
        os.write(self._master, key)

    def expect(self, text):
        until(lambda: text in self.text, repr(text))

    def exit_status(self):
        status = self._shell.wait(60)
        self._reader.join(5)
        return status


@contextmanager
def on_a_terminal(*args, place="foreground"):
    master, slave = os.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", SHELL, place, *COMMAND, *map(str, args)],
        cwd=ROOT,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "200", "LINES": "50"},
        start_new_session=True,
        **dict.fromkeys(("stdin", "stdout", "stderr"), slave),
    ) as shell:
        os.close(slave)
        try:
            yield Terminal(master, shell)
        finally:
            with suppress(psutil.NoSuchProcess):
                for process in psutil.Process(shell.pid).children(recursive=True):
                    process.kill()
            shell.kill()
            os.close(master)


@contextmanager
def full_pipe():
    """Gives both ends of a pipe that has no room for another byte."""
    read_end, write_end = os.pipe()
    os.set_blocking(write_end, False)
    with suppress(BlockingIOError):
        while True:
            os.write(write_end, b"\n" * 512)
    os.set_blocking(write_end, True)
    with os.fdopen(read_end, "rb") as reader, os.fdopen(write_end, "wb") as writer:
        yield reader, writer


@contextmanager
def started(*args, before=(), **options):
    with subprocess.Popen([*before, *COMMAND, *map(str, args)], cwd=ROOT, **options) as process:
        try:
            yield process
        finally:
            process.kill()
