"""Checks the return to auto of a block whose integral runs on in manual, like OSCAT's CTRL_PID."""

import itertools

import pytest

from tests.harness import heater, on_bench

WINDS_UP = {"tracks_in_manual": False, "kc": 0.8, "ti_s": 25.0}


def stepped(tmp_path, controller, **loop):
    plant = heater(controller=controller)
    return on_bench(tmp_path, lambda bench: bench.tune("step"), plant, loop=loop)


def jumps_on_return(bench):
    pairs = itertools.pairwise(bench.plc.scans)
    return [now.op - last.op for last, now in pairs if (last.mode, now.mode) == (0, 1)]


def test_a_jump_is_told_and_taken_back_and_the_next_return_is_gentle(tmp_path):
    bench, result = stepped(tmp_path, WINDS_UP, tracks_in_manual=True)
    first, last = jumps_on_return(bench)
    assert abs(first) > 3 and abs(last) < 0.5
    assert result.restore.output_jump == pytest.approx(first, abs=0.3)
    assert any("does not track in manual" in text for text in result.warnings)
    assert result.outcome == "proposed"
    bench.assert_as_found()


def test_where_the_site_file_says_so_the_output_never_jumps(tmp_path):
    bench, result = stepped(tmp_path, WINDS_UP, tracks_in_manual=False)
    (only,) = jumps_on_return(bench)
    assert abs(only) < 0.5 and (result.outcome, result.restore.output_jump) == ("proposed", None)
    assert all(abs(scan.sp - 50) <= 5 for scan in bench.plc.scans)
    bench.assert_as_found()


def test_a_block_that_tracks_is_not_accused(tmp_path):
    bench, result = stepped(tmp_path, WINDS_UP | {"tracks_in_manual": True})
    assert len(jumps_on_return(bench)) == 1 and result.restore.output_jump is None
    assert not any(tag == "sp" for tag, _ in bench.wire.writes)


def test_kappa_is_ruled_out_before_any_write(tmp_path):
    loop = {"tracks_in_manual": False}
    bench, result = on_bench(tmp_path, lambda bench: bench.tune("kappa"), loop=loop)
    assert (result.outcome, result.reason, bench.wire.writes) == ("refused", "ruled-out", [])
