"""Describes to the design which settings a block can hold, and how much output noise is allowed."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Ranges:
    """Holds the lowest and highest value of each setting, in the ideal form."""

    kc: tuple[float, float] = (0.0, math.inf)
    ti_s: tuple[float, float] = (0.0, math.inf)
    td_s: tuple[float, float] = (0.0, math.inf)
    min_ti_per_td: float = 0.0
    """A block in series form holds no more derivative action than this allows."""


@dataclass(frozen=True)
class Abilities:
    """Holds a block's ranges, optional settings, scan time and limit on output noise."""

    ranges: Ranges
    weight: float | None = None
    filter_n: float | None = None
    """This and the weight are as the block has them now, or None if they cannot be set."""
    scan_s: float = 0.0
    max_op_noise: float = math.inf
    """A standard deviation of the output."""
    fixed_n: float = 10.0
    """The derivative filter where it cannot be set."""
    fixed_weight: float = 1.0
    """The setpoint weight where it cannot be set."""
    derivative_on_error: bool = False
    pv_filter_s: float = 0.0
