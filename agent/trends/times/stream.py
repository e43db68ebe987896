"""Samples on their way from the file's rows to the trend."""

import math
from dataclasses import dataclass, replace

from agent.lti.arrays import Array
from agent.trends.files.table import Indices, Mask

ABSENT = math.inf
"""A row that does not have this signal. NaN is a value that was logged, and is bad."""


@dataclass(frozen=True)
class Stream:
    """Signals that share their times."""

    time_s: Array
    line_numbers: Indices
    signals: dict[str, Array]

    def __getitem__(self, rows: Indices | Mask | slice) -> "Stream":
        signals = {role: values[rows] for role, values in self.signals.items()}
        return Stream(self.time_s[rows], self.line_numbers[rows], signals)

    def at(self, time_s: Array) -> "Stream":
        return replace(self, time_s=time_s)

    def only(self, role: str) -> "Stream":
        values = self.signals[role]
        return replace(self, signals={role: values})[values != ABSENT]
