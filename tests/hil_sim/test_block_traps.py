"""The bumps and traps of each block, as each block's docstring lists them."""

import pytest

from hil_sim.blocks import PANELS
from hil_sim.blocks.base import AUTO, CASCADE, MANUAL
from hil_sim.record import By
from hil_sim.spec import BLOCK_NAMES
from tests.hil_sim.bench import Bench, SteppedPlc

PID = ("rockwell-pid-dependent", "rockwell-pid-independent")
PIDE = ("rockwell-pide-dependent", "rockwell-pide-independent")
DELTAV = ("emerson-deltav", "emerson-deltav-series")

# From a steady 50 %, after one scan and after 100, with an error of 1 % and so a P term of 2 %.
AFTER_AN_INTEGRAL_OF_0 = {
    "iec-61131": (100, 100),
    "siemens-pid-compact": (2, 2),
    "siemens-fb41": (56, 100),
    "codesys-pid": (52 + 2 * 0.1 / 120, 52 + 2 * 10 / 120),
    **dict.fromkeys(DELTAV, (50.2, 70)),
    **dict.fromkeys((*PID, "eurotherm-3200", "delta-dtb"), (2, 2)),
}


@pytest.mark.parametrize("name", BLOCK_NAMES)
def test_what_an_integral_of_0_does_in_auto(name):
    bench = Bench(name).write(integral=0)
    outputs = bench.scan(pv=49), bench.scan(pv=49, times=99)
    assert outputs == pytest.approx(AFTER_AN_INTEGRAL_OF_0.get(name, (52, 52)))


@pytest.mark.parametrize("name", BLOCK_NAMES)
def test_what_a_higher_gain_does_in_auto(name):
    bench = Bench(name)
    before = bench.scan(pv=49)
    jump = bench.operate("gain", 2.5).scan(pv=49) - before
    others = {"iec-61131": 52 / 4, **dict.fromkeys((*PIDE, "codesys-pid"), 0)}
    assert jump == pytest.approx(others.get(name, 0.5), abs=0.01)


def test_iec_tr_rescales_the_bias():
    assert Bench("iec-61131").write(integral=240).scan() == pytest.approx(25)


def test_iec_manual_output_is_kp_times_x0():
    bench = Bench("iec-61131").write(mode=0, manual_op=-60)
    assert bench.scan() == pytest.approx(30)
    assert bench.write(gain=-1).scan() == pytest.approx(60)
    assert bench.write(manual_op=-30, integral=1e9).scan() == pytest.approx(30)
    assert bench.write(mode=1).scan() == pytest.approx(30)


def test_pid_compact_with_a_weight_bumps_in_steady_state():
    bench = Bench("siemens-pid-compact", setpoint_weight=0.5)
    assert bench.write(gain=0.6).scan() == pytest.approx(50 + 0.1 * (0.5 * 200 - 200))


def test_pid_compact_needs_an_edge_that_a_scan_sees():
    bench = Bench("siemens-pid-compact")

    def state_after(**values):
        bench.write(**values).scan()
        return bench["mode"]

    assert state_after(mode_request=4) == 3
    bench.write(mode_activate=1)
    assert state_after(mode_activate=0) == 3
    assert state_after(mode_activate=1) == 4
    assert state_after(mode_request=3, mode_activate=1) == 4
    assert state_after(mode_activate=0) == 4
    assert state_after(mode_activate=1) == 3
    assert state_after(manual_enable=1) == 4
    assert state_after(manual_enable=0) == 3


def test_pid_compact_loads_all_that_is_staged_even_if_it_is_stale():
    bench = Bench("siemens-pid-compact", setpoint_weight=0.5)
    bench.write(staged_gain=0.7).scan()
    assert bench["gain"] == 0.5
    bench.write(load_staged=1).scan()
    tags = ("gain", "integral", "setpoint_weight", "cycle", "load_staged")
    assert [bench[tag] for tag in tags] == [0.7, 20, 1, 1, 0]


def test_pid_compact_acts_once_in_its_own_cycle():
    bench = Bench("siemens-pid-compact").write(cycle=1.0)
    assert bench.scan(pv=49, times=9) == 50
    assert bench.scan(pv=49) == pytest.approx(52 + 2 / 120)


def test_fb41_holds_its_integral_with_one_bit_and_drops_it_with_another():
    assert Bench("siemens-fb41").write(integral_hold=1).scan(pv=49, times=100) == pytest.approx(52)
    assert Bench("siemens-fb41").write(i_enable=0).scan(pv=49) == pytest.approx(2, abs=0.01)


def test_fb41_derivative_is_switched_by_its_bit_and_not_by_its_time():
    assert Bench("siemens-fb41").write(derivative=5000).scan(pv=49) == pytest.approx(52, abs=0.01)
    bench = Bench("siemens-fb41").write(derivative=0, derivative_enable=1)
    assert bench.scan(pv=49) == pytest.approx(53, abs=0.01)


@pytest.mark.parametrize("name", PID)
def test_rockwell_pid_rewrites_its_bias_on_the_way_to_auto(name):
    bench = Bench(name).go_manual()
    bench.write(integral=0).scan(pv=49)
    assert bench["bias"] == 0
    assert bench.write(mode=0).scan(pv=49) == pytest.approx(50)
    assert bench["bias"] == pytest.approx(48)


def test_rockwell_pid_station_wins_over_software_manual():
    bench = Bench(PID[0]).write(station_manual=1, mode=1, manual_op=20)
    assert bench.scan(pv=40) == 50
    assert bench.write(station_manual=0).scan(pv=40) == 20


def test_rockwell_reads_its_gains_by_the_equation_bit():
    assert Bench(PID[0]).write(equation=0).block.ideal() == pytest.approx((2, 1, 0))


def test_pide_clears_a_request_and_ignores_it_under_program_control():
    bench = Bench(PIDE[0])
    bench.write(manual_request=1).scan()
    assert [bench[tag] for tag in ("manual_request", "in_manual", "mode")] == [0, 1, 0]
    bench.block.put("program_control", 1)
    assert bench.write(auto_request=1, manual_op=20).scan() == 50
    assert [bench[tag] for tag in ("auto_request", "in_manual", "mode")] == [0, 1, 0]


def test_pide_without_integral_loses_its_bias_at_a_limit():
    bench = Bench(PIDE[0]).write(integral=0)
    assert bench.scan(pv=20) == 100
    assert bench.scan(pv=50) == pytest.approx(40)


def test_codesys_settings_wait_for_a_scan_in_manual():
    bench = Bench("codesys-pid").write(gain=1.0, mode=1).write(mode=0)
    bench.scan()
    assert (bench["gain"], bench.block.ideal().kc) == (1, 2)
    bench.go_manual().write(mode=0)
    assert bench.scan(pv=49) == pytest.approx(54, abs=0.01)


def test_codesys_stops_with_a_tn_of_0():
    assert Bench("codesys-pid").write(integral=0).go_manual().write(mode=0).scan(pv=40) == 50


def test_deltav_shows_cascade_by_another_code_than_it_is_asked_for():
    bench = Bench(DELTAV[0], mode="cascade")
    assert (bench["mode_request"], bench["mode"], bench.block.mode) == (48, 32, CASCADE)
    with pytest.raises(PermissionError):
        bench.write(sp=210)
    with pytest.raises(ValueError, match="permitted"):
        bench.write(mode_request=32)


def test_deltav_out_is_writable_only_once_the_block_is_in_man():
    bench = Bench(DELTAV[0]).write(mode_request=8)
    with pytest.raises(PermissionError):
        bench.write(op=30)
    bench.scan()
    assert bench.write(op=30).scan() == 30


@pytest.mark.parametrize("name", PANELS)
def test_a_panels_bias_replaces_its_integral(name):
    assert Bench(name).write(bias=432, integral=0).scan(pv=49) == pytest.approx(45.2)


@pytest.mark.parametrize("name", PANELS)
@pytest.mark.parametrize("write", [{"gain": 0}, {"integral": 10_000}, {"sp": 4001}])
def test_a_panel_refuses_what_is_out_of_range(name, write):
    with pytest.raises(ValueError, match="takes"):
        Bench(name).write(**write)


@pytest.mark.parametrize(
    ("name", "shown"),
    [("eurotherm-3200", 0x7FFF), ("omron-e5cc", 0x7FFF), ("delta-dtb", 0x8003 - 0x10000)],
)
def test_a_panel_shows_a_code_for_a_bad_pv(name, shown):
    plc = SteppedPlc(name)
    assert plc.read(["pv"]) == [500]
    plc.pv_code = float("nan")
    plc.step()
    assert plc.read(["pv", "op"]) == [shown, 500]


@pytest.mark.parametrize(
    ("name", "tag", "off", "on"),
    [("omron-e5cc", "command", 0, 1), ("delta-dtb", "write_enable", 0, 1)],
)
def test_a_panel_takes_no_remote_write_until_writing_is_enabled(name, tag, off, on):
    plc = SteppedPlc(name)
    plc.write(tag, off, By.CLIENT)
    with pytest.raises(PermissionError):
        plc.write("sp", 510, By.CLIENT)
    plc.write("sp", 520, By.OPERATOR)
    plc.write(tag, on, By.CLIENT)
    plc.write("sp", 530, By.CLIENT)
    assert plc.read(["sp"]) == [530]


@pytest.mark.parametrize(
    ("name", "writes", "stored"),
    [
        ("eurotherm-3200", [("sp", 510), ("mode", 1), ("manual_op", 400)], 2),
        ("delta-dtb", [("sp", 510), ("mode", 2), ("op", 400)], 3),
        ("omron-e5cc", [("sp", 510), ("command", 0x0901), ("manual_op", 400)], 3),
        ("omron-e5cc", [("command", 0x0401), ("sp", 510), ("gain", 400)], 0),
        ("omron-e5cc", [("command", 0x0401), ("sp", 510), ("command", 0x0500)], 1),
        ("omron-e5cc", [("command", 0x0401), ("sp", 510), ("command", 0x0400)], 1),
        ("siemens-fb41", [("sp", 51)], 0),
    ],
)
def test_writes_that_wear_the_eeprom_are_counted(name, writes, stored):
    plc = SteppedPlc(name)
    for tag, value in writes:
        plc.write(tag, value, By.CLIENT)
    assert plc.eeprom_writes == stored


def test_omron_shows_its_commands_as_bits():
    bench = Bench("omron-e5cc")
    assert (bench["mode"], bench.block.mode) == (1 << 9, AUTO)
    bench.write(command=0x0901).write(command=0x0401).write(sp=2100)
    assert (bench["mode"], bench.block.mode) == (0b110_0011_0000, MANUAL)
    with pytest.raises(ValueError, match="no command"):
        bench.write(command=0x0902)


def test_delta_output_is_writable_only_in_manual_and_code_1_is_on_off():
    with pytest.raises(PermissionError):
        Bench("delta-dtb").write(op=300)
    assert Bench("delta-dtb").write(mode=2, op=300).scan() == pytest.approx(30)
    assert Bench("delta-dtb").write(mode=1).scan(pv=49.9) == 100
