"""Records simulated loops, and analyses the recordings."""

import math

import pytest

from agent.analysis.analysis import Analysis
from agent.analysis.target import Target
from agent.bench.recordings import Recorder, setpoint_steps
from agent.core.request import Choices
from agent.lti.model import Model
from agent.lti.prediction import predict
from agent.simulation.plant_file import PlantFile
from agent.tuning.robust import Constraints, UncertainModel, optimum

PERIOD_S = 35.0

over_seeds = pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]
)


def plant(num=(2.0,), den=(30.0, 1.0), delay_s=6.0, sensor=None, valve=None, load=None, **start):
    tables = {
        "plant": {"num": num, "den": den, "delay_s": delay_s},
        "controller": {"scan_s": 0.5, "kc": 0.8, "ti_s": 25.0, **start},
        "limits": {"pv": (5, 95), "op": (0, 100), "max_step": 5, "max_duration_s": 1800},
        "sensor": sensor or {"noise": 0.1},
        "valve": valve or {},
        "load": load or {},
    }
    return PlantFile.model_validate(tables)


def stepped(loop, script=setpoint_steps, steps=2, every=1, period_s=PERIOD_S, seed=1):
    recorder = Recorder(loop, seed=seed, every=every)
    script(recorder, period_s, steps)
    return recorder.trend()


def left_alone(loop, duration_s=1500, seed=1):
    recorder = Recorder(loop, seed=seed)
    recorder.run(duration_s)
    return recorder.trend()


def analysed(trend, target=None, **choices):
    return Analysis(trend, "TIC101", Choices(**choices).request(), target or Target()).result()


def true_model(loop):
    sign = math.copysign(1.0, loop.plant.num[-1])
    model = Model(loop.plant.num, loop.plant.den, loop.plant.delay_s).scaled(sign)
    return model.sampled_every(loop.controller.scan_s)


def true_ms(loop, result):
    assert result.settings, result.message
    return predict(true_model(loop), result.settings, 0.0, loop.controller.scan_s).ms or math.inf


def iae_over_the_best(loop, result):
    best = optimum(UncertainModel(true_model(loop)), Constraints(1.6))
    return predict(true_model(loop), result.settings, 0.0, loop.controller.scan_s).iae / best.cost


def warns(result, words):
    return any(words in warning for warning in result.warnings)
