"""Defines a loop's recording, and the hints that a user can give about its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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
    """For `time`, `sp`, `pv` and `op`, the header or number of the column that was taken."""
    notes: tuple[str, ...] = ()
    """Whole sentences on what was inferred, repaired or left out."""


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
