"""Tests the simulator's Modbus server with mbpoll, a client on libmodbus."""

import re
import shutil
import subprocess

import pytest

from agent.site.loader import SiteFile
from tests.cli.processes import site_with_a_plc, tags_of
from tests.needs import needs

pytestmark = needs(shutil.which("mbpoll"), "mbpoll")


def mbpoll(site, register, kind, *, count=1, write=None):
    """-0 counts from 0, and -B takes the high word first."""
    port = SiteFile.load(site.path).site.connections["plc"].port
    command = ["mbpoll", "-1", "-0", "-B", "-o", 5, "-p", port, "-t", kind, "-r", register]
    command += ["-c", count, "127.0.0.1"] if write is None else ["127.0.0.1", write]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=30)
    values = [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.MULTILINE)]
    return done.stderr if done.returncode else values


def test_it_reads_and_writes_what_the_example_site_file_says(tmp_path):
    with site_with_a_plc(tmp_path, "modbus") as site:
        pv, sp, op, *settings = mbpoll(site, 0, "4:float", count=6)
        assert (pv, op) == pytest.approx((50, 50), abs=0.5)
        assert (sp, settings, mbpoll(site, 14, "4")) == (50, [0.375, 3, 0], [1])

        assert mbpoll(site, 8, "4:float", write=12.7) == []
        assert mbpoll(site, 14, "4", write=0) == []
        assert tags_of(site, ["integral", "mode"]) == pytest.approx({"integral": 12.7, "mode": 0})

        assert "Illegal data address" in mbpoll(site, 0, "4:float", write=1.5)
        assert "Illegal data address" in mbpoll(site, 90, "4")
