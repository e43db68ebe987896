"""Defines what a simulated PLC records about itself, for tests and benchmarks to judge."""

from enum import StrEnum
from typing import NamedTuple


class Scan(NamedTuple):
    """Records one scan, in % of range and in ideal form. `true_pv` is free of sensor faults."""

    time_s: float
    true_pv: float
    pv: float
    sp: float
    op: float
    gain: float
    integral: float
    derivative: float
    mode: float


class By(StrEnum):
    """Names who or what made a write."""

    CLIENT = "client"
    LATE_CLIENT = "late client"
    DROPPED = "dropped"
    """Sent by the client, and lost, ignored or held up. The tag is as it was."""
    OPERATOR = "operator"
    BLOCK = "block"
    FOLLOWED = "followed"
    """By the block in its ordinary work, as when the setpoint tracks PV."""
    WATCHDOG = "watchdog"
    RESTART = "restart"


CLIENT = (By.CLIENT, By.LATE_CLIENT)


class Bump(NamedTuple):
    """Records how far a client's changes moved the output in one scan, in % of its range."""

    time_s: float
    size: float
    since_s: float
    """The time of the first write that this scan took up."""


class Written(NamedTuple):
    """Records one write of a tag."""

    time_s: float
    by: By
    tag: str
    value: float


class Shown(NamedTuple):
    """Records a read that reached the client, and was not blank."""

    time_s: float
    values: dict[str, float]
