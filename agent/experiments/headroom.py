"""How far the setpoint can move before the PV or the output nears a limit."""

import math
from dataclasses import dataclass

from agent.lti.settings import Settings
from agent.site.schema import Loop
from agent.tuning.p_only_prediction import StepPrediction

_NOISE_MARGIN_SIGMAS = 4.5
_FORECAST_MARGIN = 1.2
_LARGEST_SANE_PEAK = 3.0
_CLEAR_STEP_SIGMAS = 10.0
_LEAST_STEP_OF_SPAN = 0.0005


@dataclass(frozen=True)
class Envelope:
    """The least and most change of PV and output after a setpoint step of 1."""

    pv: tuple[float, float]
    op: tuple[float, float]
    noise_gain: float = 1.0
    """The output's answer to noise in PV, over the gain."""

    @classmethod
    def with_integral(cls, kc: float, op_per_pv: float) -> "Envelope":
        """It takes the output on to where it holds the new PV, and a little beyond."""
        unknown = cls.unknown(kc)
        return cls(unknown.pv, (unknown.op[0], unknown.op[1] + 1.3 * op_per_pv))

    @classmethod
    def unknown(cls, kc: float) -> "Envelope":
        """Covers a deep inverse response, and ringing that hardly decays."""
        return cls((-0.5, 2.0), (-1.0 * kc, 1.5 * kc))

    @classmethod
    def of(cls, forecast: StepPrediction | None, kc: float) -> "Envelope":
        if not (
            forecast and forecast.overshoot < 1 and forecast.pv_extremes[1] < _LARGEST_SANE_PEAK
        ):
            return cls.unknown(kc)
        (pv_low, pv_high), (op_low, op_high) = forecast.pv_extremes, forecast.op_extremes
        margin = _FORECAST_MARGIN
        return cls((margin * pv_low, margin * pv_high), (margin * op_low, margin * op_high))


@dataclass(frozen=True)
class OperatingPoint:
    sp: float
    pv: float
    op: float


@dataclass(frozen=True)
class Headroom:
    loop: Loop
    home_sp: float
    noise_sd: float

    @property
    def least_step(self) -> float:
        """The smallest step that stands clear of the noise."""
        return max(_CLEAR_STEP_SIGMAS * self.noise_sd, _LEAST_STEP_OF_SPAN * self.loop.pv_span)

    def free(self, at: OperatingPoint, kc: float, envelope: Envelope, direction: float) -> float:
        """The largest step that the plant has room for, `max_step` aside."""
        limits, margin = self.loop.limits, _NOISE_MARGIN_SIGMAS * self.noise_sd
        op_direction = direction * self.loop.action_sign
        return min(
            *(_reach(at.pv, direction * change, limits.pv, margin) for change in envelope.pv),
            *(
                _reach(at.op, op_direction * change, limits.op, kc * envelope.noise_gain * margin)
                for change in envelope.op
            ),
        )

    def widest_step(self, at: OperatingPoint, kc: float, envelope: Envelope) -> float:
        """The largest allowed step, signed. Of two equal ones, the one with more room to spare."""
        steps = []
        for direction in (1.0, -1.0):
            free = self.free(at, kc, envelope, direction)
            size = _round_down(min(free, direction * (self._furthest_sp(direction) - at.sp)))
            steps.append((size, free, direction))
        size, _, direction = max(steps)
        return direction * size

    def step_home(self, at: OperatingPoint, kc: float, envelope: Envelope) -> float:
        """As much of the way back as there is room for, signed."""
        way = self.home_sp - at.sp
        direction = math.copysign(1.0, way)
        return direction * min(abs(way), self.free(at, kc, envelope, direction))

    def highest_gain(self, at: OperatingPoint) -> float:
        """Above this, even the smallest useful step would take the output to a limit."""
        low, high = self.loop.limits.op
        return max(high - at.op, at.op - low) / (2.5 * self.least_step)

    def _furthest_sp(self, direction: float) -> float:
        low, high = self.loop.limits.pv
        return min(max(self.home_sp + direction * self.loop.limits.max_step, low), high)


def derivative_kick(loop: Loop, settings: Settings) -> float:
    """The derivative term's first answer to a setpoint step, over the P term's."""
    if loop.derivative_on != "error":
        return 0.0
    return min(settings.n, settings.td_s / loop.sample_time_s)


def _reach(start: float, change: float, limits: tuple[float, float], margin: float) -> float:
    if change == 0:
        return math.inf
    room = limits[1] - start if change > 0 else start - limits[0]
    return max(room - margin, 0.0) / abs(change)


def _round_down(size: float) -> float:
    """Three digits read better on the operator's screen."""
    if size <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(size)) - 2)
    return min(math.floor(size / unit + 1e-6) * unit, size)
