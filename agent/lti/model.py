"""Defines the linear process model, with its frequency response and its bilinear transform."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array

Spectrum = NDArray[np.complex128]

# Up to this omega T, a zero adds under 6 % to the gain.
_MAX_FAST_ZERO = 0.35


@dataclass(frozen=True)
class Model:
    """Holds the transfer function `num(s) / den(s) * exp(-delay_s s)`, highest power first."""

    num: tuple[float, ...]
    den: tuple[float, ...]
    delay_s: float

    def sampled_every(self, scan_s: float) -> "Model":
        """Returns the model with a zero-order hold, which acts as half a scan of dead time."""
        return self.delayed(scan_s / 2)

    def delayed(self, extra_s: float) -> "Model":
        return replace(self, delay_s=max(self.delay_s + extra_s, 0.0))

    def times(self, other: "Model") -> "Model":
        num, den = np.polymul(self.num, other.num), np.polymul(self.den, other.den)
        return Model(tuple(num.tolist()), tuple(den.tolist()), self.delay_s + other.delay_s)

    def scaled(self, factor: float) -> "Model":
        return replace(self, num=tuple(factor * term for term in self.num))

    def refiltered(self, old_filter_s: float, new_filter_s: float) -> "Model":
        """Returns the model with another time constant in the filter on PV that it includes."""
        old, new = ((each, 1.0) if each else (1.0,) for each in (old_filter_s, new_filter_s))
        return self.times(Model(old, new, 0.0))

    def without_fast_zero(self, period_s: float) -> "Model":
        """Returns the model with a fast zero turned into dead time, exactly so at that period.

        Left in, the zero would hold the gain up at frequencies that only a PID reaches.
        """
        omega = 2 * math.pi / period_s
        if len(self.num) != 2 or abs(self.num[0] * omega) > _MAX_FAST_ZERO * abs(self.num[1]):
            return self
        omega_t = self.num[0] * omega / self.num[1]
        plain = replace(self, num=(self.num[1] * math.hypot(1, omega_t),))
        return (
            plain.delayed(-math.atan(omega_t) / omega) if omega_t < omega * self.delay_s else self
        )

    def at(self, omega: Array) -> Spectrum:
        """Returns the frequency response."""
        return self.laplace(np.asarray(1j * omega, dtype=np.complex128))

    def laplace(self, s: Spectrum) -> Spectrum:
        ratio = np.polyval(self.num, s) / np.polyval(self.den, s)
        return np.asarray(ratio * np.exp(-self.delay_s * s), dtype=np.complex128)

    def frequencies(self) -> Array:
        """Returns a grid in rad/s that reaches well past every corner of the model."""
        corners = [abs(root) for root in (*np.roots(self.num), *np.roots(self.den))]
        if self.delay_s > 0:
            corners.append(1 / self.delay_s)
        corners = [corner for corner in corners if corner > 1e-12] or [1.0]
        low, high = math.log10(min(corners)) - 3, math.log10(max(corners)) + 2
        return np.logspace(low, high, round(300 * (high - low)), dtype=np.float64)


def tustin(polynomial: tuple[float, ...] | Array, order: int, step_s: float) -> Array:
    """Returns the bilinear transform of a polynomial in s, times `(1 + 1/z)^order`."""
    powers = np.arange(len(polynomial))
    scaled = np.asarray(polynomial)[::-1] * (2.0 / step_s) ** powers
    return np.asarray(scaled @ _tustin_basis(order)[: len(polynomial)], dtype=np.float64)


@functools.cache
def _tustin_basis(order: int) -> Array:
    """Returns a matrix whose row k holds (1 - 1/z)^k (1 + 1/z)^(order - k)."""
    rows = [np.atleast_1d(np.poly([1.0] * k + [-1.0] * (order - k))) for k in range(order + 1)]
    return np.array(rows, dtype=np.float64)
