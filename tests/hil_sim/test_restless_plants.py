"""Tests the simulator's wandering loads, filters, analyser, actuator, skew and run-in."""

import math

import numpy as np
import pytest
from pydantic import ValidationError

from hil_sim.plant.field import Actuator, Sensor, flow_change, flow_slope
from hil_sim.plant.wander import WanderingLoad
from hil_sim.plc import Plc
from hil_sim.spec import LoopSpec, SensorSpec, ValveSpec, WanderSpec

LOW_PASS = {"kind": "low-pass", "size": 1.0, "time_s": 20.0}


def plc_after(duration_s, seed=0, controller=None, **tables):
    start = {"scan_s": 0.5, "kc": 0.3, "ti_s": 60.0} | (controller or {})
    plant = {"num": [3.5], "den": [23.0, 1.0], "delay_s": 3.0}
    now = [0.0]
    spec = LoopSpec(plant=plant, controller=start, **tables)
    plc = Plc(spec, lambda: now[0], seed=seed, record=True)
    now[0] = duration_s
    plc.catch_up()
    return plc


def loads(scans, stream="", **keys):
    load = WanderingLoad(WanderSpec(**keys), 0.5, stream)
    return np.array([load.step(0.5 * scan) for scan in scans])


def test_low_pass_noise_has_its_size_and_time_constant():
    load = loads(range(40_000), kind="low-pass", size=2.0, time_s=5.0)
    assert load.std() == pytest.approx(2.0, rel=0.05)
    assert np.corrcoef(load[10:], load[:-10])[0, 1] == pytest.approx(1 / math.e, abs=0.04)


def test_a_random_walk_moves_by_its_size_and_passes_through_0_at_time_0():
    load = loads(range(-20_000, 20_000), kind="random-walk", size=2.0, time_s=5.0)
    for part in np.split(load, 2):
        assert np.diff(part[::10]).std() == pytest.approx(2.0, rel=0.06)
    assert load[19_999] == 0


def test_a_sinusoid_has_its_period_and_phase():
    load = loads(range(-2, 4), kind="sinusoid", size=3.0, time_s=2.0, phase_deg=90.0)
    assert load == pytest.approx([-3, 0, 3, 0, -3, 0])


def test_only_a_sinusoid_has_a_phase():
    with pytest.raises(ValidationError, match="for a sinusoid"):
        WanderSpec(**LOW_PASS, phase_deg=10.0)


def test_loads_add_up_follow_the_seed_and_leave_the_noise_as_it_was():
    def pv_and_noise(*wander, seed=0):
        scans = plc_after(100, seed, {"mode": "manual"}, wander=wander, sensor={"noise": 0.1}).scans
        return np.array([(scan.true_pv - 50, scan.pv - scan.true_pv) for scan in scans]).T

    sinusoid = {"kind": "sinusoid", "size": 1.0, "time_s": 50.0}
    both, one, other = (
        pv_and_noise(LOW_PASS, sinusoid),
        pv_and_noise(LOW_PASS),
        pv_and_noise(sinusoid),
    )
    assert both[0] == pytest.approx(one[0] + other[0])
    assert both[1] == pytest.approx(pv_and_noise()[1])
    assert not np.allclose(one[0], pv_and_noise(LOW_PASS, seed=1)[0])


def test_a_filter_and_a_valve_lag_each_trail_a_ramp_by_their_time_constant():
    sensor, actuator = Sensor(SensorSpec(filter_s=2.0), 0), Actuator(ValveSpec(lag_s=2.0), 0, 0.5)
    ramp = np.arange(0, 60.5, 0.5)
    assert [sensor.measure(each, each) for each in ramp][-1] == pytest.approx(58)
    assert [actuator.move(each) for each in ramp][-1] == pytest.approx(58)


@pytest.mark.parametrize(
    ("delay_s", "shown"), [(0.0, [0, 0, 0, 3, 3, 3, 6, 6, 6]), (0.2, [0, 0, 0, 0, 0, 3, 3, 3, 6])]
)
def test_an_analyser_holds_each_sample_and_shows_it_late(delay_s, shown):
    sensor = Sensor(SensorSpec(sample_s=0.3, delay_s=delay_s), 0)
    assert [sensor.measure(scan, 0.1 * scan) for scan in range(9)] == shown


def test_a_rate_limit_holds_both_ways():
    actuator = Actuator(ValveSpec(rate_per_s=4.0), 50, 0.5)
    assert [actuator.move(each) for each in (55, 55, 55, 40)] == [52, 54, 55, 53]


def test_an_equal_percentage_valve_has_a_slope_of_1_at_50():
    valve = ValveSpec(rangeability=50.0)
    assert flow_slope(valve, 0) == 1
    assert flow_slope(valve, 50) / flow_slope(valve, -50) == pytest.approx(50)
    slope = (flow_change(valve, 20.001) - flow_change(valve, 20)) / 0.001
    assert slope == pytest.approx(flow_slope(valve, 20), rel=1e-3)


@pytest.mark.parametrize("block", ["generic-ideal", "siemens-fb41"])
def test_a_skewed_output_is_one_scan_older_than_pv(block):
    start = {"block": block, "op_one_scan_old": True}
    plc = plc_after(10, controller=start, sensor={"noise": 1.0})
    assert plc.read(["pv", "op"]) == pytest.approx([plc.scans[-1].pv, plc.scans[-2].op])


def test_a_loop_that_has_been_running_is_found_in_motion_and_has_recorded_nothing():
    start = {"kc": 3.0, "ti_s": 20.0, "running_for_s": 500.0}
    plc = plc_after(20, controller=start, wander=[LOW_PASS])
    assert abs(plc.scans[0].true_pv - 50) > 0.1
    assert (plc.scans[0].time_s, plc.traffic, plc.faults_met) == (0, [], [])
