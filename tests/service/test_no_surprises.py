"""Tests what the operator is told before a test, and what Start withdraws."""

import asyncio

from structlog.testing import capture_logs

from tests.harness import on_bench
from tests.service.site import served

FILTERED = {"setpoint_filter": True}


def test_the_log_says_that_auto_will_go_to_manual_before_the_first_write(tmp_path):
    async def scenario(bench):
        def write(tag, value):
            log.append({"event": f"write {tag}"})
            bench.plc.write(tag, value)

        bench.wire.on_write = write
        await bench.tune("auto")

    with capture_logs() as log:
        on_bench(tmp_path, scenario, loop=FILTERED)
    events = [entry["event"] for entry in log]
    first = next(text for text in events if text.startswith("write") or "MANUAL" in text)
    assert "PUTS THE LOOP IN MANUAL" in first and "write mode" in events


def test_the_service_shows_it_before_the_first_write(tmp_path):
    async def scenario(stand):
        stand.ask("start")
        await asyncio.sleep(1)
        assert not stand.wires["A"].writes
        return stand.view().warnings

    (warning,) = served(tmp_path, scenario, {"A": FILTERED})
    assert "PUTS THE LOOP IN MANUAL" in warning


def test_start_withdraws_the_old_proposal_for_good(tmp_path):
    async def scenario(stand):
        managed_loop = stand.service.managed_loops["A"]
        await stand.propose()
        stand.ask("start")
        assert managed_loop.last_run.proposal is None
        await stand.until("Testing")
        stand.ask("abort")
        await stand.until("Idle")
        assert managed_loop.last_run.proposal is None and stand.ask("apply")

    served(tmp_path, scenario)
