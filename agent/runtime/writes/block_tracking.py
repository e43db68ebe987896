"""Tags that some blocks change by themselves, which is then no one's act.

The setpoint follows a master in cascade, and on many blocks PV in manual. One block rewrites its
bias in order to return to auto without a bump.
"""

import math

from agent.controller.block import Block
from agent.controller.tags import CASCADE, MANUAL, same
from agent.core.samples import Sample
from agent.store.journal import Change

# Of max_step: how far a tracking setpoint may go between our last look and the return to auto.
_LAST_MOVE = 0.25
# Of PV's range: a setpoint this near PV is a copy of it.
_A_COPY = 1e-6


class BlockTracking:
    def __init__(self, block: Block, change: Change) -> None:
        self._loop, self._change = block.loop, change
        self._a_copy = max(_A_COPY * block.loop.pv_span, 1.01 * block.profile.grid("sp").step)
        self.sp_tracks = self._loop.sp_tracking == "always" or self.is_tracking_on_record
        """In manual, as far as is known."""
        self._last: Sample | None = None
        self._last_in_manual: Sample | None = None
        self._last_in_control_s = -math.inf
        self._longest_scan_s = block.longest_scan_s

    @property
    def is_tracking_on_record(self) -> bool:
        """As a setpoint that needed no write, and that no write had made."""
        known = [self._change.originals.get("sp", math.nan)]
        for write in (write for write in self._change.writes if write.tag == "sp"):
            if write.previous == write.value and not any(same(write.value, each) for each in known):
                return True
            known.append(write.value)
        return False

    def note(self, sample: Sample) -> None:
        if "mode" not in sample.faults:
            self._last = sample
            if sample["mode"] == MANUAL:
                self._last_in_manual = sample
            else:
                self._last_in_control_s = sample.time_s

    def has_moved(self, tag: str, sample: Sample, was: float) -> bool:
        if tag == "sp":
            return self._is_the_masters(sample) or self._has_tracked(sample, was)
        return tag == "bias" and self._loop.profile.rewrites_bias and self._is_from_manual(sample)

    def _is_from_manual(self, sample: Sample) -> bool:
        """The mode tag shows auto at once, and the bias changes in the scan after that."""
        if self._last is None or MANUAL in (self._last["mode"], sample["mode"]):
            return True
        manual = self._last_in_manual
        if manual is None or manual["bias"] != self._last["bias"]:
            return False
        return self._last.time_s - manual.time_s <= self._longest_scan_s

    def _is_the_masters(self, sample: Sample) -> bool:
        return any(each["mode"] == CASCADE for each in (self._last, sample) if each)

    def _has_tracked(self, sample: Sample, was: float) -> bool:
        if self._loop.sp_tracking == "never":
            return False
        pvs = [each["pv"] for each in (self._last, sample) if each]
        tracks = self.sp_tracks or any(abs(sample["sp"] - pv) <= self._a_copy for pv in pvs)
        is_near = abs(sample["sp"] - was) <= _LAST_MOVE * self._loop.limits.max_step
        # With no PV to compare, a small move just as the loop goes to manual has to do.
        tracks |= is_near and "pv" in sample.faults and self._has_just_gone_manual(sample)
        if sample["mode"] != MANUAL:
            has_just_left = (tracks and self._last["mode"] == MANUAL) if self._last else self._died
            tracks = is_near and has_just_left
        self.sp_tracks |= tracks
        return tracks

    def _has_just_gone_manual(self, sample: Sample) -> bool:
        is_recent = sample.time_s - self._last_in_control_s <= self._longest_scan_s
        return is_recent and sample["mode"] == MANUAL

    @property
    def _died(self) -> bool:
        """On the way to auto, with a tracked setpoint put on record just before."""
        last = [write for write in self._change.writes if write.tag in ("sp", "mode")][-2:]
        is_on_the_way = [write.tag for write in last] == ["sp", "mode"]
        return is_on_the_way and same(last[0].previous, last[0].value)
