"""Stops an oscillation that grows, before it has reached a limit."""

from collections.abc import Iterator

from agent.controller.tags import was_moved
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.samples import Sample
from agent.signals.oscillation import SwingTracker, is_growing
from agent.site.schema import Loop

# max_step is at least ten times the noise.
_MIN_SWING_OF_MAX_STEP, _STOP_SWING_OF_MAX_STEP = 0.05, 0.5


class OscillationWatch:
    """Stops a run when PV's swings are large, and have grown since the last change to the loop."""

    def __init__(self, loop: Loop, first: Sample) -> None:
        self._max_step = loop.limits.max_step
        self._swings = SwingTracker(_MIN_SWING_OF_MAX_STEP * self._max_step)
        self._last = first

    def problems(self, sample: Sample) -> Iterator[Stop]:
        if was_moved(self._last.values, sample.values):
            self._swings.restart()
        self._last = sample
        self._swings.add(sample["pv"])
        is_large = self._swings.last_size > _STOP_SWING_OF_MAX_STEP * self._max_step
        if is_large and is_growing(sizes := self._swings.sizes):
            yield Stop(
                Reason.GROWING_OSCILLATION,
                f"PV oscillated, and its swings grew from {sizes[-4]:.2g} to {sizes[-1]:.2g}.",
                "The plant may have changed, or another loop may act on it. If the loop goes on "
                f"cycling, halve its gain. Then tune again, with {Option('detune', 2)}.",
            )
