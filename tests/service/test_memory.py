"""Tests that a job leaves nothing for the garbage collector, which the service seldom runs."""

import asyncio
import gc
from collections import Counter
from contextlib import contextmanager

import pytest

from tests.service.site import served


@contextmanager
def litter():
    """Counts, by type, the objects that only the collector could free."""
    found = Counter()
    gc.collect()
    gc.disable()
    try:
        yield found
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        found.update(type(each).__qualname__ for each in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()


async def tune_apply_and_roll_back(stand):
    await stand.propose()
    for command in ("apply", "rollback"):
        assert stand.ask(command) is None
        await stand.until("Idle")


async def abort_in_mid_step(stand):
    await stand.in_mid_step()
    assert stand.ask("abort") is None
    await stand.until("Idle")


@pytest.mark.slow_except("abort_in_mid_step")
@pytest.mark.parametrize("jobs", [tune_apply_and_roll_back, abort_in_mid_step])
def test_a_job_leaves_no_reference_cycles(tmp_path, jobs):
    async def scenario(stand):
        await jobs(stand)  # Imports and caches come with the first.
        await asyncio.sleep(300)
        with litter() as found:
            await jobs(stand)
            await asyncio.sleep(1)
        assert not found

    served(tmp_path, scenario)
