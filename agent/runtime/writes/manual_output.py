"""Follows the manual output of a run: where we have left it, and which changes are no one's act.

On many blocks manual_op follows the output in auto, or is the output's own tag. So it can change
by itself up to the very scan in which the block goes to manual.
"""

from agent.controller.block import Block
from agent.controller.tags import MANUAL, MANUAL_TAGS, same
from agent.core.samples import Sample
from agent.store.journal import Change
from agent.store.write_states import Write

# Of the output's range: what the output may move in a scan, and still be at steady state.
_NEAR = 0.015


class ManualOutput:
    """Holds what a run knows of manual_op, for `TagOwnership`, the writer and the restore."""

    def __init__(self, block: Block, change: Change) -> None:
        self._block, self._change = block, change
        self._is_the_output = block.manual_op_is_the_output
        self._is_steady = change.purpose != "test"
        self._is_held = self._is_steady or block.transfer.has_only_held_the_output(change.writes)
        self._held_at: list[float] = []
        self._kept: float | None = None
        self._times_followed = 0
        self._last: Sample | None = None

    @property
    def is_steady(self) -> bool:
        """Returns whether the last manual output is one that the loop can go on from in auto."""
        return self._is_steady

    @property
    def is_held(self) -> bool:
        """Returns whether it is merely where auto had left it, and no test has moved it."""
        return self._is_held

    @property
    def follows(self) -> bool:
        """Returns whether it follows the output in auto. Once could be an operator's copy."""
        return self._is_the_output or self._times_followed > 2

    def hold_at(self, op: float) -> None:
        """Notes that the loop is about to go to manual at this output."""
        self._is_held, self._held_at = True, [op]
        self._is_steady = self._change.purpose != "test"

    def note_off_steady_state(self) -> None:
        self._is_steady = False

    def note_driven(self) -> None:
        """Notes that a test is about to move the output from where it was held."""
        self._is_held = False

    def note_at_steady_state(self) -> None:
        self._is_steady = True

    def keep_through_a_write(self, output: float | None, held: float) -> float:
        """Notes and returns the output that the write of another tag is to keep."""
        self._kept = held if output is None else output
        return self._kept

    def note(self, sample: Sample) -> None:
        if not sample.faults.keys() - {"pv"}:
            self._last = sample

    def allowed_range(self, held: float) -> tuple[float, float]:
        """Returns the output's limits, widened so that one beyond them can be held where it is."""
        outputs = [*self._block.loop.limits.op, *self._held_at]
        if self._is_held:
            outputs += [
                held,
                *(w.previous for w in self._change.writes[-1:] if w.tag == "manual_op"),
            ]
        return min(outputs), max(outputs)

    def is_the_blocks_own(self, sample: Sample, was: float) -> bool:
        """Returns whether a change of manual_op from `was` is no one's act."""
        value, profile = sample["manual_op"], self._block.profile
        kept = was if self._kept is None else self._kept
        if self._block.transfer.has_moved_manual_op(sample, self._last, self._change.writes, kept):
            return True
        if profile.in_manual(sample.values):
            # A switch of ours may also arrive late.
            was_in_auto = self._last is not None and not profile.in_manual(self._last.values)
            return (was_in_auto or self._has_only_just_gone_manual) and self._is_near(value, was)
        outputs = [each["op"] for each in (self._last, sample) if each]
        is_near = any(self._is_near(value, op) for op in outputs)
        self._times_followed += is_near
        return is_near

    def was_set_by_another_restore(self, sample: Sample) -> bool:
        """Returns whether a dead process or the watchdog has put the output to its steady state."""
        value, steady_op = sample["manual_op"], self._change.originals["op"]
        if self._last is None:
            # By a restore that had no journal to write to, and died.
            return abs(value - steady_op) < 1e-6 * self._block.loop.op_span
        has_just_tripped = self._last.values.get("arm") and not sample["arm"]
        return bool(has_just_tripped) and self._is_near(value, steady_op)

    def could_be_clamped_to(self, write: Write, value: float) -> bool:
        """Returns whether a limit on the output could have made `value` of this write.

        At the first move, even the output that the loop had in auto may be outside that limit.
        """
        is_first_move = sum(each.tag == "manual_op" for each in self._change.writes) <= 2
        middle = sum(self._block.loop.op_range) / 2
        inside = (write.previous, middle) if is_first_move else (write.previous,)
        return min(write.value, *inside) <= value <= max(write.value, *inside)

    def is_yet_to_show(self, write: Write) -> bool:
        """Returns whether the output has not shown an open write. One tag for both shows it."""
        return not self._is_the_output or write.read_back is None

    def is_passed_on(self, sample: Sample) -> bool:
        """Returns whether the output proves a scan since manual_op was written."""
        return not self._is_the_output and same(sample["op"], sample["manual_op"])

    @property
    def _has_only_just_gone_manual(self) -> bool:
        last = next((w for w in reversed(self._change.writes) if w.tag in MANUAL_TAGS), None)
        is_ours = last is not None and (last.tag, last.value) == ("mode", MANUAL)
        return is_ours and "mode" not in self._change.operator_values

    def _is_near(self, one: float, other: float) -> bool:
        return abs(one - other) <= _NEAR * self._block.loop.op_span
