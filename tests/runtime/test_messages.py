"""Checks what the runtime tells someone who has to act by hand, and what it keeps on record."""

import asyncio
import os
import threading

import numpy as np
import pytest

from agent.core.remedies import Option, remedies_in
from agent.runtime.tag_values import listed
from agent.store import database as database_module
from agent.store.audit import BUMPLESS, Audit
from agent.store.database import Database, StoreError
from tests.harness import heater, on_bench


def loop_of(block):
    return heater(controller={"block": block}).loop()


def test_values_carry_the_blocks_own_names_where_its_profile_has_them():
    values = {"gain": 1.2, "integral": 6.725, "mode": 1.0}
    named = "gain = 1.2 (GAIN), integral = 6.725 (RESET), mode = auto"
    assert listed(values, loop_of("emerson-deltav")) == named
    assert listed(values, loop_of("generic-ideal")) == "gain = 1.2, integral = 6.725, mode = auto"


def test_a_scaled_manual_output_is_not_passed_off_as_the_blocks_tag():
    loop = loop_of("iec-61131")
    assert listed({"manual_op": 40}, loop) == "manual_op = 40 (KP times X0)"
    assert listed({"manual_op": 10}, loop, as_entered=True) == "manual_op = 10 (X0)"


@pytest.mark.parametrize("value", [1.2, 1 / 3, 1000.00006, 1.2345678e-5, 123_456_792, -0.1])
def test_a_listed_value_restores_a_32_bit_float_exactly(value):
    held = float(np.float32(value))
    assert np.float32(listed({"gain": held}, None).removeprefix("gain = ")) == held


def test_a_failed_restore_lists_the_blocks_names_and_how_to_enter_them(tmp_path):
    async def scenario(bench):
        task = await bench.tune_until("Step 1", 1.0)
        bench.wire.down = True
        return await task

    _, result = on_bench(tmp_path, scenario, heater(controller={"block": "rockwell-pid-dependent"}))
    assert result.outcome == "restore-failed"
    assert all(text in result.message for text in ("(SP)", "(KI)", "only in manual"))


def test_the_audit_trail_holds_an_applys_options_as_remedies(tmp_path):
    bench, _ = on_bench(tmp_path, lambda bench: bench.runner.apply("none", verify=True))
    asked = next(Audit(bench.database).entries())
    assert remedies_in(asked.detail) == [Option("verify")]


def test_a_job_returns_only_once_its_outcome_is_synced(tmp_path, monkeypatch):
    synced = []

    async def scenario(bench):
        monkeypatch.setattr(os, "fsync", synced.append)
        bench.database.sync_in_the_background()
        await bench.runner.rollback()  # It is refused, and so journals no write.
        return len(synced)

    assert on_bench(tmp_path, scenario)[1] == 1


async def test_a_hung_disk_is_not_called_full(tmp_path, monkeypatch):
    answers = threading.Event()
    monkeypatch.setattr(database_module, "_FLUSH_TIMEOUT_S", 0.01)
    monkeypatch.setattr(os, "fsync", lambda _: answers.wait(10))
    database = Database(tmp_path, durable=False)
    database.sync_in_the_background()
    Audit(database).record(BUMPLESS, "start", "asked")
    try:
        with pytest.raises(StoreError, match="the disk hangs") as raised:
            await database.flush()
    finally:
        answers.set()
        await asyncio.sleep(0)
    assert "Check the disk" in raised.value.remedy and "space" not in raised.value.remedy
