"""A block whose cycle time is not its task's integrates at another rate than it states."""

import asyncio
import hashlib
import random

import pytest

from agent.controller.profile import Profile
from agent.core.reasons import Reason, Stop
from agent.experiments.profile_check import check_profile
from agent.runtime.jobs import checked_run
from agent.store.runs import Runs
from hil_sim.spec import BLOCK_NAMES
from tests.harness import heater, on_bench, plant_of, tuned_by


def set_rate(bench, rate):
    """The block takes each scan for `rate` times as long as it is."""
    block = bench.plc.block
    name = "_scan_s" if hasattr(block, "_scan_s") else "scan_s"
    setattr(block, name, rate * bench.plc.scan_s)


def oven(block="iec-61131", noise=0.1, scan_s=0.5, td_s=0.0):
    controller = {"block": block, "td_s": td_s}
    sensor = {"noise": noise}
    return plant_of(
        [2.0], [60.0, 1.0], 8.0, scan_s, 0.8, 60.0, controller=controller, sensor=sensor
    )


@pytest.fixture
def checked(tmp_path, monkeypatch):
    """Runs a test as far as its profile check. Gives the result, and what the check returned."""
    found = []

    async def check_and_stop(*args, **keys):
        found.append(await check_profile(*args, **keys))
        raise Stop(Reason.INTERRUPTED, "the check is over.", "")

    def run(plant, rate=1.0, jitter_s=0.0, op_step=0.0):
        async def scenario(bench):
            read, draw = bench.wire.read, random.Random(0)

            async def flawed(tags):
                await asyncio.sleep(draw.uniform(0, jitter_s))
                pairs = zip(tags, await read(tags), strict=True)
                return [
                    round(each / op_step) * op_step if op_step and tag == "op" else each
                    for tag, each in pairs
                ]

            bench.wire.read = flawed
            set_rate(bench, rate)
            return await bench.tune("auto")

        bench, result = on_bench(tmp_path, scenario, plant, loop={"sample_time_s": 0.5})
        assert bench.plc.block.sp == pytest.approx(50)
        return result, found[0] if found else None

    monkeypatch.setattr(checked_run, "check_profile", check_and_stop)
    return run


@pytest.mark.parametrize("rate", [0.5, 2.0])
@pytest.mark.parametrize("block", BLOCK_NAMES)
def test_a_wrong_rate_is_refused_and_the_cycle_time_is_named(checked, block, rate):
    result, _ = checked(oven(block), rate)
    assert (result.reason, result.test.confirmed_profile) == ("wrong-profile", None), result.message
    assert "cycle time" in result.message


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(("scan_s", "rate"), [(0.1, 2.0), (0.25, 2.0), (1.5, 0.5), (0.5, 1.5)])
def test_also_where_the_block_scans_at_another_pace(checked, scan_s, rate, noise):
    result, _ = checked(oven(noise=noise, scan_s=scan_s), rate)
    assert result.reason == "wrong-profile" and "cycle time" in result.message


@pytest.mark.slow_except("iec-61131-0.5-{}-0.0", "codesys-pid-0.8-{}-2.0")
@pytest.mark.parametrize("td_s", [0.0, 2.0])
@pytest.mark.parametrize("flaw", [{}, {"jitter_s": 0.2}, {"op_step": 0.1}], ids=str)
@pytest.mark.parametrize("scan_s", [0.1, 0.5, 0.8, 1.5])
@pytest.mark.parametrize("block", ["generic-series", "iec-61131", "codesys-pid"])
def test_a_right_rate_is_not_blamed(checked, block, scan_s, flaw, td_s):
    result, check = checked(oven(block, scan_s=scan_s, td_s=td_s), **flaw)
    assert check, result.message


def test_a_rate_that_the_data_cannot_resolve_is_not_confirmed(checked):
    plant = plant_of([2.0], [60.0, 1.0], 8.0, 0.5, 0.8, 150.0)
    _, check = checked(plant, 1.5, op_step=1.0)
    assert not check.is_confirmed
    assert "could not be confirmed" in check.warnings[0] and "cycle time" in check.warnings[0]


@pytest.mark.slow
def test_what_the_looser_check_confirmed_counts_no_more(tmp_path):
    loop = heater().loop()
    spec = loop.profile
    facts = spec.form, spec.gain, spec.integral, loop.pv_range, loop.op_range, [1.0] * 4
    old_digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
    bench, first = tuned_by(tmp_path, heater(), "step")
    assert first.test.confirmed_profile == Profile(loop).digest
    stored = first.as_json() | {"confirmed_profile": old_digest}
    Runs(bench.database).save_result(first.run, stored)
    _, result = tuned_by(tmp_path, heater(controller={"mode": "manual"}), "step")
    assert result.test.confirmed_profile is None


def verified(folder, change, method="auto", plant=None):
    async def scenario(bench):
        proposal = await bench.tune(method)
        await asyncio.sleep(200)
        change(bench)
        return await bench.runner.apply(proposal.run, verify=True, allow_high_ms=True)

    return on_bench(folder, scenario, plant or heater())


def test_a_check_step_that_overshoots_far_more_than_predicted_rolls_back(tmp_path):
    bench, result = verified(tmp_path, lambda bench: set_rate(bench, 2.0))
    assert (result.outcome, result.reason) == ("aborted", "too-oscillatory"), result.message
    assert "model predicts" in result.message and "cycle time" in result.message
    bench.assert_as_found()


def test_a_check_step_that_is_far_slower_than_predicted_rolls_back(tmp_path):
    bench, result = verified(tmp_path, lambda bench: bench.inject("plant-gain", value=0.15))
    assert (result.outcome, result.reason) == ("aborted", "inconsistent"), result.message
    bench.assert_as_found()


@pytest.mark.slow_except("auto-1.15")
@pytest.mark.parametrize("gain", [0.85, 1.0, 1.15])
@pytest.mark.parametrize("method", ["auto", "relay"])
def test_a_check_step_on_much_the_same_plant_passes(tmp_path, method, gain):
    _, result = verified(tmp_path, lambda bench: bench.inject("plant-gain", value=gain), method)
    assert result.outcome == "applied" and result.verification, result.message
