"""Stops an oscillation that grows, before it has reached a limit."""

from collections.abc import Iterator

from agent.controller.tags import was_moved
from agent.core.reasons import Reason, Stop
from agent.core.samples import Sample
from agent.signals.swings import Swings
from agent.site.schema import Loop

# As shares of max_step, which is at least ten times the noise.
_LEAST_TURN = 0.05
_LEAST_SWING = 0.5


class OscillationWatch:
    def __init__(self, loop: Loop, first: Sample) -> None:
        self._max_step = loop.limits.max_step
        self._swings = Swings(_LEAST_TURN * self._max_step)
        self._last = first

    def problems(self, sample: Sample) -> Iterator[Stop]:
        if was_moved(self._last.values, sample.values):
            self._swings.restart()
        self._last = sample
        self._swings.add(sample["pv"])
        if self._swings.last_size > _LEAST_SWING * self._max_step and self._swings.grow:
            sizes = self._swings.sizes
            yield Stop(
                Reason.GROWING_OSCILLATION,
                f"PV oscillated, and its swings grew from {sizes[-4]:.2g} to {sizes[-1]:.2g}.",
                "The plant may have changed, or another loop may act on it. If the loop goes on "
                "cycling, halve its gain. Then tune again, with --detune 2.",
            )
