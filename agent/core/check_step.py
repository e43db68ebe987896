"""Holds an apply's check step: when it was made, what was predicted, and what was measured."""

from dataclasses import dataclass

from agent.core.features import Verification


@dataclass(frozen=True)
class PredictedStep:
    """Holds the model's response to a unit setpoint step, timed from the step."""

    time_s: tuple[float, ...]
    pv: tuple[float, ...]


@dataclass(frozen=True)
class CheckStep:
    """Holds the outward step of a check, on the time axis of its apply's samples."""

    at_s: float
    from_sp: float
    to_sp: float
    predicted: PredictedStep | None = None
    """None without a trusted model, or if the block filters its setpoint."""
    until_s: float | None = None
    measured: Verification | None = None
    """These two are None if the apply was stopped before the step was over."""
