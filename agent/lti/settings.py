"""Defines PID settings in the ideal (ISA) form, which all the design code uses."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.lti.model import Spectrum

# A smaller change of a term is within the uncertainty of any model of the loop.
_MIN_DIFFERENCE = 0.1


@dataclass(frozen=True)
class Settings:
    """Holds the settings of `u = kc (b r - y + e/(ti s) - td s y/(1 + td s/n))`.

    `kc` is positive and in output units per PV unit. `ti_s` is infinite for no integral action.
    A dead time L makes it a predictive PI (PPI), which adds `-(u(t) - u(t - L))/(ti s)`.
    """

    kc: float
    ti_s: float
    td_s: float = 0.0
    n: float = 10.0
    b: float = 1.0
    dead_time_s: float = 0.0

    def laplace(self, s: Spectrum) -> Spectrum:
        """Returns the transfer function from PV to the output, without its minus sign."""
        integral = 1 / self.ti_s / s
        plain = self.kc * (1 + integral + self.td_s * s / (1 + self.td_s * s / self.n))
        predictor = 1 + (1 - np.exp(-self.dead_time_s * s)) * integral if self.dead_time_s else 1
        return np.asarray(plain / predictor, dtype=np.complex128)

    def detuned(self, factor: float) -> "Settings":
        """Divides Kc and multiplies Ti: less gain alone makes a lag-dominant loop oscillate."""
        return replace(self, kc=self.kc / factor, ti_s=self.ti_s * factor)


def differ(one: Settings, other: Settings) -> bool:
    """Tells whether a loop would respond noticeably differently under the two."""
    terms = (one.kc, other.kc), (one.ti_s, other.ti_s), (one.td_s, other.td_s), (one.b, other.b)
    return not all(math.isclose(*pair, rel_tol=_MIN_DIFFERENCE) for pair in terms)


def from_series(kc: float, ti_s: float, td_s: float) -> Settings:
    """Converts from the series form `kc (1 + 1/(ti s)) (1 + td s)`."""
    factor = 1 + td_s / ti_s
    return Settings(factor * kc, factor * ti_s, td_s / factor)
