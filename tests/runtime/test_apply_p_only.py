"""Checks that an apply can switch the integral off without a bump, on every kind of block."""

import asyncio

import pytest

from agent.core.goals import Goal
from agent.core.request import Choices, Controller
from hil_sim.spec import BLOCK_NAMES
from tests.harness import on_bench, plant_of

P_ONLY = Choices(controller=Controller.P, goal=Goal(max_flow_change=10.0, max_deviation=12.0))


@pytest.mark.slow_except("generic-ideal", "eurotherm-3200")
@pytest.mark.parametrize("block", BLOCK_NAMES)
def test_it_is_stopped_applied_and_rolled_back(tmp_path, block):
    async def scenario(bench):
        proposal = await bench.runner.tune(P_ONLY.request())
        assert proposal.outcome == "proposed", proposal.message
        await asyncio.sleep(1000)
        found, bumps = bench.plc.read(bench.plc.tags), len(bench.plc.bumps)
        task = asyncio.ensure_future(bench.runner.apply(proposal.run))
        await bench.until("Watching", task)
        bench.runner.abort()
        assert (await task).reason == "interrupted"
        bench.assert_as_found()
        if bench.loop.profile.integral.off == "bias":
            assert (
                bench.plc.read(["bias"])[0] == dict(zip(bench.plc.tags, found, strict=True))["bias"]
            )
        result = await bench.new_runner().apply(proposal.run)
        assert result.outcome == "applied", result.message
        assert result.settings.ti_s == float("inf") and abs(bench.plc.scans[-1].pv - 50) < 1
        assert (await bench.new_runner().rollback()).outcome == "rolled-back"
        await bench.after_a_scan()
        assert max((each.size for each in bench.plc.bumps[bumps:]), default=0) < 0.5

    drum = plant_of([0.02], [1.0, 0.0], 2.0, 0.5, 2.0, 200.0, controller={"block": block})
    bench, _ = on_bench(tmp_path, scenario, drum, loop={"probation_s": 100.0})
    assert bench.tags() == pytest.approx(bench.found)
