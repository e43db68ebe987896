"""Tests `check` on many loops: its summary, its pace, and the health that it shows."""

import asyncio
import json
from contextlib import closing
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from agent.cli import check as command
from agent.cli.app import app
from agent.commissioning.check import inspect
from agent.commissioning.timing import updates_in
from agent.controller.block import Block
from agent.monitoring.findings import (
    Confidence,
    FindingKind,
    HealthFinding,
    HealthStatus,
    LoopHealth,
)
from agent.service.monitor.plan import AssessedLoop
from agent.service.monitor.saved_health import save_health
from agent.service.recorded import recorded_health
from agent.site.loader import SiteFile
from agent.store.database import Database, StoreError
from agent.store.history import history_to_write
from agent.store.journal import Change, Journal
from agent.store.runs import Runs
from agent.store.write_states import Write
from drivers.memory import MemoryDriver
from hil_sim.faults.inject import faulty_link
from hil_sim.plc import Plc
from hil_sim.virtual_time import run_on_virtual_time
from tests.commissioning.stand import plant_with

STICKS = HealthFinding(FindingKind.STICTION, "It cycles.", "Test it.", Confidence.HIGH, 0.9)
HEALTHS = {"L1": AssessedLoop(LoopHealth("L1", HealthStatus.POOR, {}, (STICKS,)), 1_715_558_400.0)}


def inspected(count, reply_s=0.0):
    """Returns the findings, and the seconds they took on one serial line. L0 is in manual."""

    async def job():
        clock, line, blocks, drivers = asyncio.get_running_loop().time, asyncio.Lock(), {}, {}
        for number in range(count):
            plant = plant_with(scan_s=0.25, mode="auto" if number else "manual")
            link = faulty_link(Plc(plant, clock, seed=number))

            async def read(tags, read=link.read):
                async with line:
                    await asyncio.sleep(reply_s)
                    return await read(tags)

            link.read = read
            name, loop, driver = f"L{number}", plant.loop(), MemoryDriver(link, timeout_s=60)
            blocks[name], drivers[id(loop)] = Block(name, loop, driver, "memory"), driver
        connection = SimpleNamespace(
            block=lambda name, _: blocks[name],
            device_of=lambda loop: SimpleNamespace(driver=drivers[id(loop)]),
        )
        loops = {name: each.loop for name, each in blocks.items()}
        return await inspect(loops, {"plc": connection}), clock()

    return run_on_virtual_time(job())


def test_a_crowded_line_gets_three_readings_a_loop_and_says_what_was_not_judged():
    findings, took_s = inspected(200, reply_s=0.02)
    assert took_s < 3.1 * 200 * 0.02
    assert [found.is_ready for found in findings] == [False] + [True] * 199
    assert all(found.as_json()["crowded"] and found.latency for found in findings)


def test_a_line_with_room_still_has_its_noise_judged():
    findings, _ = inspected(12, reply_s=0.005)
    assert all(found.precheck.baseline and not found.is_crowded for found in findings[1:])


def test_readings_in_bursts_do_not_make_pv_seem_slow():
    times_s = [burst + 0.01 * read for burst in range(5) for read in range(4)]
    assert updates_in(
        [(each, int(each) ** 2) for each in times_s[:-4]] + [(4.5, 16)]
    ).is_upper_bound


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CliRunner().invoke(app, ["init"])

    def run(count, *flags, healths=None):
        findings, _ = inspected(count)
        monkeypatch.setattr(command, "check", lambda *_: asyncio.sleep(0, findings))
        if healths:
            monkeypatch.setattr(command, "recorded_health", healths)
        return CliRunner().invoke(app, ["check", "site.toml", *flags], catch_exceptions=False)

    return run


@pytest.mark.parametrize("count", [3, 12])
def test_the_summary_comes_first_and_ready_is_not_called_healthy(check, count):
    run = check(count)
    first, second, *rest = run.stdout.splitlines()
    assert first == f"{count} loops: {count - 1} ready, 1 not ready." and run.exit_code == 1
    assert second.startswith("Not ready, ") and second.endswith(": L0.")
    assert "only that a test can start" in rest[-1] and "bumpless assess" in rest[-1]
    assert ("A test with" in run.stdout) == (count == 3)
    assert all(f"L{number}" in run.stdout for number in range(count))


@pytest.mark.parametrize(("count", "words"), [(2, "It cycles."), (12, "poor: suspected stiction")])
def test_recorded_health_is_shown(check, count, words):
    assert words in check(count, healths=lambda *_: HEALTHS).stdout


def test_recorded_health_is_in_the_json_and_leaves_a_loop_ready(check):
    first, second = json.loads(check(2, "--json", healths=lambda *_: HEALTHS).stdout)["loops"]
    health = {"status": "poor", "findings": ["stiction"], "at": "2024-05-13T00:00:00.000+00:00"}
    assert (first["health"], second["health"], second["ready"]) == (None, health, True)


def test_a_history_that_cannot_be_read_does_not_stop_the_check(check):
    def damaged(*_):
        raise StoreError("the history is damaged")

    run = check(2, healths=damaged)
    assert "Ready." in run.stdout and "the history is damaged" in run.stderr


def test_a_saved_assessment_is_read_until_an_apply_makes_it_void(tmp_path):
    CliRunner().invoke(app, ["init", str(tmp_path / "site.toml")])
    site = SiteFile.load(tmp_path / "site.toml")
    assert recorded_health(site) == {} and not site.state_dir.exists()
    health = LoopHealth("TIC101", HealthStatus.POOR, {}, (STICKS,))
    with closing(Database(site.state_dir)) as database:
        with history_to_write(site.state_dir, 0) as history, history.transaction():
            save_health(history, AssessedLoop(health, 1_715_558_400.0))
        assert recorded_health(site)["TIC101"].health.findings == (STICKS,)
        Runs(database).start("1", "TIC101", "memory", "auto")
        change, journal = Change("1", "TIC101", "memory", "apply", {}), Journal(database)
        journal.open(change)
        write = Write.from_journal(1, "gain", 1.0, 2.0, refused=False, read_back=2.0, settled=True)
        journal.record_intent(change, write)
        journal.close(change, "kept")
    assert recorded_health(site) == {}
