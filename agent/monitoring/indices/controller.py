"""Measures the controller's action and reset time, which give the other indices a sign and a pace.

Unlike `signals.controller_estimation`, it needs no setpoint and always answers. It says how well
a PI law fits, and the diagnosis weighs the answer by that.
"""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.monitoring.indices.signals import TINY, LoopSignals, cosine, log_ratio
from agent.signals.pid_terms import least_squares


@dataclass(frozen=True)
class ControllerFit:
    """Holds the PI law that fits the output's increments best, in the units of `LoopSignals`."""

    sign: float
    """The direction in which the output moves to raise PV."""
    gain: float
    reset_rate: float
    """The output's move in a sample, for a unit of error."""
    unexplained: float
    """The share of the increments' variance that the law leaves."""
    indices: dict[str, float]

    @property
    def ti_samples(self) -> float:
        return self.gain / self.reset_rate if self.gain > 0 < self.reset_rate else math.inf


def fit_controller(signals: LoopSignals, period_samples: float) -> ControllerFit:
    """Fits increments over an eighth of the period, which are blind to skew and rounding."""
    span = max(min(round(period_samples / 8), len(signals.op) // 32), 1)
    (gain, reset_rate), sizes, unexplained = _regress(signals, span)
    if signals.has_sp:
        sign = math.copysign(1.0, gain * sizes[0] + reset_rate * sizes[1])
    else:
        # Whether the controller or the process links them, an output that raises PV leads it.
        rise = _change(signals.pv, span)
        lead = cosine(signals.op[span:] + signals.op[:-span], rise)
        sign = math.copysign(1.0, lead - 0.05 * cosine(_change(signals.op, span), rise))
    gain, reset_rate = sign * gain, sign * reset_rate
    (fast_gain, _), fast_sizes, fast_unexplained = _regress(signals, 1)
    ti_samples = max(gain, TINY) / max(reset_rate, TINY**2)
    indices = {
        "has sp": float(signals.has_sp),
        "law misfit": log_ratio(unexplained + 1e-3, 1.0),
        "law misfit by sample": log_ratio(fast_unexplained + 1e-3, 1.0),
        "proportional share": min(max(gain * sizes[0], -2.0), 2.0),
        "proportional share by sample": min(max(sign * fast_gain * fast_sizes[0], -2.0), 2.0),
        "integral share": min(max(reset_rate * sizes[1], -2.0), 2.0),
        "ti over period": min(max(log_ratio(ti_samples, period_samples), -7.0), 4.0),
        "ti": min(max(math.log(ti_samples), -2.0), 9.0),
        "gain": log_ratio(abs(gain) + 1e-3, 1.0),
        "reset in the window": log_ratio(max(reset_rate, 0.0) * len(signals.op) + 0.1, 1.0),
        "offset": math.log(abs(float(signals.error.mean())) + 0.01),
    }
    return ControllerFit(sign, gain, reset_rate, unexplained, indices)


def _change(values: Array, span: int) -> Array:
    return np.asarray(values[span:] - values[:-span])


def _regress(signals: LoopSignals, span: int) -> tuple[list[float], list[float], float]:
    """Returns the gain and reset rate, their terms' sizes against the output's, and the misfit."""
    error, moves = signals.error, _change(signals.op, span)
    integral = np.cumsum(error) - error / 2
    # The third term is the setpoint's weight, or with no setpoint, its distance from PV's mean.
    third = _change(error + signals.pv, span) if signals.has_sp else np.ones(len(moves))
    third[np.abs(third) < TINY] = 0.0
    columns = np.stack([-_change(signals.pv, span), _change(integral, span), third], axis=1)
    fit, whole = least_squares(columns, moves), float(np.linalg.norm(moves)) + TINY
    sizes = np.linalg.norm(columns, axis=0) / whole
    unexplained = float(fit.residuals @ fit.residuals) / whole**2
    return fit.coefficients[:2].tolist(), sizes.tolist(), unexplained
