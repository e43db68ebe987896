"""The field devices between the PID block and the plant. Values are in % of range."""

import math
import random

from hil_sim.spec import SensorSpec, ValveSpec


class Sensor:
    def __init__(self, spec: SensorSpec, seed: int) -> None:
        self._spec = spec
        self._random = random.Random(seed)

    def measure(self, true_value: float, time_s: float) -> float:
        spec = self._spec
        value = true_value + spec.drift_per_s * time_s + self._random.gauss(0.0, spec.noise)
        value = min(max(value, 0.0), 100.0)
        return round(value / spec.quantum) * spec.quantum if spec.quantum else value


class Valve:
    """A stem that sticks and then jumps to the demand, behind a linkage with play."""

    def __init__(self, spec: ValveSpec, position: float) -> None:
        self._spec = spec
        self._stem = position
        self._position = position

    def move(self, demand: float) -> float:
        if abs(demand - self._stem) > self._spec.stiction:
            self._stem = demand
        gap, play = self._stem - self._position, self._spec.backlash / 2
        if abs(gap) > play:
            self._position = self._stem - math.copysign(play, gap)
        return self._position
