"""Tests that a command restores the loop before any signal ends or suspends it."""

import asyncio
import os
import signal
import subprocess

import psutil
import pytest

from tests.cli.processes import (
    FOUND,
    in_mid_step,
    posix_only,
    site_with_a_plc,
    status_and_result,
    tags_of,
)
from tests.cli.terminal import CTRL_BACKSLASH, CTRL_S, CTRL_Z, on_a_terminal, started, until
from tests.server.stand import panel, site_to_serve

pytestmark = [pytest.mark.slow, posix_only]


def all_but_crashes():
    names = "SIGKILL SIGSTOP SIGSEGV SIGBUS SIGFPE SIGILL SIGTRAP"
    left_out = {signal.Signals[name] for name in names.split()}
    # SIGCONT would hide a suspension.
    return sorted(signal.valid_signals() - left_out - {signal.SIGCONT})


@pytest.mark.parametrize("key", [CTRL_Z, CTRL_BACKSLASH], ids=["ctrl-z", "ctrl-backslash"])
def test_a_key_restores_and_ends_the_test(tmp_path, key):
    with (
        site_with_a_plc(tmp_path, "modbus") as site,
        on_a_terminal("tune", site.path, "TIC101", "--json") as terminal,
    ):
        terminal.expect("Moving to")
        terminal.press(key)
        assert terminal.exit_status() == 1 and tags_of(site) == FOUND
    assert '"reason": "interrupted"' in terminal.text


def test_no_signal_ends_or_suspends_a_test_before_its_restore(tmp_path):
    with site_with_a_plc(tmp_path, "modbus") as site, in_mid_step(site) as tune:
        for number in all_but_crashes():
            tune.send_signal(number)
        status, result = status_and_result(tune)
        assert (status, result["reason"], tags_of(site)) == (1, "interrupted", FOUND)


def test_under_nohup_a_hangup_is_ignored_and_another_signal_restores(tmp_path):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with (
        site_with_a_plc(tmp_path, "modbus") as site,
        started("tune", site.path, "TIC101", "--json", before=["nohup"], **pipes) as tune,
    ):
        assert any("Switching to P-only" in line for line in tune.stderr)
        tune.send_signal(signal.SIGHUP)
        assert any("Moving to" in line for line in tune.stderr)
        tune.send_signal(signal.SIGUSR1)
        status, result = status_and_result(tune)
        assert (status, result["reason"], tags_of(site)) == (1, "interrupted", FOUND)


def test_ctrl_z_ends_the_demo_with_its_report(tmp_path):
    with on_a_terminal("demo", "--protocol", "modbus", "--report", tmp_path / "a.html") as terminal:
        terminal.expect("A load step under the old settings")
        terminal.press(CTRL_Z)
        assert terminal.exit_status() == 1 and (tmp_path / "a.html").exists()


def test_signals_to_the_group_of_a_service_on_a_stalled_terminal(tmp_path):
    async def start_a_test():
        async with panel(site) as hmi:
            await hmi.call("Start", "overshoot")
            await hmi.until("Phase", lambda phase: phase.startswith("Step 1"))

    with (
        site_to_serve(tmp_path, "modbus", insecure=True) as site,
        on_a_terminal("--verbose", "serve", site.path) as terminal,
    ):
        terminal.expect("Serving")
        terminal.press(CTRL_S)
        asyncio.run(start_a_test())
        helpers = terminal.job.children()
        assert helpers and tags_of(site) != FOUND
        for number in all_but_crashes():
            os.killpg(terminal.job.pid, number)
        assert terminal.exit_status() == 0 and tags_of(site) == FOUND
        until(lambda: not any(map(is_alive, helpers)), "the workers to end")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
