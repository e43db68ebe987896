"""Decides which loop to assess next, when there is not the time for all of them."""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from agent.service.monitor.plan import MonitoredLoop
from agent.store.history import PV, SP, Rows

# A loop that is watched, or whose error has doubled or halved, is due this much sooner.
_URGENCY, _CHANGE_IN_VARIANCE = 10.0, 4.0
_WEIGHT_OF_A_BATCH = 0.25
# The least error that matters, as a share of the PV range.
_MIN_ERROR = 1e-4


class AssessmentQueue:
    """Orders the loops by how overdue they are. A cheap index of each batch moves some forward."""

    def __init__(self, loops: Sequence[MonitoredLoop], every_s: float) -> None:
        self._loops, self._every_s = loops, every_s
        self._numbers = {loop.name: number for number, loop in enumerate(loops)}
        self._assessed_s = np.full(len(loops), -math.inf)
        self._covered_s = np.zeros(len(loops))
        self._variance = np.full(len(loops), math.nan)
        self._assessed_variance = self._variance.copy()

    def note_samples(self, loop: str, rows: Rows) -> None:
        number = self._numbers[loop]
        low, high = self._loops[number].facts.pv_range or (0.0, 1.0)
        error = (rows[:, SP] - rows[:, PV]) / (high - low)
        if len(error) and math.isfinite(square := error @ error / len(error) + _MIN_ERROR**2):
            before = self._variance[number]
            after = before + _WEIGHT_OF_A_BATCH * (square - before)
            self._variance[number] = square if math.isnan(before) else after

    def note_assessed(self, loop: str, at_s: float, covered_s: float) -> None:
        number = self._numbers[loop]
        self._assessed_s[number], self._covered_s[number] = at_s, covered_s
        self._assessed_variance[number] = self._variance[number]

    def due(self, now_s: float, watched: Collection[str]) -> Iterator[MonitoredLoop]:
        """Yields the loops that are due. `now_s` is the end of the samples."""
        # While its recording is short, a loop is due whenever that has grown by a quarter.
        interval_s = np.clip(self._covered_s / 4, 1e-3, self._every_s)
        change = np.abs(np.log(self._variance / self._assessed_variance))
        is_urgent = change > math.log(_CHANGE_IN_VARIANCE)
        is_urgent[[self._numbers[loop] for loop in watched]] = True
        age_s = np.minimum(np.abs(now_s - self._assessed_s), 1e9)  # The clock may be set back.
        weight = np.where(is_urgent, _URGENCY, 1.0)
        is_due = age_s * weight >= interval_s
        # Among equals, the largest error goes first.
        order = np.lexsort((-np.nan_to_num(self._variance), -age_s * weight))
        return (self._loops[number] for number in order[is_due[order]])
