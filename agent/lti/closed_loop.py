"""Predicts a stable loop's responses to a setpoint step and a load step, and its load IAE."""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.lti.margins import stability_margins
from agent.lti.model import Model, Spectrum
from agent.lti.settings import Settings
from agent.lti.time_response import LaplaceInversion

# With this damping, the wrap-round of PV's final value adds under 0.01 % to an overshoot.
_POINTS, _DAMPING = 8192, 10.0
_SETTLING_BAND = 0.1
RISEN = 1 - _SETTLING_BAND
_FIRST_HORIZON_IN_PERIODS, _MAX_HORIZONS = 8, 3


@dataclass(frozen=True)
class Response:
    """Holds the changes from steady state after a unit step. The output rises with PV."""

    time_s: Array
    pv: Array
    op: Array
    final_pv: float

    @property
    def overshoot(self) -> float:
        """Returns a setpoint step's overshoot, as a fraction of PV's final change."""
        return max(float((self.pv / self.final_pv).max()) - 1, 0.0) if self.final_pv else 0.0

    @property
    def peak(self) -> float:
        return float(np.abs(self.pv).max())

    @property
    def rise_s(self) -> float | None:
        """Returns the time from which PV stays past nine tenths of its final change, if it does."""
        last = int(np.flatnonzero(self.pv <= RISEN * self.final_pv)[-1])
        return float(self.time_s[last + 1]) if self.final_pv and last + 1 < len(self.pv) else None

    def op_rate_per_s(self, scan_s: float) -> float:
        """Returns the output's fastest change, over a scan at least."""
        points = min(math.ceil(scan_s / self.time_s[1]), len(self.op) // 2) or 1
        # The series is least exact at the end of the horizon, where nothing moves fast.
        op = self.op[: len(self.op) // 2 + 1]
        return float(np.abs(op[points:] - op[:-points]).max() / self.time_s[points])

    @property
    def settling_s(self) -> float | None:
        """Returns the settling time, or None if PV does not settle well within the horizon.

        The band is a tenth of PV's final change, or of its peak where PV returns to zero.
        """
        distance = np.abs(self.pv - self.final_pv)
        size = abs(self.final_pv) or float(distance.max())
        last = int(np.flatnonzero(distance >= _SETTLING_BAND * size)[-1])
        return float(self.time_s[last + 1]) if last < 0.7 * len(self.time_s) else None


@dataclass(frozen=True)
class ClosedLoop:
    """Simulates a plant under a controller. The loop must be stable."""

    plant: Model
    """With the delay of the scan."""
    settings: Settings
    derivative_on_error: bool = False
    pv_filter_s: float = 0.0
    """With this filter of the plant's stated, PV in a response is the process behind it."""

    def setpoint_step(self, horizon_s: float) -> Response:
        """Returns the response to a unit step of the setpoint."""
        inversion = LaplaceInversion(horizon_s, _POINTS, _DAMPING)
        plant, controller = self.plant.laplace(inversion.s), self.settings.laplace(inversion.s)
        op = controller * self._setpoint_filter(inversion.s) / (1 + plant * controller)
        p_only_final = self.settings.b * self._load_offset * self.settings.kc
        pv = plant * op * (1 + self.pv_filter_s * inversion.s)
        return _response(inversion, pv, op, 1.0 if self._has_integral else p_only_final)

    def load_step(self, horizon_s: float) -> Response:
        """Returns the response to a unit step of load at the plant's input."""
        inversion = LaplaceInversion(horizon_s, _POINTS, _DAMPING)
        plant, controller = self.plant.laplace(inversion.s), self.settings.laplace(inversion.s)
        pv = plant / (1 + plant * controller)
        process = pv * (1 + self.pv_filter_s * inversion.s)
        return _response(inversion, process, -controller * pv, self._load_offset)

    def horizon_s(self) -> float:
        """Returns a time in which both responses settle, unless one takes hundreds of periods."""
        period_s = 2 * math.pi / stability_margins(self.plant, self.settings).bandwidth
        horizon_s = _FIRST_HORIZON_IN_PERIODS * (period_s + self.plant.delay_s)
        for _ in range(_MAX_HORIZONS):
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
    def _load_offset(self) -> float:
        """Returns the steady-state error after a unit load."""
        num, den = self.plant.num[-1], self.plant.den[-1]
        return 0.0 if self._has_integral else num / (den + self.settings.kc * num)

    def _setpoint_filter(self, s: Spectrum) -> Spectrum:
        """Returns the prefilter that stands for the setpoint weight and for derivative on PV."""
        settings = self.settings
        integral = 1 / settings.ti_s / s
        derivative = settings.td_s * s / (1 + settings.td_s * s / settings.n)
        on_setpoint = settings.b + integral + derivative * self.derivative_on_error
        return np.asarray(on_setpoint / (1 + integral + derivative), dtype=np.complex128)


class LoadIae:
    """Computes the integrated absolute error after a unit load, for many controllers at once."""

    def __init__(self, plant: Model, horizon_s: float, points: int = 512) -> None:
        self._inversion = LaplaceInversion(horizon_s, points)
        self.s = self._inversion.s
        """The points at which controllers are to be evaluated."""
        self._plant = plant.laplace(self.s)

    def of(self, controllers: Spectrum, integrated_error: Array | float) -> Array:
        """Returns each controller's IAE.

        The integrated error, Ti / Kc for a PID, gives what a slow tail adds beyond the horizon.
        """
        errors = self._inversion.step_response(self._plant / (1 + self._plant * controllers))
        areas = errors * self._inversion.step_s
        tail = np.abs(integrated_error - areas.sum(axis=-1))
        return np.asarray(np.abs(areas).sum(axis=-1) + tail, dtype=np.float64)


def _response(inversion: LaplaceInversion, pv: Spectrum, op: Spectrum, final_pv: float) -> Response:
    signals = inversion.step_response(np.array([pv, op]))
    signals[:, 0] = 0.0  # At a jump, the series gives its midpoint.
    return Response(inversion.time_s, signals[0], signals[1], final_pv)
