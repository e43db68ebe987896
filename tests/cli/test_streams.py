"""Tests the queue in front of an output device."""

import os
import threading

import pytest
from structlog.testing import capture_logs

from agent.cli.streams import MAX_WRITES_WAITING, Outlet
from tests.cli.processes import posix_only
from tests.cli.terminal import full_pipe


@posix_only
@pytest.mark.parametrize("is_blocking", [True, False])
def test_a_stalled_reader_costs_the_oldest_lines_and_the_loss_is_logged(is_blocking):
    lines = [f"{number}\n" for number in range(MAX_WRITES_WAITING + 500)]
    with full_pipe() as (reader, writer), capture_logs() as logs:
        os.set_blocking(writer.fileno(), is_blocking)
        with os.fdopen(writer.fileno(), "w", closefd=False) as device:
            outlet = Outlet(device)
            outlet.stream.writelines(lines)

            def finish():
                outlet.drain(lambda: False)
                writer.close()

            threading.Thread(target=finish, daemon=True).start()
            read = [f"{line}\n" for line in reader.read().decode().split()]
    assert read[1 - MAX_WRITES_WAITING :] == lines[1 - MAX_WRITES_WAITING :]
    assert sum(log["lines"] for log in logs) == len(lines) - len(read) >= 499
