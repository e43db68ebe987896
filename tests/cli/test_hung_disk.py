"""Tests that a disk which hangs in mid-test holds up the result, but not the restore."""

import subprocess
import sys

import pytest

from tests.cli.processes import FOUND, ROOT, site_with_a_plc, status_and_result, tags_of
from tests.cli.terminal import until

# Every sync hangs for as long as the file named first exists.
ON_A_DISK_THAT_HANGS = """
import os, sys, time
from agent.cli.app import main

def fsync(descriptor, flag=sys.argv.pop(1), sync=os.fsync):
    while os.path.exists(flag):
        time.sleep(0.05)
    sync(descriptor)

os.fsync = fsync
main()
"""


@pytest.mark.slow
def test_tune_restores_while_the_disk_hangs(tmp_path):
    hangs = tmp_path / "hangs"
    with site_with_a_plc(tmp_path, "modbus") as site:
        command = [sys.executable, "-c", ON_A_DISK_THAT_HANGS, hangs, "tune", site.path, "TIC101"]
        with subprocess.Popen([*command, "--json"], cwd=ROOT, stdout=subprocess.PIPE) as tune:
            try:
                until(lambda: tags_of(site)["integral"] == 0, "P-only")
                hangs.touch()
                until(lambda: tags_of(site) == FOUND, "the restore")
                hangs.unlink()
                status, result = status_and_result(tune)
            finally:
                tune.kill()
    assert (status, result["outcome"], result["reason"]) == (1, "aborted", "store-failed")
    assert "the disk hangs" in result["message"]
