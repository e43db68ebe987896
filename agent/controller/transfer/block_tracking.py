"""Recognises the tags that a block moves by itself, which is then no operator's act.

The setpoint follows a master in cascade, and on many blocks PV in manual. One block rewrites its
bias in order to return to auto without a bump. Any kind of transfer may come with either, so each
has a follower of its own, picked from the loop's `sp_tracking` and the profile's `rewrites_bias`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from agent.controller.block import Block
from agent.controller.tags import CASCADE, MANUAL, same
from agent.controller.transfer.ports import ChangeRecord
from agent.core.samples import Sample, Values

# Of max_step: how far a tracking setpoint may go between our last reading and the return to auto.
_MAX_LAST_MOVE = 0.25
# Of PV's range: a setpoint this near PV is a copy of it.
_COPY_TOLERANCE = 1e-6


class BlockTracking:
    """Answers, for one run, which changes of a tag are the block's own."""

    def __init__(self, block: Block, change: ChangeRecord) -> None:
        setpoint = _MasterSetpoint if block.loop.sp_tracking == "never" else _TrackingSetpoint
        self._followers: dict[str, _Follower] = {"sp": setpoint(block, change)}
        if block.loop.profile.rewrites_bias:
            self._followers["bias"] = _RewrittenBias(block)

    @property
    def tracked_in_manual(self) -> list[str]:
        """Returns the tags that the block is known to overwrite for as long as it is in manual."""
        return [tag for tag, each in self._followers.items() if each.tracks_in_manual]

    @property
    def moved_by_a_mode_change(self) -> list[str]:
        """Returns the tags that a restore must put back after any stay in manual."""
        return [tag for tag, each in self._followers.items() if each.moves_with_the_mode]

    def overwrites(self, tag: str, mode: float | None) -> bool:
        """Returns whether a write of the tag has to wait until the loop has left this manual."""
        return mode == MANUAL and tag in self.tracked_in_manual

    def has_moved(self, tag: str, sample: Sample, was: float) -> bool:
        """Returns whether the block explains the tag's change from `was`, and learns from it."""
        return tag in self._followers and self._followers[tag].has_moved(sample, was)

    def needs_no_restore(self, tag: str, sample: Sample, targets: Callable[[], Values]) -> bool:
        """Returns whether the tag is best left to the block, as the loop stands."""
        return tag in self._followers and self._followers[tag].needs_no_restore(sample, targets)

    def note(self, sample: Sample) -> None:
        if "mode" not in sample.faults:
            for follower in self._followers.values():
                follower.note(sample)


class _Follower(ABC):
    """Follows one tag that a block may move."""

    def __init__(self, block: Block) -> None:
        self._block = block
        self._last: Sample | None = None

    @property
    def tracks_in_manual(self) -> bool:
        return False

    @property
    def moves_with_the_mode(self) -> bool:
        return self.tracks_in_manual

    def note(self, sample: Sample) -> None:
        self._last = sample

    @abstractmethod
    def has_moved(self, sample: Sample, was: float) -> bool: ...

    @abstractmethod
    def needs_no_restore(self, sample: Sample, targets: Callable[[], Values]) -> bool: ...


class _MasterSetpoint(_Follower):
    """Follows a setpoint that only a master moves, in cascade."""

    def __init__(self, block: Block, change: ChangeRecord) -> None:
        super().__init__(block)
        self._change = change
        self._tracks = block.loop.sp_tracking == "always" or _journal_shows_tracking(change)

    @property
    def tracks_in_manual(self) -> bool:
        return self._tracks

    def has_moved(self, sample: Sample, was: float) -> bool:
        return any(each["mode"] == CASCADE for each in (self._last, sample) if each)

    def needs_no_restore(self, sample: Sample, targets: Callable[[], Values]) -> bool:
        return sample["mode"] == CASCADE or (sample["mode"] == MANUAL and self._tracks)


class _TrackingSetpoint(_MasterSetpoint):
    """Follows a setpoint that may also copy PV in manual, and remembers once it has."""

    def __init__(self, block: Block, change: ChangeRecord) -> None:
        super().__init__(block, change)
        count = block.profile.grid("sp").step
        self._copy_tolerance = max(_COPY_TOLERANCE * block.loop.pv_span, 1.01 * count)
        self._last_in_control_s = -math.inf

    def note(self, sample: Sample) -> None:
        super().note(sample)
        if sample["mode"] != MANUAL:
            self._last_in_control_s = sample.time_s

    def has_moved(self, sample: Sample, was: float) -> bool:
        return super().has_moved(sample, was) or self._has_tracked(sample, was)

    def _has_tracked(self, sample: Sample, was: float) -> bool:
        last = self._last
        pvs = [each["pv"] for each in (last, sample) if each]
        tracks = self._tracks or any(abs(sample["sp"] - pv) <= self._copy_tolerance for pv in pvs)
        is_near = abs(sample["sp"] - was) <= _MAX_LAST_MOVE * self._block.loop.limits.max_step
        # With no PV to compare, a small move just as the loop goes to manual has to do.
        tracks |= is_near and "pv" in sample.faults and self._has_just_gone_manual(sample)
        if sample["mode"] != MANUAL:
            has_just_left = (tracks and last["mode"] == MANUAL) if last else self._died_leaving()
            tracks = is_near and has_just_left
        self._tracks |= tracks
        return tracks

    def _has_just_gone_manual(self, sample: Sample) -> bool:
        is_recent = sample.time_s - self._last_in_control_s <= self._block.max_scan_s
        return is_recent and sample["mode"] == MANUAL

    def _died_leaving(self) -> bool:
        """Returns whether the journal ends with a tracked setpoint and then a change of mode."""
        last = [write for write in self._change.writes if write.tag in ("sp", "mode")][-2:]
        is_on_the_way = [write.tag for write in last] == ["sp", "mode"]
        return is_on_the_way and same(last[0].previous, last[0].value)


class _RewrittenBias(_Follower):
    """Follows a bias that the block recalculates in manual, and in its first scan after that."""

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._last_in_manual: Sample | None = None

    @property
    def moves_with_the_mode(self) -> bool:
        return True

    def note(self, sample: Sample) -> None:
        super().note(sample)
        if sample["mode"] == MANUAL:
            self._last_in_manual = sample

    def has_moved(self, sample: Sample, was: float) -> bool:
        last, manual = self._last, self._last_in_manual
        if last is None or MANUAL in (last["mode"], sample["mode"]):
            return True
        # The mode tag shows auto at once, and the bias changes in the scan after that.
        if manual is None or manual["bias"] != last["bias"]:
            return False
        return last.time_s - manual.time_s <= self._block.max_scan_s

    def needs_no_restore(self, sample: Sample, targets: Callable[[], Values]) -> bool:
        """Returns True without an integral, where only the block's own value makes no bump."""
        return self._block.profile.integral_is_off(targets())


def _journal_shows_tracking(change: ChangeRecord) -> bool:
    """Returns whether the journal shows that the setpoint tracks PV in manual.

    A tracked setpoint is recorded as a no-op write, so such an entry with a value that we never
    sent proves tracking.
    """
    known = [change.originals.get("sp", math.nan)]
    for write in (write for write in change.writes if write.tag == "sp"):
        if write.previous == write.value and not any(same(write.value, each) for each in known):
            return True
        known.append(write.value)
    return False
