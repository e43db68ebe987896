"""Defines a loop's recording, and the hints that a user can give about its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array


@dataclass(frozen=True)
class Trend:
    """Holds a loop's recorded PV, output and setpoint.

    Every value is finite. Time starts at 0 and only rises; it may be uneven, and have gaps.
    """

    time_s: Array
    pv: Array
    op: Array
    sp: Array | None
    name: str | None = None
    """The loop's name, if the file gives it."""
    started_at: str | None = None
    """In ISO 8601, where the file has dates."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """For each role, such as `time` or `pv`, the header or number of the column that was taken."""
    notes: tuple[str, ...] = ()
    """Whole sentences on what was inferred, repaired or left out."""
    is_auto: NDArray[np.bool_] | None = None
    """For each row, whether the controller set the output, where the file has a mode column."""
    disturbance: Array | None = None
    """A measured load, where the user has named its column."""
    op_before: float | None = None
    """The output until the first row, where the file or the user tells it."""
    assumes_seconds: bool = False
    """True if nothing but custom says that the times are in seconds."""


@dataclass(frozen=True)
class Hints:
    """Holds the user's options for reading a file, as given. None leaves a choice to the reader."""

    time: str | None = None
    sp: str | None = None
    pv: str | None = None
    op: str | None = None
    dt_s: float | None = None
    loop: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    mode: str | None = None
    disturbance: str | None = None
