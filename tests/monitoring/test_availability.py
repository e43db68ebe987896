"""Bad data, a frozen PV, manual and saturation are found before anything is said of the tuning."""

import json
from dataclasses import replace

import numpy as np
import pytest

from agent.monitoring.health import health_of
from agent.monitoring.ranking import rank
from agent.monitoring.recording import LoopFacts, LoopRecording
from tests.monitoring.loops import FLOW, HEATER, kinds, kinds_in, simulated, steps, with_rows

LOOP = simulated(**FLOW)
ROWS = np.arange(len(LOOP.pv))
SPELL = slice(1000, 1900)


def first_rows(loop, count):
    return replace(loop, **{key: vars(loop)[key][:count] for key in ("time_s", "pv", "op", "sp")})


@pytest.mark.parametrize("count", [0, 1, 2, 3, 19, 199, 300])
def test_too_little_data_is_unknown_and_says_why(count):
    health = health_of(first_rows(LOOP, count))
    assert health.status == "unknown" and not health.findings and health.notes


def test_a_slow_loop_needs_a_longer_record():
    slow = simulated(1200, 200, 2, 1200, seconds=3000, noise=0.02, sp=steps((500, 2)))
    assert health_of(slow).status == "unknown"


@pytest.mark.parametrize(
    ("rows", "value"),
    [(SPELL, np.nan), (ROWS % 9 == 0, np.nan), (ROWS % 97 == 5, 0), (slice(500, 700), -9999)],
)
def test_bad_values_are_bad_data_and_nothing_else(rows, value):
    assert kinds_in(LOOP, pv=with_rows(LOOP.pv, rows, value)) == ["bad-data"]


def test_a_few_bad_values_are_bridged():
    health = health_of(replace(LOOP, pv=with_rows(LOOP.pv, [100, 900, 901], [np.nan, 0, np.inf])))
    assert health.status == "good" and health.metrics["pv_sd"] < 0.3


def test_a_violent_cycle_after_a_quiet_time_is_not_bad_data():
    swing = 10 * np.sin(ROWS) * (ROWS > 2800)
    assert "bad-data" not in kinds_in(LOOP, pv=LOOP.pv + swing, op=LOOP.op - swing)


def test_a_loop_with_no_good_value_is_bad_data():
    assert kinds_in(LOOP, pv=LOOP.pv * np.nan) == ["bad-data"]


def test_a_dead_line_is_not_stiction():
    pv = np.abs(LOOP.pv - 50)
    assert kinds_in(LOOP, pv=pv, op=np.linspace(20, 90, len(pv))) == ["bad-data"]


def test_a_frozen_pv_that_winds_the_output_up_is_one_fault():
    op = with_rows(LOOP.op, slice(2000, None), np.minimum(50 + 0.2 * np.arange(1000), 100))
    health = health_of(replace(LOOP, pv=with_rows(LOOP.pv, slice(2000, None), 49.8), op=op))
    assert kinds(health) == ["frozen"] and health.status == "poor"
    assert health.findings[0].evidence == pytest.approx({"share": 1 / 3, "longest_s": 2000})


def test_a_stalled_log_is_frozen_and_not_manual():
    pv, op = (with_rows(each, SPELL, each[999]) for each in (LOOP.pv, LOOP.op))
    (finding,) = health_of(replace(LOOP, pv=pv, op=op)).findings
    assert finding.kind == "frozen" and "stalled" in finding.advice


def test_a_loop_without_noise_is_neither_frozen_nor_in_manual():
    loop = simulated(**FLOW, noise=0, wander=0, sp=steps((500, 3), (3000, -3)))
    assert kinds_in(loop, pv=loop.pv.round(3), op=loop.op.round(3)) == []


def test_a_log_that_repeats_each_value_is_judged_at_its_own_pace():
    repeated = {key: np.repeat(vars(LOOP)[key], 5) for key in ("pv", "op", "sp")}
    health = health_of(replace(LOOP, time_s=0.4 * np.arange(15000), **repeated))
    assert health.status == "good" and health.metrics["sample_s"] == pytest.approx(2)


def test_manual_is_weighted_by_time_and_not_by_rows():
    is_kept = (ROWS < 2000) | (ROWS % 8 == 0)
    rows = {key: vars(LOOP)[key][is_kept] for key in ("time_s", "pv", "op", "sp")}
    health = health_of(replace(LOOP, **rows, in_normal_mode=ROWS[is_kept] < 2000))
    assert kinds(health) == ["manual"] and health.findings[0].confidence == "high"
    assert health.metrics["share_normal_mode"] == pytest.approx(2 / 3, abs=0.01)


@pytest.mark.parametrize(
    "op",
    [with_rows(LOOP.op, SPELL, 50.1), 0 * LOOP.op + 35, 40.0 + 1.7 * (ROWS // 700)],
    ids=["a spell", "throughout", "stepped by hand"],
)
def test_without_a_mode_a_held_output_suggests_manual(op):
    (finding,) = health_of(replace(LOOP, op=op)).findings
    assert (finding.kind, finding.confidence) == ("manual", "medium")


def test_a_slave_that_is_off_cascade_is_told_so():
    slave = replace(LOOP, in_normal_mode=ROWS < 100, facts=LoopFacts(master="TIC1"))
    assert "out of cascade" in health_of(slave).findings[0].message


@pytest.mark.parametrize("top", [100, 80])
def test_saturation_at_the_end_of_the_range_or_at_a_lower_limit(top):
    loop = simulated(**HEATER, load=steps((2000, -60), (3500, 60)))
    health = health_of(replace(loop, op=loop.op * top / 100))
    assert kinds(health) == ["saturated"] and f"longest at {top}" in health.findings[0].message
    assert health.metrics["share_saturated"] == pytest.approx(0.24, abs=0.03)


def test_an_output_in_other_units_may_pass_through_100():
    assert kinds_in(LOOP, op=LOOP.op + 50) == []


def test_a_gap_of_a_year_costs_nothing():
    health = health_of(replace(LOOP, time_s=LOOP.time_s + 3e7 * (ROWS > 1500)))
    assert health.status == "good" and health.metrics["duration_s"] == 6000


@pytest.mark.parametrize("seed", range(40))
def test_any_recording_gives_finite_figures(seed):
    random = np.random.default_rng(seed)
    count = int(random.choice([3, 25, 200, 260, 900]))

    def signal():
        noise, rows = random.normal(size=count), np.arange(count)
        shapes = (
            noise,
            noise.cumsum(),
            0 * noise,
            rows,
            rows % 2,
            rows == 7,
            noise > 2,
            rows // 40,
        )
        values = shapes[random.integers(len(shapes))] * 10.0 ** random.integers(-9, 9)
        return np.where(random.random(count) < random.choice([0, 0, 0.01, 0.9]), np.nan, values)

    steps_s = random.choice([np.ones(count), random.exponential(5, count) + 1e-3])
    sp = signal() if seed % 2 else None
    loops = [LoopRecording(name, steps_s.cumsum(), signal(), signal(), sp) for name in "ABC"]
    ranked = json.loads(json.dumps(rank(map(health_of, loops)).as_json(), allow_nan=False))
    assert [each["rank"] for each in ranked["loops"]] == [1, 2, 3]
