"""What every block must do: its equation, its units, its modes, and its options."""

import math

import pytest

from hil_sim.blocks import BLOCKS
from hil_sim.blocks.base import AUTO, CASCADE, MANUAL
from hil_sim.spec import BLOCK_NAMES, BLOCKS_WITH, ControllerSpec
from tests.hil_sim.bench import START, Bench

# A heater with Kc = 2 % per %, Ti = 120 s and Td = 15 s, on a range of 400 degrees.
NATIVE = {
    "generic-ideal": (2, 120, 15),
    "generic-series": (1.70711, 102.426, 17.5736),
    "generic-parallel": (2, 1 / 60, 30),
    "iec-61131": (-0.5, 120, 15),
    "siemens-pid-compact": (0.5, 120, 15),
    "siemens-fb41": (0.5, 120_000, 15_000),
    "rockwell-pid-dependent": (2, 2, 0.25),
    "rockwell-pid-independent": (2, 1 / 60, 30),
    "rockwell-pide-dependent": (2, 2, 0.25),
    "rockwell-pide-independent": (2, 1, 0.5),
    "codesys-pid": (0.5, 120, 15),
    "emerson-deltav": (2, 120, 15),
    "emerson-deltav-series": (1.70711, 102.426, 17.5736),
    "eurotherm-3200": (2000, 120, 15),
    "omron-e5cc": (2000, 120, 15),
    "delta-dtb": (2000, 120, 15),
}
SERIES_LAG_S = {"generic-series": 17.5736 / 10, "emerson-deltav-series": 17.5736 / 8}
every_block = pytest.mark.parametrize("name", BLOCK_NAMES)


def test_a_plant_file_can_name_every_block():
    assert {*BLOCK_NAMES} == {*BLOCKS} == {*NATIVE}


@every_block
def test_the_settings_are_in_the_vendors_units(name):
    bench = Bench(name, td_s=15.0)
    held = [bench[tag] for tag in ("gain", "integral", "derivative")]
    assert held == pytest.approx(NATIVE[name], rel=1e-5)
    assert bench.block.ideal() == pytest.approx((2, 120, 15))


@every_block
@pytest.mark.parametrize("sign", [1, -1], ids=["reverse", "direct"])
def test_the_answer_to_a_ramp_is_that_of_the_worked_figure(name, sign):
    """The series forms filter all three terms, which delays their answer by the filter's lag."""
    bench = Bench(name, reverse=sign > 0, td_s=15.0)
    for scan in range(1, 1001):
        op = bench.scan(50 - scan / 1000)
    time_s = 100 - SERIES_LAG_S.get(name, 0)
    move = 2 * 0.01 * (time_s + time_s**2 / 2 / 120 + 15)
    assert op == pytest.approx(50 + sign * move, abs=0.005)


@every_block
def test_a_setpoint_step_moves_the_output_by_the_gain(name):
    share = 0.35 if name == "omron-e5cc" else 1
    assert Bench(name).operate("sp", 55).scan() == pytest.approx(50 + share * 2 * 5, abs=0.02)


@every_block
@pytest.mark.parametrize("derivative_on", ["pv", "error"])
def test_a_setpoint_step_kicks_only_a_derivative_on_the_error(name, derivative_on):
    bench = Bench(name, td_s=1.0, derivative_on=derivative_on)
    kicks = bench.operate("sp", 51).scan() > 53
    always = name in ("iec-61131", "siemens-fb41", "codesys-pid")
    never = name in ("eurotherm-3200", "omron-e5cc", "delta-dtb")
    assert kicks == (always or (derivative_on == "error" and not never))


@every_block
def test_auto_goes_on_from_the_manual_output(name):
    bench = Bench(name).go_manual()
    assert bench.operate("manual_op", 37).scan(pv=47) == pytest.approx(37)
    assert bench.block.mode == MANUAL
    assert bench.operate("mode", AUTO).scan(pv=47) == pytest.approx(37, abs=0.01)
    assert bench.block.mode == AUTO


@every_block
def test_only_the_iec_block_winds_up(name):
    bench = Bench(name, ti_s=5.0)
    assert bench.scan(pv=40, times=1000) == pytest.approx(100)
    assert (bench.scan(pv=51) == 100) == (name == "iec-61131")


@pytest.mark.parametrize("name", BLOCKS_WITH["sp_tracks"])
@pytest.mark.parametrize(("sp_tracks", "sp"), [(True, 188), (False, 200)])
def test_the_setpoint_can_track_pv_in_manual(name, sp_tracks, sp):
    bench = Bench(name, sp_tracks=sp_tracks).go_manual()
    bench.scan(pv=47)
    bench.operate("mode", AUTO).scan(pv=49)
    assert bench["sp"] == pytest.approx(sp)


@pytest.mark.parametrize("name", BLOCKS_WITH["p_on"])
def test_with_p_on_pv_only_the_integral_answers_the_setpoint(name):
    bench = Bench(name, p_on="pv").operate("sp", 55)
    assert bench.scan(times=120) == pytest.approx(50 + 2 * 5 * 12 / 120)
    assert bench.scan(pv=49) == pytest.approx(53, abs=0.02)


@pytest.mark.parametrize("name", BLOCKS_WITH["setpoint_weight"])
def test_a_setpoint_weight_scales_the_first_move(name):
    assert Bench(name, setpoint_weight=0.5).operate("sp", 55).scan() == pytest.approx(55, abs=0.02)


@pytest.mark.parametrize("name", BLOCKS_WITH["cascade"])
def test_a_master_moves_the_setpoint_only_in_cascade(name):
    bench = Bench(name, mode="cascade")
    bench.scan(times=999)
    assert bench.block.sp == pytest.approx(50.2, abs=0.001)
    bench.operate("mode", AUTO).scan(times=500)
    assert bench.block.sp == pytest.approx(50.2, abs=0.001)
    bench.operate("mode", CASCADE).scan(times=1000)
    assert bench.block.sp == pytest.approx(50.0, abs=0.001)


@pytest.mark.parametrize("name", ["generic-ideal", "siemens-fb41", "eurotherm-3200"])
@pytest.mark.parametrize(
    ("option", "share"), [({"sp_filter_s": 1.0}, 1 - math.exp(-1)), ({"sp_ramp_per_s": 2.0}, 0.4)]
)
def test_a_filter_or_a_ramp_holds_the_setpoint_back(name, option, share):
    bench = Bench(name, ti_s=9999.0, **option).operate("sp", 55)
    assert bench.scan(times=10) == pytest.approx(50 + 2 * 5 * share, abs=0.002)


@pytest.mark.parametrize("option", [{"sp_tracks": True}, {"p_on": "pv"}, {"mode": "cascade"}])
def test_an_option_that_the_block_lacks_is_refused(option):
    with pytest.raises(ValueError, match="which siemens-fb41 lacks"):
        ControllerSpec(block="siemens-fb41", **START, **option)


def test_the_series_block_with_its_filter_equals_this_ideal_one():
    bench, s = Bench("emerson-deltav-series", td_s=15.0), 0.07j
    gain, reset_s, rate_s = (bench[tag] for tag in ("gain", "integral", "derivative"))
    kc, ti_s, td_s = bench.block.ideal_with_its_filter()
    lag = 1 + rate_s / 8 * s
    series = gain * (1 + 1 / (reset_s * s)) * (1 + rate_s * s) / lag
    assert kc * (1 + 1 / (ti_s * s) + td_s * s / lag) == pytest.approx(series)
