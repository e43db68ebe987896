"""Simulates loads that never rest, in % at the plant's input."""

import math
import random

from hil_sim.spec import WanderSpec


class WanderingLoad:
    """Generates one load, scan by scan, from a random stream of its own.

    A random walk that starts before time 0 is tied to 0 there (a Brownian bridge), so that a loop
    which has run for long is still found near its operating point.
    """

    def __init__(self, spec: WanderSpec, scan_s: float, stream: str) -> None:
        self._spec = spec
        self._scan_s = scan_s
        self._random = random.Random(stream)
        self._value = 0.0

    def step(self, time_s: float) -> float:
        """Returns the load for the scan that starts at this time."""
        spec, share = self._spec, self._scan_s / self._spec.time_s
        if spec.kind == "sinusoid":
            turns = math.fmod(time_s, spec.time_s) / spec.time_s
            return spec.size * math.sin(math.tau * turns + math.radians(spec.phase_deg))
        if spec.kind == "low-pass":
            kept = math.exp(-share)
            variance = 1 - kept**2
        else:
            kept = 1 + self._scan_s / time_s if time_s < 0 else 1.0
            variance = share * max(kept, 0.0)
        self._value = kept * self._value + self._random.gauss(0.0, spec.size * math.sqrt(variance))
        return self._value
