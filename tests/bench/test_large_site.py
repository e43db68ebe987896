"""Runs the benchmark of monitoring on a small site. Its timings are left to the benchmark."""

import json
import subprocess

import pytest

from tests.cli.processes import COMMAND, ROOT, posix_only


@posix_only
@pytest.mark.slow
def test_the_large_plc_is_recorded_and_the_history_measured():
    arguments = ("bench", "monitor", "--loops", "20", "--duration", "10", "--json")
    done = subprocess.run([*COMMAND, *arguments], cwd=ROOT, capture_output=True, timeout=600)
    figures = json.loads(done.stdout)
    assert figures["loops_with_changing_pv_percent"] == 100 and figures["mean_loop_hz"] > 0.8
    assert figures["test_proposals"] == 1 and 100 < figures["kept_at_most_kb_per_loop"] < 600
