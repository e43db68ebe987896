"""Checks that a value which may be the block's or an operator's is left for a person."""

from tests.harness import heater, on_bench

AS_A_CLAMP = {"kind": "takeover", "after_write": 1, "at_s": 0.01, "tag": "integral", "value": 33.0}


def after_an_unclear_end(tmp_path, then):
    async def scenario(bench):
        bench.assert_left_for_a_check(await bench.tune(), integral=33)
        bench.wire.writes.clear()
        return await then(bench)

    return on_bench(tmp_path, scenario, heater(faults=[AS_A_CLAMP]))


def test_until_then_every_command_asks_again_and_writes_nothing(tmp_path):
    async def then(bench):
        return await bench.new_runner().recover(), await bench.tune()

    bench, results = after_an_unclear_end(tmp_path, then)
    for result in results:
        bench.assert_left_for_a_check(result, integral=33)
    assert not bench.wire.writes


def test_any_other_value_closes_the_entry_and_stays(tmp_path):
    async def then(bench):
        bench.plc.write("integral", 45.0)
        return await bench.new_runner().recover()

    bench, result = after_an_unclear_end(tmp_path, then)
    assert "now holds integral = 45" in result.message
    assert not bench.wire.writes and not bench.open_changes()
