"""The time of each row, as the file gives it."""

from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

import numpy as np

from agent.lti.arrays import Array

EPOCH = datetime(1970, 1, 1)
DATES_S = tuple((datetime(year, 1, 1) - EPOCH).total_seconds() for year in (1899, 2201))
"""What lies outside is no date."""


@dataclass(frozen=True)
class Clock:
    seconds: Array
    """NaN where a row has no time. With dates, from 1970 on the wall clock of the first row."""
    is_dated: bool = False
    zone: tzinfo | None = None
    is_wall_clock: bool = False
    """Whether daylight saving can make it jump."""
    other_readings_s: tuple[float, ...] = ()
    """Where day and month are open, how much later the other readings are."""
    period_s: float | None = None
    """After which it starts again from 0, as a time of day does."""

    def iso(self, seconds: float) -> str | None:
        if not self.is_dated or self.other_readings_s:
            return None
        return (EPOCH + timedelta(seconds=seconds)).replace(tzinfo=self.zone).isoformat()


def usual_step(time_s: Array) -> float:
    """Between different times, and 0 where there are none."""
    steps = np.abs(np.diff(time_s))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
