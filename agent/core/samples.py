"""Holds a loop's samples: one reading of its tags, and the trace of a run."""

from array import array
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from agent.lti.arrays import Array

Values = Mapping[str, float]


@dataclass(frozen=True)
class Stretch:
    """Holds a copy of part of a trace, safe to hand to another thread."""

    time_s: Array
    pv: Array
    sp: Array
    op: Array


@dataclass
class Trace:
    """Holds every sample that passed the supervisor, timed from the start of the run."""

    time_s: "array[float]" = field(default_factory=lambda: array("d"))
    pv: "array[float]" = field(default_factory=lambda: array("d"))
    sp: "array[float]" = field(default_factory=lambda: array("d"))
    op: "array[float]" = field(default_factory=lambda: array("d"))
    spikes: list[tuple[float, float]] = field(default_factory=list)
    """When a sample was left out as a spike, and how far the block kicked its output for it."""

    def append(self, time_s: float, pv: float, sp: float, op: float) -> None:
        self.time_s.append(time_s)
        self.pv.append(pv)
        self.sp.append(sp)
        self.op.append(op)

    def since(self, time_s: float, at_least: int = 1) -> Stretch:
        """Returns the samples from a time on, and earlier ones if there are not `at_least`."""
        end = len(self.op)  # Filled last, so a display's thread sees whole samples only.
        return self.part(max(min(bisect_left(self.time_s, time_s), end - at_least), 0), end)

    def part(self, first: int, end: int) -> Stretch:
        columns = (self.time_s, self.pv, self.sp, self.op)
        return Stretch(*(np.array(column[first:end]) for column in columns))


@dataclass(frozen=True, slots=True)
class Sample:
    """Holds all the tags of a loop from one read. A tag with a fault reads NaN."""

    time_s: float
    values: Values
    faults: Mapping[str, str]
    raw: Values = field(default_factory=dict)
    """As they came over the wire."""

    def __getitem__(self, tag: str) -> float:
        return self.values[tag]
