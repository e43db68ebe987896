"""A stable loop's answers in time to a step of the setpoint and of the load.

Each comes from its Laplace transform by one FFT, so the delay is exact.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft

from agent.lti.arrays import Array
from agent.lti.margins import stability_margins
from agent.lti.model import Model, Spectrum
from agent.lti.settings import Settings

_POINTS = 8192
# The FFT wraps the response round, damped by e to this power. Its later half is too rough to use.
_DAMPING = 10.0
_SETTLED_WITHIN = 0.1
_FIRST_HORIZON_IN_PERIODS, _MOST_WIDENINGS = 8, 3


@dataclass(frozen=True)
class Response:
    """Changes from rest after a step of 1. The output counts as rising with PV."""

    time_s: Array
    pv: Array
    op: Array
    final_pv: float

    @property
    def overshoot(self) -> float:
        """Of a setpoint step, as a share of where PV ends."""
        return max(float((self.pv / self.final_pv).max()) - 1, 0.0) if self.final_pv else 0.0

    @property
    def peak(self) -> float:
        return float(np.abs(self.pv).max())

    @property
    def settling_s(self) -> float | None:
        """Until PV stays within a tenth of its largest distance from where it ends."""
        distance = np.abs(self.pv - self.final_pv)
        size = abs(self.final_pv) or float(distance.max())
        last = int(np.flatnonzero(distance >= _SETTLED_WITHIN * size)[-1])
        return float(self.time_s[last + 1]) if last < 0.7 * len(self.time_s) else None


@dataclass(frozen=True)
class ClosedLoop:
    plant: Model
    """With the delay of the scan."""
    settings: Settings
    derivative_on_error: bool = False

    def setpoint_step(self, horizon_s: float) -> Response:
        s = _points(horizon_s)
        plant, controller = self.plant.laplace(s), self.settings.laplace(s)
        op = self._from_the_setpoint(s) / (1 + plant * controller)
        final = (
            1.0 if self._has_integral else self.settings.b * self._p_only_load * self.settings.kc
        )
        return _response(horizon_s, plant * op, op, final)

    def load_step(self, horizon_s: float) -> Response:
        """The load adds to the plant's input."""
        s = _points(horizon_s)
        plant, controller = self.plant.laplace(s), self.settings.laplace(s)
        pv = plant / (1 + plant * controller)
        final = 0.0 if self._has_integral else self._p_only_load
        return _response(horizon_s, pv, -controller * pv, final)

    def horizon_s(self) -> float:
        """Long enough for both responses to settle, unless one takes hundreds of periods."""
        crossover = stability_margins(self.plant, self.settings).bandwidth
        horizon_s = _FIRST_HORIZON_IN_PERIODS * (2 * math.pi / crossover + self.plant.delay_s)
        for _ in range(_MOST_WIDENINGS):
            steps = self.setpoint_step(horizon_s), self.load_step(horizon_s)
            times_s = [step.settling_s or math.inf for step in steps]
            if math.isfinite(max(times_s)):
                return 2 * max(times_s)
            horizon_s *= 4
        return float(horizon_s)

    @property
    def _has_integral(self) -> bool:
        return math.isfinite(self.settings.ti_s)

    @property
    def _p_only_load(self) -> float:
        num, den = self.plant.num[-1], self.plant.den[-1]
        return num / (den + self.settings.kc * num)

    def _from_the_setpoint(self, s: Spectrum) -> Spectrum:
        """The controller, less the terms that act on PV alone."""
        settings = self.settings
        integral = 1 / settings.ti_s / s
        derivative = settings.td_s * s / (1 + settings.td_s * s / settings.n)
        acting = settings.b + integral + derivative * self.derivative_on_error
        share = acting / (1 + integral + derivative)
        return np.asarray(settings.laplace(s) * share, dtype=np.complex128)


def _points(horizon_s: float) -> Spectrum:
    return np.asarray((_DAMPING + 2j * math.pi * np.arange(_POINTS + 1)) / (2 * horizon_s))


def _response(horizon_s: float, pv: Spectrum, op: Spectrum, final_pv: float) -> Response:
    step_s, counts = horizon_s / _POINTS, np.arange(_POINTS, dtype=np.float64)
    # Without a window, the jump of the output would ring.
    window = np.cos(np.linspace(0, math.pi / 2, _POINTS + 1)) ** 2
    transforms = np.array([pv, op]) * window / (_points(horizon_s) * step_s)
    signals = irfft(transforms)[:, :_POINTS] * np.exp(_DAMPING * counts / (2 * _POINTS))
    signals[:, 0] = 0.0
    return Response(counts * step_s, signals[0], signals[1], final_pv)
