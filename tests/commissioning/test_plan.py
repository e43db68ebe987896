"""Checks what `check` says that a test will do, against what a test then does."""

import math

import pytest

from agent.cli.check import show
from agent.commissioning.check import Inspection, last_measured
from agent.commissioning.plan import plan_of
from agent.core.request import Method
from agent.runtime.precheck import precheck
from agent.simulation.plant_file import block_on
from agent.store.runs import Runs
from tests.harness import heater, on_bench


async def inspected(bench):
    block = block_on(bench.wire, bench.plc.spec, bench.loop)
    earlier = last_measured(Runs(bench.database), block)
    return Inspection(block, await precheck(block), earlier=earlier)


def test_a_test_keeps_to_its_plan_and_sharpens_the_next(tmp_path):
    async def scenario(bench):
        return await inspected(bench), await bench.tune("auto"), await inspected(bench)

    bench, (before, result, after) = on_bench(tmp_path, scenario)
    plans = before.plan, after.plan
    assert [plan.duration_basis for plan in plans] == ["integral-time", "earlier-run"]
    assert all(plan.duration_s[0] < result.test.elapsed_s < plan.duration_s[1] for plan in plans)
    assert after.plan.duration_s[1] < before.plan.duration_s[1] / 2
    assert max(abs(scan.sp - 50) for scan in bench.plc.scans) <= before.plan.max_sp_move


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({}, "output by up to 20 from where it is, or more if the noise needs it"),
        ({}, "step the setpoint by up to 5, first by"),
        ({}, "judging by the integral time alone, or longer if the load wanders"),
        ({"limits": {"max_op_move": 15}}, "by up to 15 from where it is, and stop if"),
        ({"limits": {"max_duration_s": 300}}, "to its limit of 5 min"),
        ({"limits": {"max_duration_s": 30}}, "raise limits.max_duration_s"),
        ({"controller": {"p_on": "pv"}}, "put the loop in manual"),
    ],
)
def test_the_plan_in_words(tmp_path, capsys, tables, said):
    found = on_bench(tmp_path, inspected, heater(**tables))[1]
    show(found)
    assert said in " ".join(capsys.readouterr().out.split())
    assert found.as_json()["plan"]["duration_s"][1] <= found.block.loop.limits.max_duration_s


def test_without_integral_action_or_an_earlier_run_no_duration_is_guessed():
    assert plan_of(heater().loop(), Method.AUTO, math.inf, None).duration_s is None
