"""Plain textbook loops, simulated apart from both the calibration's loops and hil_sim."""

import math
from dataclasses import replace

import numpy as np

from agent.monitoring.health import health_of
from agent.monitoring.recording import LoopRecording

FLOW = {"lag_s": 8, "delay_s": 3, "kc": 0.8, "ti_s": 8}
HEATER = {"lag_s": 60, "delay_s": 12, "kc": 2, "ti_s": 60}
LEVEL = {"lag_s": 200, "delay_s": 5, "kc": 4, "ti_s": 300, "leak": 0}


def simulated(
    lag_s,
    delay_s,
    kc,
    ti_s,
    leak=1,
    band=0.0,
    jump=None,
    load=None,
    sp=None,
    noise=0.1,
    wander=0.3,
    quantum=0.0,
    seconds=6000,
    every=2,
    seed=0,
    name="loop",
):
    """A PI loop with a scan of 1 s. `load` and `sp` are functions of the time."""
    random = np.random.default_rng(seed)
    noises, drifts = random.normal(size=(2, seconds)).tolist()
    slack = (band - (band if jump is None else jump)) / 2
    rows, pipe = [], [50.0] * delay_s
    level, reset, stem, drift = 0.0, 50.0, 50.0, 0.0
    for t in range(seconds):
        pv, target = 50 + level + noise * noises[t], 50 + (sp(t) if sp else 0)
        pv = round(pv / quantum) * quantum if quantum else pv
        reset = min(max(reset + kc * (target - pv) / ti_s, 0), 100)
        op = min(max(reset + kc * (target - pv), 0), 100)
        if abs(op - stem) > band - slack:
            stem = op - math.copysign(slack, op - stem)
        pipe.append(stem)
        drift += (wander * math.sqrt(600) * drifts[t] - drift) / 300
        level += (pipe.pop(0) - 50 + drift + (load(t) if load else 0) - leak * level) / lag_s
        rows.append((t, pv, op, target))
    return LoopRecording(name, *np.array(rows)[::every].T)


def sine(size, period_s):
    return lambda t: size * math.sin(2 * math.pi * t / period_s)


def square(size, period_s):
    return lambda t: math.copysign(size, math.sin(2 * math.pi * t / period_s))


def steps(*pairs):
    return lambda t: sum(size for at, size in pairs if t >= at)


def kinds(health):
    return [each.kind.value for each in health.findings]


def kinds_in(recording, **changes):
    return kinds(health_of(replace(recording, **changes)))


def with_rows(values, rows, value):
    changed = values.copy()
    changed[rows] = value
    return changed
