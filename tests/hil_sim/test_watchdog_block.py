"""The Structured Text that users get, run beside the simulator's copy of its logic."""

import random
from pathlib import Path

import pytest

from hil_sim.blocks.watchdog import WatchdogBlock
from tests.hil_sim.structured_text import FunctionBlock

SOURCE = (Path(__file__).parents[2] / "config" / "BumplessWatchdog.st").read_text(encoding="ascii")
NAMES = {"sp": "SP", "gain": "GAIN", "integral": "TI", "derivative": "TD"}
NAMES |= {tag: tag.upper() for tag in ("manual_op", "mode", "dead_time", "op")}
NAMES |= {"setpoint_weight": "WEIGHT", "derivative_filter": "FILTER"}
FOUND = {"SP": 50.0, "GAIN": 0.3, "TI": 60.0, "TD": 1.0}
IN_TEST = {"SP": 55.0, "GAIN": 2.0, "TI": 0.0, "TD": 0.0}

pytestmark = pytest.mark.slow  # Each worker takes seconds to parse the block.


def armed_and_in_test(arm=15):
    block = FunctionBlock(SOURCE)
    block.call(0.0, ARM=arm, HEARTBEAT=1, **FOUND)
    assert block.variables["ARM"] == arm + 128
    block.call(0.5, HEARTBEAT=2, **IN_TEST)
    return block


def run(block, from_s, to_s, **changes):
    block.call(from_s, **changes)
    for tenth in range(round(10 * from_s) + 1, round(10 * to_s) + 1):
        block.call(tenth / 10)
    return {name: block.variables[name] for name in FOUND}


def test_restores_after_ten_silent_seconds_and_not_before():
    block = armed_and_in_test()
    assert run(block, 0.6, 10.4) == IN_TEST
    assert run(block, 10.5, 10.8) == FOUND
    assert (block.variables["ARM"], block.variables["TRIPPED"]) == (0, True)


def test_does_nothing_while_the_heart_beats_or_once_disarmed():
    block = armed_and_in_test()
    for second in range(1, 60):
        run(block, second, second + 0.9, HEARTBEAT=second + 2)
    assert run(block, 60, 100, ARM=0) == IN_TEST


def test_leaves_what_an_operator_sets_in_the_silence():
    block = armed_and_in_test()
    run(block, 0.6, 4)
    assert run(block, 4.1, 20, SP=47.0) == FOUND | {"SP": 47.0}


def test_restores_only_what_it_was_armed_for():
    assert run(armed_and_in_test(arm=14), 0.6, 20) == FOUND | {"SP": 55.0}


def test_outlasts_a_warm_restart():
    block = armed_and_in_test()
    block.warm_restart()
    assert run(block, 30, 41) == FOUND


def in_a_relay_test():
    block = FunctionBlock(SOURCE)
    block.call(0.0, ARM=63, HEARTBEAT=1, OP=40.0, MANUAL_OP=7.0, MODE=1)
    block.call(0.5, HEARTBEAT=2, OP=44.0, MANUAL_OP=44.0, MODE=0)
    return block


def by_hand(block):
    return block.variables["MODE"], block.variables["MANUAL_OP"]


def test_rests_the_output_for_a_scan_before_it_goes_back_to_auto():
    block, seen = in_a_relay_test(), []
    for second in range(1, 14):
        block.call(float(second))
        seen.append(by_hand(block))
    assert seen[-4:] == [(0, 44.0), (0, 40.0), (1, 7.0), (1, 7.0)]


def test_leaves_the_loop_in_manual_for_an_operator_who_has_set_the_output():
    block = in_a_relay_test()
    run(block, 0.6, 4)
    run(block, 4.1, 20, MANUAL_OP=12.0)
    assert by_hand(block) == (0, 12.0) and block.variables["TRIPPED"]


@pytest.mark.parametrize("scan_s", [0.25, 1.0, 4.0])
def test_the_simulator_has_the_same_logic(scan_s):
    draw, block, twin = random.Random(scan_s), FunctionBlock(SOURCE), WatchdogBlock(timeout_s=10.0)
    values, is_beating, trips = dict.fromkeys(NAMES, 1.0) | {"mode": 1}, True, 0
    for scan in range(4000):
        is_beating ^= draw.random() < 0.08 * scan_s
        twin.heartbeat += is_beating
        if draw.random() < 0.04 * scan_s:
            twin.arm = draw.choice((0, 15, 14, 63, 895, 128 + 13, 128 + 63, 128 + 895))
        if draw.random() < 0.15:
            tag = draw.choice(list(NAMES))
            values[tag] = 1 - values[tag] if tag == "mode" else draw.random()
        inputs = {NAMES[tag]: value for tag, value in values.items()}
        block.call(scan * scan_s, HEARTBEAT=twin.heartbeat, ARM=twin.arm, **inputs)
        back = twin.scan(values, scan * scan_s) if twin.is_at_work else {}
        values, trips = values | back, trips + bool(back)
        theirs = [block.variables[name] for name in ("ARM", "TRIPPED", *NAMES.values())]
        assert theirs == [twin.arm, twin.tripped, *values.values()], scan
    assert trips > 5
