"""Runs the real commands as processes, and a simulated PLC in another."""

import asyncio
import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from agent.lti.model import Model
from agent.runtime.connections import link_of
from agent.site.loader import SiteFile

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "agent.cli"]
MODEL = Model((2.0,), (0.12, 1.3, 1.0), 0.25)
PLANT = f"""
plant = {{ num = {list(MODEL.num)}, den = {list(MODEL.den)}, delay_s = {MODEL.delay_s} }}
controller = {{ scan_s = 0.025, kc = 0.375, ti_s = 3.0, watchdog_s = 5.0 }}
limits = {{ pv = [35, 65], op = [0, 100], max_step = 5, max_duration_s = 60 }}
sensor = {{ noise = 0.05 }}
"""
FOUND = {"sp": 50, "gain": 0.375, "integral": 3, "derivative": 0, "mode": 1}
posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
both_protocols = pytest.mark.parametrize("protocol", ["opcua", "modbus"])


def bumpless(*args, **options):
    options |= {"capture_output": True, "text": True, "encoding": "utf-8", "errors": "replace"}
    return subprocess.run([*COMMAND, *map(str, args)], timeout=120, cwd=ROOT, **options)


@contextmanager
def running(*args):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *map(str, args)], cwd=ROOT, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def site_with_a_plc(folder, protocol, faults="", agent="", watchdog=False, weight=False):
    (folder / "plant.toml").write_text(f"{PLANT}faults = [{faults}]\n")
    with running("plc", folder / "plant.toml", "--opcua-port", 0, "--modbus-port", 0) as plc:
        opcua_port, modbus_port = (re.search(r"1:(\d+)", plc.stdout.readline())[1] for _ in "12")
        text = (ROOT / "config" / f"site-{protocol}.toml").read_text()
        text = text.replace("4840", opcua_port, 1).replace("= 5020", f"= {modbus_port}")
        text = text.replace("= 0.25", "= 0.025").replace("= 1800", "= 60")
        text = text.replace("[agent]", f"[agent]\n{agent}")
        if watchdog:
            text = re.sub("# (permissive|heartbeat|arm) =", r"\1 =", text)
        if weight:
            text = text.replace("# setpoint_weight =", "setpoint_weight =")
        (folder / "site.toml").write_text(text)
        yield SimpleNamespace(path=folder / "site.toml", plc=plc)


def on_the_block(site, act):
    async def connected():
        file = SiteFile.load(site.path)
        async with link_of(file, "plc") as link:
            return await act(link.block("TIC101", file.loop("TIC101")))

    return asyncio.run(connected())


def tags_of(site, tags=FOUND):
    sample = on_the_block(site, lambda block: block.read())
    return {tag: sample[tag] for tag in tags}


def put_by_hand(site, values):
    async def write(block):
        for tag, value in values.items():
            await block.write(tag, value)

    on_the_block(site, write)


@contextmanager
def in_mid_step(site):
    """Asks the PLC, since a line of the log may come when the step is over."""

    async def until_stepped(block):
        while (sample := await block.read())["integral"] or sample["sp"] == FOUND["sp"]:
            assert tune.poll() is None, tune.stderr.read()
            await asyncio.sleep(0.05)

    with running("tune", site.path, "TIC101", "--json") as tune:
        on_the_block(site, until_stepped)
        yield tune


def status_and_result(process):
    stdout, _ = process.communicate(timeout=100)
    return process.returncode, json.loads(stdout)
