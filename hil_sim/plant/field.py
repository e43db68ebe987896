"""Simulates the field devices between the PID block and the plant, in % of range."""

import math
import random
from collections import deque

from hil_sim.spec import SensorSpec, ValveSpec

# Times that differ by less than this share are the same scan's.
_ROUNDING = 1e-6


class Sensor:
    """Measures PV with noise and drift, then a filter, sampling, resolution and a dead band."""

    def __init__(self, spec: SensorSpec, seed: int) -> None:
        self._spec = spec
        self._random = random.Random(seed)
        self._noise, self._noise_at_s = 0.0, -math.inf
        self._filtered, self._filtered_at_s = 0.0, -math.inf
        self._sample_number: int | None = None
        self._samples: deque[tuple[float, float]] = deque()
        """The time and value of the sample on show, and of those that are still in analysis."""
        self._reported = math.inf
        self.spike = 0.0
        """Added to the next measurement alone."""
        self.frozen = False

    def measure(self, true_value: float, time_s: float) -> float:
        spec = self._spec
        value = true_value + spec.drift_per_s * time_s + self._next_noise(time_s)
        value = self._analysed(self._filter(value, time_s), time_s)
        value, self.spike = min(max(value + self.spike, 0.0), 100.0), 0.0
        if spec.quantum:
            value = round(value / spec.quantum) * spec.quantum
        is_stuck = self.frozen and math.isfinite(self._reported)
        if abs(value - self._reported) >= spec.deadband and not is_stuck:
            self._reported = value
        return self._reported

    def _filter(self, value: float, time_s: float) -> float:
        if filter_s := self._spec.filter_s:
            value = _lagged(self._filtered, value, filter_s, time_s - self._filtered_at_s)
            self._filtered, self._filtered_at_s = value, time_s
        return value

    def _analysed(self, value: float, time_s: float) -> float:
        """Returns the newest sample whose delay has passed, or else the first."""
        sample_s, samples = self._spec.sample_s, self._samples
        number = math.floor(time_s / sample_s + _ROUNDING) if sample_s else None
        if number is None or number != self._sample_number:
            self._sample_number = number
            samples.append((time_s, value))
        while len(samples) > 1 and time_s - samples[1][0] >= self._spec.delay_s * (1 - _ROUNDING):
            samples.popleft()
        return samples[0][1]

    def _next_noise(self, time_s: float) -> float:
        """Returns white or filtered noise, with the stated standard deviation either way."""
        lag_s = self._spec.noise_lag_s
        kept = math.exp((self._noise_at_s - time_s) / lag_s) if lag_s else 0.0
        fresh = self._random.gauss(0.0, self._spec.noise * math.sqrt(1 - kept**2))
        self._noise, self._noise_at_s = kept * self._noise + fresh, time_s
        return self._noise


class Actuator:
    """Follows the output with a lag and a rate limit, one scan at a time."""

    def __init__(self, spec: ValveSpec, position: float, scan_s: float) -> None:
        self._spec = spec
        self._position = position
        self._scan_s = scan_s

    def move(self, demand: float) -> float:
        spec, position = self._spec, self._position
        if spec.lag_s:
            demand = _lagged(position, demand, spec.lag_s, self._scan_s)
        travel = (spec.rate_per_s or math.inf) * self._scan_s
        self._position = min(max(demand, position - travel), position + travel)
        return self._position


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


class SlidingValve:
    """Models stiction with two parameters: a band S to reverse, and a jump J on breaking away.

    Unlike `Valve`, its stem then slides with the demand, until that stops or turns.
    """

    def __init__(self, band: float, jump: float, position: float) -> None:
        self._static_friction, self._sliding_friction = (band + jump) / 2, (band - jump) / 2
        self._position = self._demand = position
        self._direction = 0.0

    def move(self, demand: float) -> float:
        if (demand - self._demand) * self._direction <= 0:
            force = demand - self._position
            self._direction = math.copysign(abs(force) > self._static_friction, force)
        if self._direction:
            self._position = demand - self._direction * self._sliding_friction
        self._demand = demand
        return self._position


def flow_change(spec: ValveSpec, travel: float) -> float:
    """Returns the change of flow, in %, at this travel from the operating point."""
    if spec.rangeability is None:
        return travel
    per_percent = math.log(spec.rangeability) / 100
    return math.expm1(per_percent * travel) / per_percent


def flow_slope(spec: ValveSpec, travel: float) -> float:
    """Returns the slope of `flow_change` at this travel from the operating point."""
    return math.pow(spec.rangeability or 1.0, travel / 100)


def _lagged(last: float, target: float, lag_s: float, step_s: float) -> float:
    """Steps a first-order lag by backward Euler, whose mean delay is exactly `lag_s`."""
    return target + (last - target) * lag_s / (lag_s + step_s)
