"""Whole runs of the overshoot method, judged from the PLC's side."""

import asyncio
import itertools
import statistics

import pytest

from agent.bench.cases import Case, benchmark_cases, random_cases
from agent.bench.overshoot import score, summarise
from agent.site.schema import Limits
from tests.harness import heater, on_bench, plant_of, tuned


@pytest.mark.slow
@pytest.mark.long
def test_the_64_plants_from_three_starts():
    figures = summarise([score(case) for case in benchmark_cases(noise=0.1, seed=0)])
    assert figures["runs"] == 192
    assert figures["proposed"] >= 0.95 * 192
    assert figures["median_steps"] <= 3
    assert figures["unstable"] == 0
    assert figures["within_15_percent_of_rule"] >= 0.9 * figures["proposed"]
    assert figures["within_15_percent_of_settled_rule"] >= 0.9 * figures["proposed"]
    assert figures["largest_bump_percent"] < 0.5
    assert 0 < figures["largest_switch_percent"] < 0.5


@pytest.mark.slow
def test_plants_of_other_shapes_scales_and_scan_rates():
    figures = summarise([score(case) for case in random_cases(20, noise=0.1, seed=0)])
    assert figures["unstable"] == 0
    assert figures["within_15_percent_of_rule"] >= 18


QUIET = {"noise": 0.0}
TUNABLE = {
    "no noise": (heater(sensor=QUIET), 16),
    "a sensor that is constant at steady state": (heater(sensor=QUIET | {"quantum": 0.1}), 16),
    "filtered noise": (heater(sensor={"noise_lag_s": 2.0}), 16),
    "a gain 200 times too low": (heater(controller={"kc": 0.005}), 16),
    "no integral action": (heater(controller={"kc": 1.0, "ti_s": 0.0}), 16),
    "sampled very fast": (heater(controller={"scan_s": 0.02}), 16),
    "sampled slowly": (heater(controller={"scan_s": 1.5}), 16),
    "a load step in the test": (heater(load={"at_s": 60.0, "size": 2.0}), 16),
    "unstable": (plant_of([1.0], [5.0, -1.0], 1.0, 0.1, 2.5, 9.0), 6),
    "pure delay": (plant_of([1.0], [1.0], 1.0, 0.04, 0.1, 0.5, sensor=QUIET), 2.4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TUNABLE)
def test_gives_what_the_rule_gives_without_noise(name):
    scored = score(Case(name, *TUNABLE[name], seed=1))
    assert scored.error < 0.15, scored.result.message
    assert scored.ms < 3
    assert scored.largest_bump < 0.5


@pytest.mark.slow_except("-sampling-too-slow")
@pytest.mark.parametrize(
    ("case", "reason"),
    [
        (heater(plant={"num": [1e-6]}), "no-response"),
        (plant_of([1.0], [10.0, 1.0], 0.0, 0.25, 1.0, 10.0), "no-overshoot"),
        (plant_of([1.0], [1.0, 0.2, 1.0], 0.1, 0.05, 0.05, 2.0), "too-oscillatory"),
        (heater(controller={"scan_s": 8.0}), "sampling-too-slow"),
        (heater(controller={"action": "direct", "ti_s": 6000.0}), "wrong-direction"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_plant_that_the_method_cannot_tune_gets_a_reason(tmp_path, case, reason):
    bench, result = tuned(tmp_path, case, seed=1)
    assert (result.outcome, result.reason, result.settings) == ("aborted", reason, None)
    bench.assert_as_found()


@pytest.mark.slow
def test_the_step_back_is_the_second_trial(tmp_path):
    bench, result = tuned(tmp_path)
    setpoints = [value for tag, value in bench.wire.writes if tag == "sp"]
    assert setpoints in ([45, 50], [55, 50])
    assert (result.outcome, result.test.steps) == ("proposed", 2)
    assert next(scan.gain for scan in bench.plc.scans if scan.sp != 50) == 0.3
    bench.assert_as_found()


@pytest.mark.slow_except("start1")
@pytest.mark.parametrize("start", [{"kc": 0.3}, {"kc": 2.5, "ti_s": 12.0, "td_s": 1.0}])
def test_switching_to_p_only_and_back_does_not_move_a_steady_output(tmp_path, start):
    """The load puts the resting output away from 50, where a dropped integral would show."""

    async def scenario(bench):
        await asyncio.sleep(2000)
        return await bench.tune()

    resting = heater(controller=start, sensor={"noise": 0.01}, load={"size": 8.0})
    bench, result = on_bench(tmp_path, scenario, resting)
    moves = [
        abs(now.op - before.op)
        for before, now in itertools.pairwise(bench.plc.scans)
        if now.integral != before.integral
    ]
    assert result.outcome == "proposed"
    assert len(moves) == 2 and max(moves) < 0.5
    assert statistics.mean(scan.op for scan in bench.plc.scans[-3:]) == pytest.approx(42, abs=1)


def test_the_switch_alone_does_not_move_the_output(tmp_path):
    async def scenario(bench):
        await asyncio.sleep(2000)
        write = bench.plc.write

        def hold_back_the_step(tag, value):
            if tag == "sp" and ("integral", 0.0) in bench.wire.writes and value != 50:
                raise PermissionError("locked")
            write(tag, value)

        bench.wire.on_write = hold_back_the_step
        return await bench.tune()

    resting = heater(controller={"kc": 1.0, "td_s": 1.0}, sensor=QUIET, load={"size": 8.0})
    bench, _ = on_bench(tmp_path, scenario, resting)
    assert ("integral", 0.0) in bench.wire.writes
    assert [scan.op for scan in bench.plc.scans[-6:]] == pytest.approx([42] * 6, abs=0.1)
    bench.assert_as_found()


@pytest.mark.slow
@pytest.mark.parametrize(("num", "first_setpoint"), [(3.5, 45), (-3.5, 55)])
def test_steps_away_from_a_near_output_limit(tmp_path, num, first_setpoint):
    bench, result = tuned(tmp_path, heater(plant={"num": [num]}, limits={"op": [5, 53]}))
    assert result.outcome == "proposed"
    assert next(value for tag, value in bench.wire.writes if tag == "sp") == first_setpoint
    assert max(scan.op for scan in bench.plc.scans) < 53


@pytest.mark.slow
def test_takes_smaller_steps_between_tight_pv_limits(tmp_path):
    bench, result = tuned(tmp_path, heater(limits={"pv": [46, 52]}))
    assert result.outcome == "proposed"
    assert all(46 < scan.pv < 52 for scan in bench.plc.scans)


@pytest.mark.slow
def test_engineering_units_change_kc_but_not_the_native_gain(tmp_path):
    _, percent = tuned(tmp_path / "a", heater(limits={"op": [0, 99]}))
    limits = Limits(pv=(170, 230), op=(4, 19.84), max_step=10, max_duration_s=1800)
    scales = {"pv_range": (100, 300), "op_range": (4, 20)}
    bench, scaled = tuned(tmp_path / "b", loop={"limits": limits}, **scales)
    assert scaled.native == pytest.approx(percent.native, rel=0.02)
    assert scaled.settings.kc == pytest.approx(scaled.native["gain"] * 16 / 200)
    assert bench.largest_gain_bump() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("scan_s", [0.02, 1.0, 2.0])
def test_a_block_that_scans_faster_or_slower_than_we_sample(tmp_path, scan_s):
    bench, result = tuned(
        tmp_path, heater(controller={"scan_s": scan_s}), loop={"sample_time_s": 0.25}
    )
    assert result.outcome == "proposed", result.message
    assert bench.largest_gain_bump() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("phase", ["Step 1", "Step 2"])
@pytest.mark.parametrize("size", [-2.0, 2.0])
def test_a_load_that_comes_with_a_step_does_not_spoil_the_settings(tmp_path, phase, size):
    async def scenario(bench):
        task = await bench.tune_until(phase)
        bench.plc.add_load(size)
        return await task

    _, quiet = tuned(tmp_path / "quiet")
    _, result = on_bench(tmp_path, scenario)
    assert result.native == pytest.approx(quiet.native, rel=0.2), result.message


def test_detuning(tmp_path):
    _, plain = tuned(tmp_path / "a")
    _, detuned = on_bench(tmp_path / "b", lambda bench: bench.tune(detune=2))
    assert detuned.settings.kc == pytest.approx(plain.settings.kc / 2, rel=0.01)


@pytest.mark.slow
def test_waits_for_a_loop_that_is_still_settling(tmp_path):
    async def scenario(bench):
        await asyncio.sleep(15)
        return await bench.tune()

    bench, result = on_bench(tmp_path, scenario, heater(load={"size": 3.0}))
    at_switch = next(scan for scan in bench.plc.scans if scan.integral == 0)
    assert result.outcome == "proposed"
    assert (
        abs(at_switch.true_pv - 50) < 0.7 < max(scan.true_pv - 50 for scan in bench.plc.scans[:200])
    )


def test_warns_that_pi_settings_drop_the_derivative(tmp_path):
    _, result = tuned(tmp_path, heater(controller={"kc": 2.0, "ti_s": 10.0, "td_s": 1.0}))
    assert result.native["derivative"] == 0
    assert any("derivative" in warning for warning in result.warnings)
