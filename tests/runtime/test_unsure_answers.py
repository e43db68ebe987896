"""Checks writes whose OPC UA answer leaves their outcome unknown."""

import asyncio
from typing import get_args

import pytest

from hil_sim.spec import Answer
from tests.harness import OVERSHOOT, heater, on_bench


def answered(tmp_path, **fault):
    async def scenario(bench):
        _, result = await bench.host(tmp_path).run(lambda runner: runner.tune(OVERSHOOT))
        await asyncio.sleep(60)
        return result

    return on_bench(tmp_path, scenario, heater(faults=[fault]))


@pytest.mark.parametrize("answer", get_args(Answer))
def test_an_integral_of_zero_that_lands_late_is_undone(tmp_path, answer):
    bench, result = answered(tmp_path, kind="late-write", for_s=20.0, answer=answer)
    assert any(getattr(entry, "by", None) == "late client" for entry in bench.plc.traffic)
    assert result.outcome == "aborted" and "original settings restored" in result.message
    bench.assert_as_found()


@pytest.mark.parametrize("answer", get_args(Answer))
def test_one_that_never_lands_is_named(tmp_path, answer):
    bench, result = answered(tmp_path, kind="lost-write", answer=answer)
    assert any("integral = 0 was never seen to arrive" in text for text in result.warnings)
    bench.assert_as_found()


def test_a_write_that_completes_asynchronously_and_soon_stops_nothing(tmp_path):
    fault = {"kind": "late-write", "for_s": 0.5, "answer": "GoodCompletesAsynchronously"}
    bench, result = answered(tmp_path, **fault)
    assert result.outcome == "proposed"
    bench.assert_as_found()
