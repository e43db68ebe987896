"""The cause of a loop's trouble is named, and a sound loop is left alone."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from agent import api
from agent.monitoring.health import health_of
from agent.monitoring.recording import LoopFacts
from tests.monitoring.loops import (
    FLOW,
    HEATER,
    LEVEL,
    kinds,
    kinds_in,
    simulated,
    sine,
    square,
    steps,
)
from tests.needs import SHARED, needs_shared

MOVES = steps((700, 4), (2100, -6), (3300, 3), (4900, -4))
SOUND = {
    "flow": FLOW,
    "heater": HEATER,
    "level": LEVEL,
    "averaging level": LEVEL
    | {"kc": 0.8, "ti_s": 1000, "seconds": 30000, "every": 10, "wander": 2},
    "setpoint steps": HEATER | {"sp": MOVES},
    "a schedule of setpoints": FLOW | {"sp": square(3, 900)},
    "load steps": HEATER | {"load": MOVES},
    "coarse sensor": HEATER | {"quantum": 0.4, "noise": 0.05, "wander": 1},
}
FAULTY = {
    "sticking flow": ("stiction", FLOW | {"band": 2}),
    "flow that slips short": ("stiction", FLOW | {"band": 4, "jump": 1.5}),
    "sticking heater": ("stiction", HEATER | {"band": 3, "noise": 0.05}),
    "sticking level": ("stiction", LEVEL | {"band": 3, "noise": 0.03}),
    "stiction between large steps": (
        "stiction",
        FLOW | {"band": 1.5, "sp": lambda t: 3 * MOVES(t)},
    ),
    "ringing heater": ("aggressive", HEATER | {"kc": 7, "load": MOVES}),
    "ringing flow": ("aggressive", FLOW | {"kc": 3, "sp": MOVES}),
    "level with too much reset": (
        "too-much-reset",
        LEVEL | {"kc": 1, "ti_s": 25, "wander": 1, "seconds": 15000, "every": 5},
    ),
    "slow after loads": ("sluggish", FLOW | {"kc": 0.2, "ti_s": 25, "load": MOVES}),
    "slow after setpoints": ("sluggish", FLOW | {"kc": 0.2, "ti_s": 25, "sp": MOVES}),
    "sine load": ("external-oscillation", HEATER | {"load": sine(3, 400)}),
    "square load": ("external-oscillation", FLOW | {"load": square(2, 300)}),
    "sine load on a level": ("external-oscillation", LEVEL | {"load": sine(3, 500)}),
}


@pytest.mark.parametrize("has_sp", [True, False])
@pytest.mark.parametrize("case", SOUND)
def test_a_sound_loop_is_good(case, has_sp):
    loop = simulated(**SOUND[case])
    health = health_of(loop if has_sp else replace(loop, sp=None))
    assert (kinds(health), health.status) == ([], "good")


@pytest.mark.parametrize("has_sp", [True, False])
@pytest.mark.parametrize("case", FAULTY)
def test_the_cause_is_named_first_and_alone(case, has_sp):
    cause, settings = FAULTY[case]
    loop = simulated(**settings)
    found = kinds_in(loop, sp=loop.sp if has_sp else None)
    assert found in ([cause], [cause, "oscillation"])


def test_an_oscillation_has_its_period_and_size():
    loop = simulated(**HEATER, load=sine(3, 400), wander=0, noise=0.02)
    health = health_of(loop)
    assert health.metrics["period_s"] == pytest.approx(400, rel=0.03)
    assert health.metrics["amplitude"] == pytest.approx(np.ptp(loop.pv[500:]) / 2, rel=0.15)
    assert "6.6" in health.findings[1].message and "min" in health.findings[1].message


def test_stiction_is_only_suspected_and_has_its_band():
    health = health_of(simulated(**FLOW, band=2))
    finding = health.findings[0]
    assert "suspected" in finding.message and "valve-test" in finding.advice
    assert health.status == "poor" and health.metrics["stiction_band"] == pytest.approx(2, rel=0.3)
    assert 0 <= finding.shown_s[0] < finding.shown_s[1] <= 6000


def test_too_much_reset_is_not_met_with_a_lower_gain():
    finding = health_of(simulated(**FAULTY["level with too much reset"][1])).findings[0]
    assert finding.advice.startswith("Do not lower the gain")
    assert finding.evidence["ti_s"] == pytest.approx(25, rel=0.2)


def test_a_surge_level_is_never_sluggish():
    slow = simulated(**FAULTY["slow after loads"][1])
    assert kinds_in(slow, facts=LoopFacts("surge-level")) == []


def test_the_units_the_action_and_the_clock_change_nothing():
    loop = simulated(**HEATER, band=3, noise=0.05)
    other = replace(
        loop, time_s=1.8e9 + loop.time_s, pv=1e3 * loop.pv, sp=1e3 * loop.sp, op=100 - loop.op
    )
    one, two = (health_of(each).metrics["stiction_probability"] for each in (loop, other))
    assert one == pytest.approx(two, abs=0.01)


def test_a_cycle_too_small_to_matter_is_no_finding():
    assert kinds_in(simulated(**FLOW, load=sine(0.02, 100), noise=0.001, wander=0.001)) == []


def test_a_slow_cycle_is_found_in_a_long_fast_log():
    loop = simulated(
        400, 60, 1.5, 400, band=3, noise=0.05, seconds=60000, every=1, sp=steps((9, 1))
    )
    assert kinds_in(loop) == ["stiction", "oscillation"]


def test_a_fault_that_began_lately_is_found():
    before, after = simulated(**FLOW, seconds=18000), simulated(**FLOW, band=3, seconds=9000)
    joined = {key: np.append(vars(before)[key], vars(after)[key]) for key in ("pv", "op", "sp")}
    assert "stiction" in kinds_in(before, time_s=2.0 * np.arange(13500), **joined)


def test_noise_in_the_output_is_valve_travel():
    health = health_of(simulated(**HEATER, noise=1.0))
    assert kinds(health) == ["valve-travel"]
    # White noise of standard deviation 2 moves by 2.26 a sample, and turns at two of three.
    assert health.metrics["op_travel_per_h"] == pytest.approx(2.26 * 1800, rel=0.1)
    assert health.metrics["reversals_per_h"] == pytest.approx(0.6 * 1800, rel=0.15)


@needs_shared
def test_stiction_in_real_loops():
    with (SHARED / "loops" / "index.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if not row["label_doubt"]]
    found = {"stiction": [], "no_stiction": []}
    for row in rows:
        (loop,) = api.assess(SHARED / "loops" / row["file"])["loops"]
        found[row["label"]].append(any(each["kind"] == "stiction" for each in loop["findings"]))
    assert (len(found["stiction"]), len(found["no_stiction"])) == (13, 20)
    assert sum(found["stiction"]) >= 10 and sum(found["no_stiction"]) <= 1
