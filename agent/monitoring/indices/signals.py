"""Brings a window's signals to a common form."""

import math
from dataclasses import dataclass

from agent.lti.arrays import Array

# Keeps the logarithm of a ratio finite, and the ratio itself where a signal stands still.
TINY = 1e-6


@dataclass(frozen=True)
class LoopSignals:
    """Holds evenly spaced samples: PV in units of the error's spread, the output in its own."""

    pv: Array
    op: Array
    error: Array
    """SP less PV, or without a setpoint, PV's mean less PV."""
    has_sp: bool
    error_sd: float
    op_sd: float

    @classmethod
    def of(cls, pv: Array, op: Array, sp: Array | None) -> "LoopSignals":
        error = (pv.mean() if sp is None else sp) - pv
        error_sd, op_sd = float(error.std()) or 1.0, float(op.std()) or 1.0
        return cls(
            (pv - pv.mean()) / error_sd,
            (op - op.mean()) / op_sd,
            error / error_sd,
            sp is not None,
            error_sd,
            op_sd,
        )


def log_ratio(numerator: float, denominator: float) -> float:
    """Returns the natural logarithm of a ratio of powers, within bounds."""
    if denominator <= 0:
        return 0.0
    return math.log(min(max(numerator / denominator, TINY), 1 / TINY))


def cosine(one: Array, other: Array) -> float:
    """Returns the correlation of two signals about zero, or 0 if either is zero."""
    norms = float(one @ one) * float(other @ other)
    return float(one @ other) / math.sqrt(norms) if norms > 0 else 0.0
