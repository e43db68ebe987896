"""Brings signals to common times, so that their values can be compared before roles are chosen."""

from collections.abc import Callable

import numpy as np

from agent.lti.arrays import Array
from agent.trends.columns.channels import Channel
from agent.trends.numbers import Numbers
from agent.trends.problems import Unreadable
from agent.trends.times.clock import usual_step
from agent.trends.times.sources import TimeSource

_MAX_SAMPLES = 200_000


class SideBySide:
    """Gives the values of several signals side by side."""

    def __init__(self, numbers: Numbers, times_of: Callable[[TimeSource], Array]) -> None:
        self._numbers, self._times_of = numbers, times_of

    def has_numbers(self, channel: Channel) -> bool:
        """Returns False for a tag whose rows hold only words."""
        try:
            return channel.rows is None or bool(np.isfinite(self._own(channel)).any())
        except Unreadable:
            return True  # Its decimal mark is open, which matters only if it is used.

    def values(self, channels: list[Channel]) -> list[Array]:
        """Returns arrays of one length without a bad value. They are empty if no time is shared."""
        if all(c.rows is None and c.source == channels[0].source for c in channels):
            columns = [self._own(channel) for channel in channels]
            is_whole = np.all(np.isfinite(columns), axis=0)
            return [column[is_whole] for column in columns]
        timed = [self._timed(channel) for channel in channels]
        if all(len(times) for times, _ in timed):
            start, end = max(t[0] for t, _ in timed), max(t[-1] for t, _ in timed)
            step = usual_step(max((times for times, _ in timed), key=len))
            if step and end > start:
                # Midway between scans, the tags of one scan have all been logged.
                count = int(min((end - start) / step, _MAX_SAMPLES))
                grid = start + (np.arange(count) + 0.5) * (end - start) / max(count, 1)
                return [
                    values[np.searchsorted(times, grid, "right") - 1] for times, values in timed
                ]
        return [np.empty(0) for _ in channels]

    def _own(self, channel: Channel) -> Array:
        values = self._numbers.of(channel.column)
        return values if channel.rows is None else values[channel.rows]

    def _timed(self, channel: Channel) -> tuple[Array, Array]:
        values = self._own(channel)
        if channel.source is None:
            times = np.arange(len(values), dtype=np.float64)
        else:
            times = self._times_of(channel.source)
            times = times if channel.rows is None else times[channel.rows]
        known = np.flatnonzero(np.isfinite(times) & np.isfinite(values))
        order = known[np.argsort(times[known], kind="stable")]
        return times[order], values[order]
