"""Simulates the field devices between the PID block and the plant, in % of range."""

import math
import random

from hil_sim.spec import SensorSpec, ValveSpec


class Sensor:
    """Measures PV with noise, drift, resolution and a dead band."""

    def __init__(self, spec: SensorSpec, seed: int) -> None:
        self._spec = spec
        self._random = random.Random(seed)
        self._noise, self._noise_at_s = 0.0, -math.inf
        self._reported = math.inf
        self.spike = 0.0
        """Added to the next measurement alone."""
        self.frozen = False

    def measure(self, true_value: float, time_s: float) -> float:
        spec = self._spec
        value = true_value + spec.drift_per_s * time_s + self._next_noise(time_s)
        value, self.spike = min(max(value + self.spike, 0.0), 100.0), 0.0
        if spec.quantum:
            value = round(value / spec.quantum) * spec.quantum
        is_stuck = self.frozen and math.isfinite(self._reported)
        if abs(value - self._reported) >= spec.deadband and not is_stuck:
            self._reported = value
        return self._reported

    def _next_noise(self, time_s: float) -> float:
        """Returns white or filtered noise, with the stated standard deviation either way."""
        lag_s = self._spec.noise_lag_s
        kept = math.exp((self._noise_at_s - time_s) / lag_s) if lag_s else 0.0
        fresh = self._random.gauss(0.0, self._spec.noise * math.sqrt(1 - kept**2))
        self._noise, self._noise_at_s = kept * self._noise + fresh, time_s
        return self._noise


class Valve:
    """Models stiction as a stem that sticks and jumps, behind a linkage with backlash."""

    def __init__(self, spec: ValveSpec, position: float) -> None:
        self._spec = spec
        self._stem = position
        self._position = position

    def move(self, demand: float) -> float:
        if abs(demand - self._stem) > self._spec.stiction:
            self._stem = demand
        gap, half_width = self._stem - self._position, self._spec.backlash / 2
        if abs(gap) > half_width:
            self._position = self._stem - math.copysign(half_width, gap)
        return max(self._position, self._spec.dead_below)
