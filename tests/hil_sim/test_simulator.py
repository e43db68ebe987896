import asyncio

import numpy as np
import pytest
from scipy import signal

from hil_sim.blocks.base import AUTO, MANUAL
from hil_sim.blocks.generic_ideal import GenericIdealBlock
from hil_sim.plant.field import Sensor, Valve
from hil_sim.plant.process import Plant
from hil_sim.plc import Plc
from hil_sim.spec import FaultKind, LoopSpec, PlantSpec, SensorSpec, ValveSpec
from hil_sim.virtual_time import run_on_virtual_time


def step_response(num, den, delay_s, scan_s=0.1, scans=100):
    plant = Plant(PlantSpec(num=num, den=den, delay_s=delay_s), scan_s)
    return np.arange(1, scans + 1) * scan_s, np.array([plant.step(1.0) for _ in range(scans)])


@pytest.mark.parametrize("delay_s", [0.0, 0.03, 1.0, 1.27])
@pytest.mark.parametrize(
    ("num", "den", "exact"),
    [
        ([2.0], [3.0, 1.0], lambda t: 2 * (1 - np.exp(-t / 3))),
        ([0.5], [1.0, 0.0], lambda t: 0.5 * t),
        ([1.0], [5.0, -1.0], lambda t: np.exp(t / 5) - 1),
        ([1e-20], [1e-20, 1e-20], lambda t: 1 - np.exp(-t)),
    ],
)
def test_steps_are_exact_for_any_delay(num, den, exact, delay_s):
    time_s, response = step_response(num, den, delay_s)
    assert response == pytest.approx(exact(np.maximum(time_s - delay_s, 0)), abs=1e-9)


def test_a_high_order_plant_with_feedthrough_agrees_with_scipy():
    num, den = [0.5, -1.0, 2.0, 1.0], [1.0, 2.0, 4.0, 1.0]
    time_s, response = step_response(num, den, 0.0)
    assert response == pytest.approx(signal.step((num, den), T=np.append(0, time_s))[1][1:])


@pytest.mark.parametrize(("delay_s", "first_scan"), [(1.0, 10), (0.95, 10), (1.05, 11)])
def test_pure_delay(delay_s, first_scan):
    _, response = step_response([3.0], [1.0], delay_s)
    assert response.tolist() == [0.0] * (first_scan - 1) + [3.0] * (101 - first_scan)


def test_backlash_swallows_its_whole_width_on_a_reversal():
    valve = Valve(ValveSpec(backlash=2), 50)
    assert [valve.move(demand) for demand in (50.5, 55, 53.5, 52)] == [50, 54, 54, 53]


def test_a_sticking_valve_jumps_to_the_demand():
    valve = Valve(ValveSpec(stiction=3), 50)
    assert [valve.move(demand) for demand in (52, 53.5, 51, 50)] == [50, 53.5, 53.5, 50]


def test_the_sensor_is_noisy_quantised_drifting_and_seeded():
    spec = SensorSpec(noise=0.5, quantum=0.25, drift_per_s=0.01)
    sensor, twin = Sensor(spec, seed=3), Sensor(spec, seed=3)
    values = np.array([sensor.measure(50, time_s=200) for _ in range(4000)])
    assert (values.mean(), values.std()) == pytest.approx((52, 0.5), abs=0.03)
    assert not (values % 0.25).any()
    assert values[:9].tolist() == [twin.measure(50, 200) for _ in range(9)]


def test_filtered_noise_keeps_its_size():
    sensor = Sensor(SensorSpec(noise=0.5, noise_lag_s=2.0), seed=0)
    values = np.array([sensor.measure(50, time_s) for time_s in range(8000)])
    assert values.std() == pytest.approx(0.5, abs=0.02)
    assert np.corrcoef(values[1:], values[:-1])[0, 1] == pytest.approx(np.exp(-0.5), abs=0.03)


def block(**changes):
    settings = {"scan_s": 1.0, "reverse": True, "gain": 2.0, "integral": 10.0, "derivative": 0.0}
    return GenericIdealBlock(**settings | changes)


@pytest.mark.parametrize(("reverse", "outputs"), [(True, [52.2, 52.4]), (False, [47.8, 47.6])])
def test_pi_action(reverse, outputs):
    pid = block(reverse=reverse)
    assert [pid.scan(49), pid.scan(49)] == pytest.approx(outputs)


def test_zero_integral_time_freezes_the_integral_and_a_gain_change_moves_only_p():
    pid = block()
    pid.scan(49)
    pid.integral, pid.gain = 0.0, 5.0
    assert [pid.scan(49), pid.scan(49)] == pytest.approx([55.2, 55.2])


def test_derivative_acts_on_pv_alone():
    pid = block(integral=0.0, derivative=10.0)
    pid.scan(50)
    pid.sp = 51
    assert [pid.scan(50), pid.scan(51)] == pytest.approx([52, 40])


def test_derivative_on_the_error_kicks():
    pid = block(integral=0.0, derivative=10.0, derivative_on_error=True)
    pid.scan(50)
    pid.sp = 51
    assert pid.scan(50) == pytest.approx(52 + 10)


def test_the_setpoint_weight_acts_on_changes_and_changing_it_moves_nothing():
    pid = block(integral=0.0, setpoint_weight=0.25)
    pid.sp = 54
    assert pid.scan(50) == pytest.approx(52)
    pid.setpoint_weight = 1.0
    assert pid.scan(50) == pytest.approx(52)


def test_the_integral_does_not_wind_up():
    pid = block()
    assert [pid.scan(40) for _ in range(500)][-1] == 100
    assert pid.scan(50) == pytest.approx(80)


def test_manual_to_auto_is_bumpless():
    pid = block(integral=0.0, mode=MANUAL, manual_op=30)
    assert pid.scan(45) == 30
    pid.mode = AUTO
    assert pid.scan(45) == 30


def test_the_loop_rejects_a_load_step_and_shows_engineering_units():
    now_s = 0.0
    spec = LoopSpec(
        plant={"num": [2.0], "den": [5.0, 1.0], "delay_s": 1.0},
        controller={"scan_s": 0.1, "kc": 1.0, "ti_s": 5.0},
        load={"at_s": 10.0, "size": 4.0},
    )
    plc = Plc(spec, lambda: now_s, pv_range=(100, 300), op_range=(4, 20))
    now_s = 9.0
    assert plc.read(["pv", "sp", "op"]) == [200, 200, 12]
    now_s = 100.0
    assert plc.read(["pv", "op"]) == pytest.approx([200, 12 - 0.04 * 16])


def test_virtual_time_jumps_and_keeps_the_order_of_timers():
    async def main():
        woken = []

        async def sleeper(seconds):
            await asyncio.sleep(seconds)
            woken.append(asyncio.get_running_loop().time())

        await asyncio.gather(sleeper(1e7), sleeper(0.5), sleeper(3600))
        return woken

    assert run_on_virtual_time(main()) == pytest.approx([0.5, 3600, 1e7])


def test_virtual_time_reports_a_deadlock():
    with pytest.raises(RuntimeError, match="stuck"):
        run_on_virtual_time(asyncio.Event().wait())


def test_every_key_and_fault_of_a_plant_file_is_described():
    schema = LoopSpec.model_json_schema()
    tables = [schema, *schema["$defs"].values()]
    keys = [item for table in tables for item in table.get("properties", {}).items()]
    assert keys and [name for name, key in keys if not key.get("description")] == []
    assert all(kind.description for kind in FaultKind)
