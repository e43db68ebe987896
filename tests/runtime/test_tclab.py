"""A plant and a PID controller that others wrote: tclab's heater model under simple-pid."""

import asyncio
import random

import control
import numpy as np
import pytest
from simple_pid import PID
from tclab import TCLabModel

from agent.controller.block import Block
from agent.simulation.plant_file import throwaway_runner
from agent.site.schema import Loop
from drivers.memory import MemoryDriver
from hil_sim.virtual_time import run_on_virtual_time
from tests.harness import choices

SCAN_S = 1.0
TAGS = ("pv", "sp", "op", "gain", "integral", "derivative", "mode")
LOOP = Loop.model_validate(
    {
        "connection": "lab",
        "profile": "generic-ideal",
        "action": "reverse",
        "sample_time_s": SCAN_S,
        "pv_range": (0, 100),
        "op_range": (0, 100),
        "limits": {"pv": (30, 70), "op": (0, 100), "max_step": 5, "max_duration_s": 6000},
        "tags": {tag: tag for tag in TAGS},
    }
)


class Lab:
    """Heater 1 under simple-pid, settled at 50 degrees, as a bank of tags."""

    def __init__(self, kc, ti_s, seed):
        random.seed(seed)  # The model draws its noise from the global generator.
        self.model = TCLabModel(synced=False)
        self.pid = PID(setpoint=50, sample_time=None, output_limits=(0, 100), starting_output=48)
        self.tags = {"sp": 50.0, "gain": kc, "integral": ti_s, "derivative": 0.0, "mode": 1.0}
        self.scans, self.load = 0, 0.0
        self.run(3000)
        self.zero_s = None

    def run(self, scans):
        errors, tags = [], self.tags
        for _ in range(scans):
            self.scans += 1
            self.model.update(self.scans * SCAN_S)
            kc, ti_s = tags["gain"], tags["integral"]
            self.pid.tunings = kc, kc / ti_s if ti_s else 0.0, kc * tags["derivative"]
            self.pid.setpoint = tags["sp"]
            tags["pv"] = self.model.T1
            tags["op"] = self.pid(tags["pv"], dt=SCAN_S)
            self.model.Q1(tags["op"] + self.load)
            errors.append(tags["sp"] - tags["pv"])
        return np.array(errors)

    def catch_up(self):
        now_s = asyncio.get_running_loop().time()
        if self.zero_s is None:
            self.zero_s = now_s - (self.scans + 0.5) * SCAN_S
        self.run(int((now_s - self.zero_s) / SCAN_S) - self.scans)

    async def read(self, tags):
        self.catch_up()
        return [self.tags[tag] for tag in tags]

    async def write(self, tag, value):
        self.catch_up()
        self.tags[tag] = value


def tuned_by(method, kc, ti_s, seed):
    async def job():
        block = Block("T1", LOOP, MemoryDriver(Lab(kc, ti_s, seed)), "lab")
        with throwaway_runner(block) as runner:
            return await runner.tune(choices(method).request())

    return run_on_virtual_time(job())


def load_iae(settings):
    """Less the error that the sensor's steps leave at rest anyway."""
    lab = Lab(settings.kc, settings.ti_s, seed=0)
    at_rest = np.abs(lab.run(900)).sum()
    lab.load = 25.0
    return float(np.abs(lab.run(900)).sum() - at_rest) * SCAN_S


def gain_margin(settings):
    """On the model's own equations, for its heaters and the first thermistor."""
    a = [[-0.06, 0.01, 0], [0.01, -0.06, 0], [1 / 140, 0, -1 / 140]]
    plant = control.c2d(control.ss(a, [[200 / 5720], [0], [0]], [[0, 0, 1]], 0), SCAN_S)
    pi = settings.kc * control.tf([1 + SCAN_S / settings.ti_s, -1], [1, -1], SCAN_S)
    omega = np.geomspace(1e-3, 3, 2000)
    return control.stability_margins(control.frequency_response(plant * pi, omega))[0]


@pytest.mark.slow
def test_auto_beats_the_overshoot_rule_at_a_gain_margin_above_2():
    starts = [(1.0, 50.0, 1), (1.0, 50.0, 2), (5.0, 100.0, 2), (12.0, 60.0, 3)]
    auto, rule = (
        [tuned_by(method, *start) for start in starts] for method in ("auto", "overshoot")
    )
    assert all(each.settings and gain_margin(each.settings) > 2 for each in auto)
    # With this sensor, the overshoot test often finds no room for the gain that it needs.
    by_the_rule = [load_iae(each.settings) for each in rule if each.settings]
    assert max(load_iae(each.settings) for each in auto) < min(by_the_rule)
