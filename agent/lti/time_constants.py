"""Factors a model into its process gain, time constants, lead and dead time."""

from dataclasses import dataclass

import numpy as np

from agent.lti.margins import response_period_s
from agent.lti.model import Model

# Rounding splits a repeated root into a pair with an imaginary part under this share of its size.
_REAL_ROOT_TOLERANCE = 0.02
# As a share of the loop's period: a time constant too short to show in any response.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class ModelFactor:
    """Holds the factor `T s + 1`, or with a damping ratio z, `T² s² + 2 z T s + 1`.

    A root in the right half-plane makes T negative in the first, and z in the second.
    """

    time_s: float
    damping: float | None = None

    @property
    def order(self) -> int:
        return 1 if self.damping is None else 2

    @property
    def is_in_right_half_plane(self) -> bool:
        return (self.time_s if self.damping is None else self.damping) < 0


@dataclass(frozen=True)
class TimeConstantForm:
    """Holds a model as `gain * zeros / (s^integrators * poles) * exp(-dead_time_s s)`.

    The slowest factor comes first. Every factor ends in +1, so `1 / (20 s - 1)` has a gain of -1.
    """

    gain: float
    """PV per output unit; for an integrating process, that per second."""
    integrators: int
    poles: tuple[ModelFactor, ...]
    zeros: tuple[ModelFactor, ...]
    dead_time_s: float

    @property
    def time_constants_s(self) -> tuple[float, ...]:
        """Returns 1/|pole| for each pole but the integrators. A complex pair counts twice."""
        return tuple(abs(pole.time_s) for pole in self.poles for _ in range(pole.order))

    @property
    def lead_s(self) -> float | None:
        """Returns the slowest real zero's time constant: negative for an inverse response."""
        return next((zero.time_s for zero in self.zeros if zero.damping is None), None)

    @property
    def kind(self) -> str:
        """Returns "unstable", "integrating", "pure dead time", "FOPDT", "SOPDT" or "high-order"."""
        if any(pole.is_in_right_half_plane for pole in self.poles):
            return "unstable"
        if self.integrators:
            return "integrating"
        by_order = {0: "pure dead time", 1: "FOPDT", 2: "SOPDT"}
        return by_order.get(len(self.time_constants_s), "high-order")


def time_constant_form(model: Model, *, drop_negligible: bool = False) -> TimeConstantForm:
    """Returns a model in time-constant form.

    A fit that needs no second time constant leaves a tiny one, which `drop_negligible` omits.
    """
    min_time_s = 0.0
    if drop_negligible:
        min_time_s = _NEGLIGIBLE * min(response_period_s(model), 100 * model.delay_s)
    num, den = (tuple(np.trim_zeros(np.array(each), "b")) for each in (model.num, model.den))
    return TimeConstantForm(
        gain=float(num[-1] / den[-1]),
        integrators=(len(model.den) - len(den)) - (len(model.num) - len(num)),
        poles=_factors(den, min_time_s),
        zeros=_factors(num, min_time_s),
        dead_time_s=model.delay_s,
    )


def _factors(polynomial: tuple[float, ...], min_time_s: float) -> tuple[ModelFactor, ...]:
    factors = []
    for root in sorted(np.roots(polynomial).astype(np.complex128).tolist(), key=abs):
        time_s = 1 / abs(root)
        if root.real < 0 and time_s < min_time_s:
            continue
        if abs(root.imag) * time_s <= _REAL_ROOT_TOLERANCE:
            factors.append(ModelFactor(time_s if root.real < 0 else -time_s))
        elif root.imag > 0:
            factors.append(ModelFactor(time_s, -root.real * time_s))
    return tuple(factors)
