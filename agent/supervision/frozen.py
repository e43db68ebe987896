"""Tells a frozen PV from a quiet one.

A PV that is reported in steps, or only on change, may hold for any time. So stillness counts only
against a PV that had just been showing noise of several times its own resolution. OPC UA's
timestamps are not used, so a PV that froze before the run looks like a plant that does not respond.
"""

import itertools
from collections import deque
from collections.abc import Iterator

from agent.core.reasons import Reason, Stop
from agent.core.samples import Sample
from agent.site.schema import Loop

_CHANGES_KEPT, _MIN_CHANGES = 40, 20
_MIN_REVERSALS = 5
_MIN_NOISE_OF_SPAN = 2e-5
_MIN_STILL_SAMPLES = 20
# Times the longest recent hold of one value.
_MIN_STILL_FACTOR = 8


class FrozenWatch:
    """Stops a run when a noisy PV starts to repeat one value exactly."""

    def __init__(self, loop: Loop, first: Sample) -> None:
        self._loop = loop
        self._changed = first
        self._still_samples = 0
        self._changes: deque[tuple[float, int]] = deque(maxlen=_CHANGES_KEPT)

    def problems(self, sample: Sample) -> Iterator[Stop]:
        self._still_samples += 1
        if change := sample["pv"] - self._changed["pv"]:
            self._changes.append((change, self._still_samples))
            self._changed, self._still_samples = sample, 0
        elif self._still_samples >= _MIN_STILL_SAMPLES and self._should_have_changed():
            yield Stop(
                Reason.FROZEN_DATA,
                f"PV was noisy, and has now read exactly {sample['pv']:.6g} for "
                f"{sample.time_s - self._changed.time_s:.3g} s.",
                "Check the transmitter, the input card and any gateway, and that the PLC runs.",
            )

    def _should_have_changed(self) -> bool:
        if len(self._changes) < _MIN_CHANGES:
            return False
        changes, holds = zip(*self._changes, strict=True)
        if self._still_samples < _MIN_STILL_FACTOR * max(holds):
            return False
        threshold = max(1.9 * min(map(abs, changes)), _MIN_NOISE_OF_SPAN * self._loop.pv_span)
        reversals = sum(
            one * other < 0 and min(abs(one), abs(other)) > threshold
            for one, other in itertools.pairwise(changes)
        )
        return bool(reversals >= _MIN_REVERSALS)
