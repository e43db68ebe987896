"""Tests that a command samples, restores and writes its files, whatever becomes of its output."""

import json
import os
import subprocess

import pytest

from tests.cli.processes import (
    FOUND,
    bumpless,
    in_mid_step,
    posix_only,
    site_with_a_plc,
    tags_of,
)
from tests.cli.terminal import CTRL_Q, CTRL_S, full_pipe, on_a_terminal, started, until

pytestmark = [pytest.mark.slow, posix_only]

# Only a test that is still sampling can notice it, and put the other tags back.
TAKEOVER = (
    '{ kind = "takeover", tag = "sp", value = 41, from_tag = "integral", after_write = 1, '
    "at_s = 1.5 }"
)
TAKEN_OVER = FOUND | {"sp": 41}


def test_ctrl_s_holds_up_neither_the_restore_nor_the_files_and_ctrl_q_shows_all(tmp_path):
    report, csv = tmp_path / "report.html", tmp_path / "samples.csv"
    with (
        site_with_a_plc(tmp_path, "modbus", TAKEOVER) as site,
        on_a_terminal("tune", site.path, "TIC101", "--report", report, "--csv", csv) as terminal,
    ):
        terminal.expect("Switching to P-only")
        terminal.press(CTRL_S)
        until(lambda: report.exists() and csv.exists(), "the files")
        assert tags_of(site) == TAKEN_OVER and "Report: " not in terminal.text
        terminal.press(CTRL_Q)
        assert terminal.exit_status() == 1
    live, _, after = terminal.text.rpartition("\x1b[?25h")  # The cursor is shown again.
    assert "Ctrl-C stops and restores" in live
    assert "restored" in after and f"Samples: {csv}" in after


def test_sigterm_on_a_stalled_terminal_restores_and_ends(tmp_path):
    with (
        site_with_a_plc(tmp_path, "modbus") as site,
        on_a_terminal("--verbose", "tune", site.path, "TIC101") as terminal,
    ):
        terminal.expect("Switching to P-only")
        terminal.press(CTRL_S)
        until(lambda: tags_of(site)["sp"] != 50, "the step")
        terminal.job.terminate()
        assert terminal.exit_status() == 1 and tags_of(site) == FOUND


def test_a_background_job_is_not_suspended_for_its_output(tmp_path):
    with (
        site_with_a_plc(tmp_path, "modbus", TAKEOVER) as site,
        on_a_terminal("tune", site.path, "TIC101", "--json", place="background") as terminal,
    ):
        assert terminal.exit_status() == 1 and tags_of(site) == TAKEN_OVER
    assert '"reason": "takeover"' in terminal.text


def test_tune_apply_and_rollback_behind_a_full_pipe(tmp_path):
    with site_with_a_plc(tmp_path, "modbus") as site, full_pipe() as (_, stalled):

        def result_of(*args):
            streams = {"stdout": subprocess.PIPE, "stderr": stalled}
            with started("--verbose", *args, "--json", **streams) as process:
                os.set_blocking(process.stdout.fileno(), False)
                line = until(process.stdout.readline, "the result", timeout_s=90)
                process.terminate()
                assert process.wait(30) == 0, line
            return json.loads(line)

        proposal = result_of("tune", site.path, "TIC101")
        assert result_of("apply", site.path, proposal["run"])["outcome"] == "applied"
        assert tags_of(site) == pytest.approx(FOUND | proposal["native"])
        assert result_of("rollback", site.path, "TIC101")["outcome"] == "rolled-back"
        assert tags_of(site) == FOUND


def test_recover_behind_a_full_pipe(tmp_path):
    with site_with_a_plc(tmp_path, "modbus", agent="late_write_s = 1") as site:
        with in_mid_step(site) as tune:
            tune.kill()
        assert tags_of(site) != FOUND
        with (
            full_pipe() as (_, stalled),
            started("--verbose", "recover", site.path, stdout=stalled, stderr=stalled) as recover,
        ):
            until(lambda: tags_of(site) == FOUND, "the restore")
            recover.terminate()
            assert recover.wait(30) == 0


@pytest.mark.parametrize("how", ["broken pipe", "closed"])
def test_output_that_is_gone_loses_neither_the_files_nor_the_exit_status(tmp_path, how):
    report, csv = tmp_path / "report.html", tmp_path / "samples.csv"
    before = ("sh", "-c", 'exec "$@" >&- 2>&-', "sh") if how == "closed" else ()
    with site_with_a_plc(tmp_path, "modbus", agent="restore_timeout_s = 1") as site:
        command = "tune", site.path, "TIC101", "--report", report, "--csv", csv
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with started(*command, before=before, **pipes) as tune:
            tune.stdout.close()
            until(lambda: tags_of(site)["sp"] != 50, "the step")
            site.plc.kill()
            assert tune.wait(60) == 3
    assert "TIC101" in report.read_text(encoding="utf-8") and csv.stat().st_size


def test_help_and_usage_errors_pass_through_the_queue():
    helped, refused = bumpless("tune", "--help"), bumpless("tune", "--no-such-flag")
    assert helped.returncode == 0 and "--allow-high-ms" in helped.stdout
    assert refused.returncode == 2 and "--no-such-flag" in refused.stderr
