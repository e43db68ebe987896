"""A plant and a PID controller that others wrote: tclab's heater model under simple-pid."""

import itertools
import random
import statistics

import control
import numpy as np
import pytest
from simple_pid import PID
from tclab import TCLabModel

from agent.api import rehearse

SCAN_S = 1.0
LOOP = {
    "profile": "generic-ideal",
    "action": "reverse",
    "sample_time_s": SCAN_S,
    "pv_range": (0, 100),
    "op_range": (0, 100),
    "limits": {"pv": (30, 70), "op": (0, 100), "max_step": 5, "max_duration_s": 6000},
}


class Lab:
    """Heater 1 under simple-pid, settled at 50 degrees."""

    scan_s = SCAN_S

    def __init__(self, kc, ti_s, seed):
        random.seed(seed)  # The model draws its noise from the global generator.
        self.model = TCLabModel(synced=False)
        self.pid = PID(setpoint=50, sample_time=None, output_limits=(0, 100), starting_output=48)
        self.tags = {"sp": 50.0, "gain": kc, "integral": ti_s, "derivative": 0.0, "mode": 1.0}
        self.scans, self.load = 0, 0.0
        self.iae(3000)

    def scan(self):
        tags = self.tags
        self.scans += 1
        self.model.update(self.scans * SCAN_S)
        kc, ti_s = tags["gain"], tags["integral"]
        self.pid.tunings = kc, kc / ti_s if ti_s else 0.0, kc * tags["derivative"]
        self.pid.setpoint = tags["sp"]
        tags["pv"] = self.model.T1
        tags["op"] = self.pid(tags["pv"], dt=SCAN_S)
        self.model.Q1(tags["op"] + self.load)

    def iae(self, scans):
        total = 0.0
        for _ in range(scans):
            self.scan()
            total += abs(self.tags["sp"] - self.tags["pv"]) * SCAN_S
        return total


def load_iae(settings):
    """Returns the IAE after a load, less the error that the sensor's steps leave anyway."""
    lab = Lab(settings["kc"], settings["ti_s"], seed=0)
    at_steady_state = lab.iae(900)
    lab.load = 25.0
    return lab.iae(900) - at_steady_state


def gain_margin(settings):
    """Returns the gain margin on the model's own equations, for the first thermistor."""
    a = [[-0.06, 0.01, 0], [0.01, -0.06, 0], [1 / 140, 0, -1 / 140]]
    plant = control.c2d(control.ss(a, [[200 / 5720], [0], [0]], [[0, 0, 1]], 0), SCAN_S)
    pi = settings["kc"] * control.tf([1 + SCAN_S / settings["ti_s"], -1], [1, -1], SCAN_S)
    omega = np.geomspace(1e-3, 3, 2000)
    return control.stability_margins(control.frequency_response(plant * pi, omega))[0]


@pytest.mark.slow
def test_auto_beats_the_overshoot_rules_median_at_a_gain_margin_above_2():
    def tuned_by(method, seeds):
        starts = itertools.product([(1.0, 50.0), (5.0, 100.0), (12.0, 60.0)], seeds)
        return [rehearse(Lab(*old, seed), LOOP, method=method)["settings"] for old, seed in starts]

    auto = tuned_by("auto", range(2))
    assert all(each and gain_margin(each) > 2 for each in auto)
    # With this sensor, the overshoot test has the headroom for its gain in under half of its runs,
    # and its IAE then scatters from 100 to 280. So every run of auto is held to its median.
    by_the_rule = [load_iae(each) for each in tuned_by("overshoot", range(8)) if each]
    assert max(map(load_iae, auto)) < statistics.median(by_the_rule)
