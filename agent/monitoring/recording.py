"""Defines what the assessment is given of a loop, from an export or from the service."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.site.schema import LoopType


@dataclass(frozen=True)
class LoopFacts:
    """Holds what a site file says of a loop. An export alone gives none of it."""

    type: LoopType = "other"
    units: str = ""
    description: str = ""
    area: str = ""
    pv_range: tuple[float, float] | None = None
    op_limits: tuple[float, float] | None = None
    master: str | None = None
    """The loop that sets this one's setpoint."""


@dataclass(frozen=True)
class LoopRecording:
    """Holds a loop's samples. Time only rises; it may be uneven, and have gaps."""

    name: str
    time_s: Array
    """On one clock for all loops that are ranked together: since 1970 where dates are known."""
    pv: Array
    """NaN where the value was bad, as in `op` and `sp`."""
    op: Array
    sp: Array | None = None
    in_normal_mode: NDArray[np.bool_] | None = None
    """Where the mode is known: auto, or cascade for a slave."""
    facts: LoopFacts = field(default_factory=LoopFacts)
    notes: tuple[str, ...] = ()
    """Whole sentences on what was inferred, repaired or left out in reading."""
