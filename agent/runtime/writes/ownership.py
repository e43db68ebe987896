"""Works out whose each tag's value is: ours to put back, or someone else's to leave.

Theory of operation
-------------------

Neither OPC UA nor Modbus says who wrote a value. All that we have are readings, and the writes of
ours that are still open (see `agent.store.write_states`). So every reading passes `observe`, which
gives each changed tag the first of these explanations that fits:

1. **The block moved it by itself**, as when the setpoint tracks PV. A value that one of our writes
   in flight would give does not count.
2. **An open write of ours shows.** It may be one that got no answer long ago.
3. **The block may have clamped an open write.** Where that is sure, the value is ours. Otherwise
   only another write could tell who set it, and that would displace an operator's value. So it is
   left like theirs and marked *unclear*, and the run ends by asking for a check by hand.
4. **An earlier value of ours is back**, as after a restart of the PLC.
5. **Someone else set it.**

Explanations 3 to 5 stop the run. Each explanation is an event in `TRANSITIONS`, which moves the
tag between three owners. The owner decides what a restore does:

    AGENT      it writes the original value
    OPERATOR   it leaves the tag alone
    DISPLACED  it writes the operator's value, which is no longer in the tag

The value that a tag must end with is its *target*. The journal stores the operators' values and not
the owners. So after a crash each such tag starts as DISPLACED, and is judged afresh.

Two rules join tags. Whoever puts the loop in manual, or sets its output there, owns both the mode
and the manual output. And an operator's setpoint keeps the loop out of cascade, where its master
would overwrite it.
"""

import math
from collections.abc import Callable, Collection, Mapping, Set
from enum import Enum, auto

from agent.controller.block import Block
from agent.controller.gain_ramp import is_a_rung
from agent.controller.mismatch import write_failed
from agent.controller.rounding import ROUND_UNITS, is_nearest_round
from agent.controller.tags import AUTO, CASCADE, MANUAL, MANUAL_TAGS, same
from agent.controller.transfer.block_tracking import BlockTracking
from agent.core.reasons import Stop
from agent.core.samples import Sample
from agent.runtime.writes.manual_output import ManualOutput
from agent.store.journal import Change
from agent.store.write_states import Write, WriteState
from agent.supervision.output import takeover

_SWITCHES = ("mode", "integral_hold", "derivative_enable")
# The usual gain margin: a loop may not stand more integral action than this many times its own.
_MAX_INTEGRAL_ACTION = 2.0


class Owner(Enum):
    """Names whose value a tag has."""

    AGENT = auto()
    """No one else has set it."""
    OPERATOR = auto()
    """It holds someone else's value."""
    DISPLACED = auto()
    """Someone else has set it, and their value may no longer be there."""


class TagEvent(Enum):
    """Names what can happen to a tag's value."""

    SET_BY_OTHERS = auto()
    """Someone else has set it, or may have."""
    REPLACED = auto()
    """The tag has changed, or a restore must change it on its way through manual."""
    OURS_RETURNED = auto()
    """A value of ours is back though we did not send it, so the one between was no one's wish."""


TRANSITIONS: Mapping[Owner, Mapping[TagEvent, Owner]] = {
    Owner.AGENT: {
        TagEvent.SET_BY_OTHERS: Owner.OPERATOR,
        TagEvent.REPLACED: Owner.AGENT,
        TagEvent.OURS_RETURNED: Owner.AGENT,
    },
    Owner.OPERATOR: {
        TagEvent.SET_BY_OTHERS: Owner.OPERATOR,
        TagEvent.REPLACED: Owner.DISPLACED,
        TagEvent.OURS_RETURNED: Owner.AGENT,
    },
    Owner.DISPLACED: {
        TagEvent.SET_BY_OTHERS: Owner.OPERATOR,
        TagEvent.REPLACED: Owner.DISPLACED,
        TagEvent.OURS_RETURNED: Owner.AGENT,
    },
}


class TagOwnership:
    """Explains every change of the tags of one journal entry, and holds each tag's owner."""

    def __init__(
        self,
        block: Block,
        change: Change,
        save: Callable[[list[Write]], None],
        unguarded: Collection[str] = (),
    ) -> None:
        """Calls `save` with writes whose state may have changed. Others may set `unguarded`."""
        self.manual_output = ManualOutput(block, change)
        self.block_tracking = BlockTracking(block, change)
        self.unguarded = frozenset(unguarded)
        self._block, self._change, self._save = block, change, save
        self._held = {tag: value for tag, value in change.originals.items() if tag != "op"}
        self._held |= {w.tag: w.read_back for w in change.writes if w.read_back is not None}
        self._owners = dict.fromkeys(change.operator_values, Owner.DISPLACED)
        self._pending_stop: Stop | None = None
        self._written = {write.tag for write in change.writes}
        self._open = [write for write in change.writes if not write.settled]
        self._sent: set[Write] = set()
        """By this process, which has watched the tags ever since."""
        self._just_sent: Write | None = None
        """The write that was acknowledged since the last reading."""
        self._first_seen: dict[Write, Sample] = {}
        for tag in change.operator_values:
            # After a crash, whatever is there is judged afresh, unless it is a test's value.
            if self._is_original_or_target(tag, self._held[tag]):
                self._held[tag] = math.nan

    @property
    def held(self) -> Mapping[str, float]:
        """Returns a live view of each tag's value as last seen."""
        return self._held

    @property
    def pending_stop(self) -> Stop | None:
        """Returns the first reason to stop writing, such as a change that we did not ask for."""
        return self._pending_stop

    @property
    def in_flight(self) -> list[Write]:
        """Returns the writes that may yet change their tags."""
        return [write for write in self._open if write.is_in_flight]

    @property
    def unscanned_tags(self) -> Set[str]:
        """Returns the tags with a write that the block is not yet known to have acted on."""
        return {write.tag for write in self._open}

    @property
    def touched(self) -> Set[str]:
        """Returns the tags that were written, and those that the block changed because of it."""
        if "mode" not in self._written:
            return self._written
        return self._written | (self._held.keys() & self.block_tracking.moved_by_a_mode_change)

    @property
    def tracked_in_manual(self) -> list[str]:
        """Returns the run's tags that the block overwrites for as long as it is in manual."""
        return [tag for tag in self.block_tracking.tracked_in_manual if tag in self._held]

    @property
    def manual_op_follows(self) -> bool:
        """Returns whether the block keeps manual_op at the output in auto."""
        return self.manual_output.follows

    @property
    def unclear(self) -> dict[str, float]:
        """Returns the values that are left in the loop, though no one may have chosen them."""
        unclear = {
            t: value for t, value in self._change.unclear.items() if same(value, self.target(t))
        }
        if self._is_left_in_our_manual:
            unclear.pop("manual_op", None)  # Its original means nothing in manual.
            return unclear | {"mode": MANUAL}
        is_in_doubt = "sp" in unclear and self.owner("mode") is Owner.AGENT
        if is_in_doubt and self._has_their_setpoint_for_a_masters:
            return unclear | {"mode": AUTO}
        return unclear

    def owner(self, tag: str) -> Owner:
        return self._owners.get(tag, Owner.AGENT)

    def is_operator_owned(self, tag: str) -> bool:
        """Returns whether the tag holds someone else's value, which must be left."""
        return self.owner(tag) is Owner.OPERATOR

    def original(self, tag: str) -> float:
        return self._change.originals[tag]

    def target(self, tag: str) -> float:
        """Returns the value that the tag must end with."""
        if tag == "mode" and self._has_their_setpoint_for_a_masters:
            return self._change.operator_values.get(tag, AUTO)
        return self._change.operator_values.get(tag, self.original(tag))

    def awaits_a_scan(self, tag: str) -> bool:
        """Returns whether the block has yet to show a scan since the tag took our value."""
        return any(write.tag == tag and write.read_back is not None for write in self._open)

    def start_guarding(self, tag: str, original: float) -> None:
        """Takes up a tag whose original could be known only after the first write."""
        self._change.set_original(tag, original)
        self._held[tag] = original

    def borrow_for_manual(self) -> None:
        """Lets a restore pass through manual. An operator's mode and output stay the targets."""
        for tag in MANUAL_TAGS:
            self._on(TagEvent.REPLACED, tag)

    def note_stop(self, stop: Stop | None) -> None:
        """Notes a reason to stop writing. The first one stands."""
        self._pending_stop = self._pending_stop or stop

    def add(self, write: Write) -> None:
        self._change.add_write(write)
        self._open.append(write)
        self._sent.add(write)
        self._written.add(write.tag)

    def note_acknowledged(self, write: Write) -> None:
        """Notes the answer, after which the next reading may show what the block made of it."""
        write.note_acknowledged()
        self._just_sent = write

    def note_outage(self) -> None:
        """Forgets the time that has passed as proof of a scan, since the PLC may have stopped."""
        self._first_seen.clear()
        self._just_sent = None

    def confirm(self, write: Write) -> None:
        """Confirms a write that left the tag as it was, which `observe` cannot notice."""
        open_before = list(self._open)
        self._land(write, self._held[write.tag])
        self._save([*open_before, write])

    def observe(self, sample: Sample) -> None:
        """Explains each tag that has changed, and closes the writes that have been scanned."""
        values = sample.values
        changed = [
            tag
            for tag, value in self._held.items()
            if values[tag] != value and tag not in sample.faults and not same(values[tag], value)
        ]
        if not (changed or self._open):  # As for most samples.
            self._note(sample)
            return
        open_before = list(self._open)
        if "manual_op" in changed and self._takes_manual_op_as_no_ones(sample):
            changed.remove("manual_op")
        changed = [tag for tag in changed if not self._takes_as_the_blocks_own(tag, sample)]
        for tag in changed:
            self._attribute(tag, sample[tag])
        if any(tag in MANUAL_TAGS and self.is_operator_owned(tag) for tag in changed):
            self._leave_in_manual()
        self._note(sample)
        if not sample.faults.keys() - {"pv"}:
            self._close_what_was_scanned(sample)
        if changed or len(self._open) < len(open_before):
            self._save(open_before)

    def _on(self, event: TagEvent, tag: str) -> None:
        """Moves a tag to its next owner, and keeps the journal entry in step."""
        self._owners[tag] = owner = TRANSITIONS[self.owner(tag)][event]
        if owner is Owner.AGENT:
            self._change.forget_operator_value(tag)
        elif owner is Owner.OPERATOR:
            self._change.note_operator_value(tag, self._held[tag])

    def _note(self, sample: Sample) -> None:
        self.manual_output.note(sample)
        self.block_tracking.note(sample)
        self._just_sent = None

    # Explanation 1: the block moved it by itself

    def _takes_manual_op_as_no_ones(self, sample: Sample) -> bool:
        value, writes = sample["manual_op"], [w for w in self.in_flight if w.tag == "manual_op"]
        if "mode" in sample.faults:
            return True  # It is judged once the mode can be read.
        if any(self._shows(write, value) for write in writes):
            return False
        manual, is_our_mode = self.manual_output, self.owner("mode") is Owner.AGENT
        is_left_over = is_our_mode and manual.was_set_by_another_restore(sample)
        if not (is_left_over or manual.is_the_blocks_own(sample, self._held["manual_op"])):
            return False
        self._held["manual_op"] = value
        for write in self.in_flight:  # Only the first half of such a write may have arrived.
            self._written.update(self._block.transfer.side_effects_of(write.tag))
        if self._just_sent in writes:
            self._land(self._just_sent, value)
        return True

    def _takes_as_the_blocks_own(self, tag: str, sample: Sample) -> bool:
        writes = [write for write in self.in_flight if write.tag == tag]
        if any(self._shows(write, sample[tag]) for write in writes):
            return False
        if not self.block_tracking.has_moved(tag, sample, self._held[tag]):
            return False
        self._held[tag] = sample[tag]
        self._on(TagEvent.REPLACED, tag)
        if self._just_sent in writes:
            self._land(self._just_sent, sample[tag])
        return True

    # Explanations 2 to 5

    def _attribute(self, tag: str, value: float) -> None:
        was, self._held[tag] = self._held[tag], value
        was_theirs = self.is_operator_owned(tag) or math.isnan(was)
        self._on(TagEvent.REPLACED, tag)
        writes = [write for write in reversed(self._open) if write.tag == tag]
        if shown := [write for write in writes if self._shows(write, value)]:
            self._attribute_to_a_write(shown, value, was_theirs)
        elif cause := next((w for w in writes if self._could_be_a_clamp(w, value)), None):
            self.note_stop(did_not_hold(cause, value))
            self._attribute_to_a_clamp(cause, value)
        else:
            if tag not in self.unguarded:
                self.note_stop(self._takeover(tag, was, value))
            self._note_an_overwrite(tag)
            if self._is_an_earlier_one_of_ours(tag, value):
                self._on(TagEvent.OURS_RETURNED, tag)
            else:
                self._leave_to_others(tag)

    def _attribute_to_a_write(self, shown: list[Write], value: float, was_theirs: bool) -> None:
        # Only a write that had yet to arrive can have displaced someone else's value.
        late = [write for write in shown if was_theirs and write.is_in_flight]
        nearest = min(late or shown, key=lambda write: abs(write.value - value))
        # An earlier write of much the same value may still be on its way.
        write = self._just_sent if self._just_sent in shown else nearest
        if write.read_back is not None and was_theirs and not same(value, self.target(write.tag)):
            self._on(TagEvent.OURS_RETURNED, write.tag)
        self._land(write, value)

    def _attribute_to_a_clamp(self, cause: Write, value: float) -> None:
        tag = cause.tag
        is_harmless = self._is_original_or_target(tag, value)
        has_gone_back = same(value, cause.previous) and not is_harmless
        is_an_output_limit = tag == "manual_op" and self.manual_output.is_yet_to_show(cause)
        if is_an_output_limit or has_gone_back or self._is_the_shortest_reset(cause, value):
            cause.note_limited(value)
            return
        if not is_harmless:
            self._change.note_unclear(tag, value)
            self._note_an_overwrite(tag)
        self._leave_to_others(tag)

    def _shows(self, write: Write, value: float) -> bool:
        if same(write.value, self.target(write.tag)) and write.tag != "manual_op":
            return same(value, write.value)  # The block has held it before, just so.
        return self._block.is_rounding_of(write.tag, write.value, value)

    def _could_be_a_clamp(self, write: Write, value: float) -> bool:
        """Returns whether the block could have clamped this write to `value`.

        It never clamps the original value. A limit on a gain or a setpoint lies between the old
        value and the new. For Ti and Td, any value may be a clamp.
        """
        target = self.target(write.tag)
        if write.refused or write.tag in _SWITCHES or same(write.value, target):
            return False
        if write.tag == "manual_op":
            return self.manual_output.could_be_clamped_to(write, value)
        if write is self._just_sent or write.tag not in ("gain", "sp"):
            return True
        low, high = sorted((self._block.transfer.start_of_move(write, target), write.value))
        units = (*ROUND_UNITS, 10.0) if write.tag == "gain" else ROUND_UNITS  # A band, in tens.
        return low <= value <= high or is_nearest_round(write.value, value, units)

    def _is_the_shortest_reset(self, cause: Write, value: float) -> bool:
        """Returns True for over twice the integral action of both the original and our write.

        A block that cannot switch its integral off takes its shortest time instead. No operator
        would choose that within a scan of our write, and the loop cannot be left with it.
        """
        if cause.tag != "integral" or cause not in self._sent:
            return False
        found, asked, had = (
            self._block.profile.from_native({**self._held, "integral": each}).ti_s
            for each in (value, cause.value, self.target("integral"))
        )
        return _MAX_INTEGRAL_ACTION * found < min(asked, had)

    def _is_an_earlier_one_of_ours(self, tag: str, value: float) -> bool:
        """Returns whether the value is one that a write of ours had given the tag.

        A reading can be wrong, a PLC can come back with older values, and a restore goes on without
        its journal. An operator may well choose a test's setpoint, but hardly its settings.
        """
        writes = self._change.writes
        ours = [w.read_back for w in writes if w.tag == tag and w.read_back is not None]
        if not ours or self._is_original_or_target(tag, value) or tag in MANUAL_TAGS:
            return False
        if tag == "gain" and is_a_rung(value, self.target(tag)):
            return True
        return any(same(value, each) for each in (ours[-1:] if tag == "sp" else ours))

    def _is_original_or_target(self, tag: str, value: float) -> bool:
        return same(value, self.original(tag)) or same(value, self.target(tag))

    def _leave_to_others(self, tag: str) -> None:
        self._on(TagEvent.SET_BY_OTHERS, tag)
        # A block may go on working at a value, as when it rounds what it has limited.
        if tag in self._change.unclear and not same(self._held[tag], self.original(tag)):
            self._change.note_unclear(tag, self._held[tag])

    def _takeover(self, tag: str, was: float, now: float) -> Stop:
        if tag == "mode":
            return takeover(f"put the loop in {self._block.profile.mode_name({tag: now})}")
        return takeover(f"changed {tag} from {was:.5g} to {now:.5g}")

    # The rules that join tags

    def _leave_in_manual(self) -> None:
        if "manual_op" in self._held and self._block.profile.in_manual(self._held):
            for tag in MANUAL_TAGS:
                self._leave_to_others(tag)

    @property
    def _is_left_in_our_manual(self) -> bool:
        """Returns whether the output moved in our manual, by an operator's hand or by a limit."""
        if self._change.operator_values.get("mode") != MANUAL or self.original("mode") == MANUAL:
            return False
        switches = [w for w in self._change.writes if w.tag == "mode" and not w.refused]
        left = [w for w in switches if w.value == MANUAL or w.read_back is not None]
        return bool(left) and left[-1].value == MANUAL

    @property
    def _has_their_setpoint_for_a_masters(self) -> bool:
        """Returns whether a return to cascade would overwrite someone else's setpoint."""
        was_in_cascade = self.original("mode") == CASCADE and self.owner("sp") is not Owner.AGENT
        return was_in_cascade and not same(self.target("sp"), self.original("sp"))

    # The states of the open writes

    def _note_an_overwrite(self, tag: str) -> None:
        """Confirms a write that was just acknowledged: it did arrive, whatever the tag shows."""
        if self._just_sent and self._just_sent.tag == tag:
            self._just_sent.note_shown(self._just_sent.value)

    def _land(self, write: Write, value: float) -> None:
        """Notes that a reading shows a write, and closes those of its tag that it has replaced."""
        is_the_latest = write is self._change.writes[-1]
        for other in list(self._open):
            # A write that was acknowledged cannot arrive behind a later one.
            is_overtaken = other.state is WriteState.ACKNOWLEDGED and is_the_latest
            is_past = other.read_back is not None or is_overtaken
            if other is not write and other.tag == write.tag and is_past:
                self._close(other)
        write.note_shown(value)

    def _close_what_was_scanned(self, sample: Sample) -> None:
        for write in list(self._open):
            if not write.is_in_flight:
                first = self._first_seen.setdefault(write, sample)
                is_old = sample.time_s - first.time_s >= self._block.max_scan_s
                is_passed_on = write.tag == "manual_op" and self.manual_output.is_passed_on(sample)
                if is_old or is_passed_on or sample["op"] != first["op"]:
                    self._close(write)

    def _close(self, write: Write) -> None:
        write.close()
        self._open.remove(write)
        self._first_seen.pop(write, None)


def did_not_hold(write: Write, found: float) -> Stop:
    return write_failed(f"{write.tag} was written as {write.value:.5g} but reads {found:.5g}.")
