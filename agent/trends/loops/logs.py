"""Defines what is kept of a file once it has been read: a log for each signal."""

from dataclasses import dataclass, field

import numpy as np

from agent.lti.arrays import Array
from agent.trends.columns.channels import Channel
from agent.trends.problems import Notes
from agent.trends.times.clock import Clock


@dataclass(eq=False)
class LogOrigin:
    """Describes the file or the sheet that signals come from."""

    place: str
    """The file, and perhaps its sheet, for a message."""
    label: str
    """The name of a loop whose columns do not give one."""
    folder: str = ""
    clock: Clock = field(default_factory=lambda: Clock(np.empty(0)))
    row_times_s: Array = field(default_factory=lambda: np.empty(0))
    """Times at which anything was logged, from the first to the last."""
    shift_s: float = 0.0
    """To add to its times, which puts them on the clock of the other files."""
    on_change: frozenset[str] = frozenset()
    """The roles that its format logs only when they change."""
    notes: Notes = field(default_factory=list)
    problem: str = ""
    """Why it gave no loop by itself. The text follows `place`."""
    unused: list[str] = field(default_factory=list)
    """The titles of columns that cannot belong to a loop."""


@dataclass(frozen=True, eq=False)
class SignalLog:
    """Holds the values that one file has of one signal. Time only rises."""

    channel: Channel
    """Its names, without the file's cells."""
    origin: LogOrigin
    time_s: Array
    values: Array
    """NaN where bad. For a mode, indices into `modes`."""
    modes: list[str] | None = None
    has_blanks: bool = False
    """True if rows that it shares with other signals are empty in its column."""
    units: str = ""
    notes: tuple[str, ...] = ()
    problem: str = ""
    """Why it could not be read. The text follows the origin's `place`."""
