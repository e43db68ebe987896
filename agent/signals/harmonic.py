"""Measures one point of the frequency response from steady cycles.

The ratio of the first harmonics of PV and output is exact, whatever their waveforms.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array


@dataclass(frozen=True)
class Harmonic:
    """Holds the frequency response at the period of a cycle, and PV's amplitude there."""

    period_s: float
    response: complex
    pv_amplitude: float

    @property
    def alpha_deg(self) -> float:
        """Returns how far the phase is short of -180 degrees."""
        return math.degrees(cmath.phase(-self.response))


def first_harmonic(time_s: Array, op: Array, pv: Array, cycles: int) -> Harmonic:
    """Returns the ratio of PV's first harmonic to the output's.

    The first and the last sample must be a whole number of cycles apart.
    """
    span_s = float(time_s[-1] - time_s[0])
    wave = np.exp(-2j * math.pi * cycles * (time_s - time_s[0]) / span_s)

    def amplitude(values: Array) -> complex:
        centred = values - np.trapezoid(values, time_s) / span_s
        return complex(2 * np.trapezoid(centred * wave, time_s) / span_s)

    of_pv = amplitude(pv)
    return Harmonic(span_s / cycles, of_pv / (amplitude(op) or math.inf), abs(of_pv))
