"""Stops an oscillation that grows, before it has reached a limit."""

from array import array
from collections.abc import Iterator

import numpy as np

from agent.controller.tags import was_moved
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.samples import Sample
from agent.signals.oscillation import SwingTracker, has_unstable_poles, is_growing
from agent.site.schema import Loop

_MIN_SWING_OF_MAX_STEP, _STOP_SWING_OF_MAX_STEP = 0.05, 0.5


class OscillationWatch:
    """Stops a run when PV's swings are large, and have grown since the last change to the loop.

    In a test, growth that a wandering load explains is left to the limits. New settings stay in the
    block unwatched, so for them `any_growth` counts.
    """

    def __init__(self, loop: Loop, first: Sample, *, any_growth: bool = False) -> None:
        self._max_step, self._any_growth = loop.limits.max_step, any_growth
        self._swings = SwingTracker(_MIN_SWING_OF_MAX_STEP * self._max_step)
        self._pvs = array("d")
        self._tests = 0
        self._last = first

    def problems(self, sample: Sample) -> Iterator[Stop]:
        if was_moved(self._last.values, sample.values):
            self._swings.restart()
            del self._pvs[:]
        self._last = sample
        self._swings.add(sample["pv"])
        self._pvs.append(sample["pv"])
        is_large = self._swings.last_size > _STOP_SWING_OF_MAX_STEP * self._max_step
        if is_large and is_growing(sizes := self._swings.sizes) and self._is_unstable(sizes):
            yield Stop(
                Reason.GROWING_OSCILLATION,
                f"PV oscillated, and its swings grew from {sizes[-4]:.2g} to {sizes[-1]:.2g}.",
                "The plant may have changed, or another loop may act on it. If the loop goes on "
                f"cycling, halve its gain. Then tune again, with {Option('detune', 2)}.",
            )

    def _is_unstable(self, sizes: list[float]) -> bool:
        """Tests the last two periods, and for slow growth all the swings that are kept."""
        self._tests += 1
        records = {swings: self._swings.samples_in(swings) for swings in (4, len(sizes))}
        return self._any_growth or any(
            has_unstable_poles(np.array(self._pvs[-samples:]), swings, self._tests)
            for swings, samples in records.items()
        )
