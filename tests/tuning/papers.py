"""Provides the papers' plants, as printed, and runs experiments on them in the simulator."""

import tomllib
from importlib.resources import files

import numpy as np

from agent.lti.model import Model
from hil_sim.plc import Plc
from hil_sim.spec import LoopSpec

_PLANTS = tomllib.loads((files("hil_sim.plant") / "benchmark_plants.toml").read_text())["plants"]
MODELS = {p["name"]: Model(tuple(p["num"]), tuple(p["den"]), p["delay_s"]) for p in _PLANTS}


def family(name):
    return [MODELS[plant["name"]] for plant in _PLANTS if name in plant["families"]]


def recorded(model, controller, duration_s, step=0.0, load=0.0):
    """Returns time, and PV and output as changes, after a step of the setpoint or the load."""
    now_s = 0.0
    spec = LoopSpec(plant=vars(model), controller=controller, load={"size": load})
    plc = Plc(spec, lambda: now_s, record=True)
    plc.write("sp", 50 + step)
    now_s = duration_s
    plc.catch_up()
    time_s, pv, op = np.array([(scan.time_s, scan.true_pv, scan.op) for scan in plc.scans]).T
    return time_s - time_s[0], pv - 50, op - 50
