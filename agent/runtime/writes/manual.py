"""What the ledger must know of a run that drives the output in manual.

On many blocks manual_op follows the output in auto, or is the output's own tag. So it can change
by itself up to the very scan in which the block goes to manual.
"""

import itertools

from agent.controller.block import Block
from agent.controller.tags import MANUAL, MANUAL_TAGS, same
from agent.core.samples import Sample
from agent.store.journal import Change, Write

# Of the output's range: what the output may move in a scan, and still be at rest.
_NEAR = 0.015
_A_RUNG, _NO_BUMP = 0.004, 0.005


class ManualValue:
    def __init__(self, block: Block, change: Change) -> None:
        self.is_the_output = block.addresses.get("manual_op") == block.addresses["op"]
        self.kept_output: float | None = None
        """What the last write of the gain was to keep, on a block where that scales manual_op."""
        self._times_followed = 0
        self._block, self._change = block, change
        self._last: Sample | None = None

    @property
    def follows(self) -> bool:
        """In auto, as far as has been seen. Once could be an operator who copied the output."""
        return self.is_the_output or self._times_followed > 2

    @property
    def was_only_held(self) -> bool:
        """By the journal: since the last switch, the output has moved by no more than a glide."""
        writes = itertools.takewhile(lambda write: write.tag != "mode", self._change.writes[::-1])
        moves = [abs(write.value - write.previous) for write in writes if write.tag == "manual_op"]
        is_still = max(moves, default=0.0) < _NO_BUMP * self._block.loop.op_span
        return is_still and self._block.profile.changes_in_manual

    def before_the_gain_moved_it(self, now: float) -> float | None:
        """Our last manual output, if a gain that was not ours has since scaled it."""
        last = next((w.value for w in reversed(self._change.writes) if w.tag == "manual_op"), now)
        has_moved = abs(last - now) > _NO_BUMP * self._block.loop.op_span
        return last if has_moved and self._block.profile.scales_manual_op else None

    def is_the_blocks_own(self, sample: Sample, was: float) -> bool:
        """Whether a change of manual_op was no one's act."""
        value = sample["manual_op"]
        profile = self._block.profile
        if profile.scales_manual_op and self._has_moved_with_the_gain(sample, was):
            return True
        if profile.in_manual(sample.values):
            # A switch of ours may also arrive late.
            was_in_auto = self._last is not None and not profile.in_manual(self._last.values)
            return (was_in_auto or self._has_only_just_gone_manual) and self._is_near(value, was)
        outputs = [each["op"] for each in (self._last, sample) if each]
        is_near = any(self._is_near(value, op) for op in outputs)
        self._times_followed += is_near
        return is_near

    def _has_moved_with_the_gain(self, sample: Sample, was: float) -> bool:
        """The tag itself is as it was, or is the half of a gain's write that is sent first."""
        if self._last and sample.raw["manual_op"] == self._last.raw["manual_op"]:
            return True
        gains = [write for write in reversed(self._change.writes) if write.tag == "gain"]
        if not gains or not sample["gain"] or (gains[0].settled and self._last):
            return False
        # Of those that never took effect, any may be the last whose first half did.
        tried = [gains[0], *itertools.takewhile(lambda write: write.read_back is None, gains)]
        outputs = [sample["manual_op"] / sample["gain"] * write.value for write in tried]
        kept = was if self.kept_output is None else self.kept_output
        low, high = self._block.loop.limits.op
        # Someone else's value for their own gain, which our write then replaced.
        is_stranded = not (low <= sample["manual_op"] <= high or gains[0].settled)
        miss = min(abs(output - kept) for output in outputs)
        return is_stranded or miss <= _A_RUNG * self._block.loop.op_span

    def is_a_restores(self, sample: Sample) -> bool:
        """Whether the output was put to rest on the way to auto, though not by us just now."""
        value, rest_op = sample["manual_op"], self._change.originals["op"]
        if self._last is None:
            # By one that had no journal to write to, and died.
            return abs(value - rest_op) < 1e-6 * self._block.loop.op_span
        has_just_tripped = self._last.values.get("arm") and not sample["arm"]
        return bool(has_just_tripped) and self._is_near(value, rest_op)

    def could_be_clamped_to(self, write: Write, value: float) -> bool:
        """At the first move, even the output that it had in auto may be outside the limits."""
        is_first_move = sum(each.tag == "manual_op" for each in self._change.writes) <= 2
        middle = sum(self._block.loop.op_range) / 2
        inside = (write.previous, middle) if is_first_move else (write.previous,)
        return min(write.value, *inside) <= value <= max(write.value, *inside)

    def is_yet_to_show(self, write: Write) -> bool:
        """Whether the output has not shown an open write. One tag for both shows it at once."""
        return not self.is_the_output or write.read_back is None

    def is_passed_on(self, sample: Sample) -> bool:
        """Whether the output shows that the block has scanned since manual_op was written."""
        return not self.is_the_output and same(sample["op"], sample["manual_op"])

    def note(self, sample: Sample) -> None:
        if not sample.faults.keys() - {"pv"}:
            self._last = sample

    @property
    def _has_only_just_gone_manual(self) -> bool:
        last = next((w for w in reversed(self._change.writes) if w.tag in MANUAL_TAGS), None)
        is_ours = last is not None and (last.tag, last.value) == ("mode", MANUAL)
        return is_ours and "mode" not in self._change.operator_values

    def _is_near(self, one: float, other: float) -> bool:
        return abs(one - other) <= _NEAR * self._block.loop.op_span
