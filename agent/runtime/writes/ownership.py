"""Works out whose each tag's value is: ours to put back, or someone else's to leave.

A read-back is not the last word. A write that got no answer may land at any time, and many blocks
take any value and then clamp or round it on their next scan. So a write stays open until it has
been seen and the output shows that the block has scanned. A change that a clamp of an open write
could explain is unclear. Only another write could tell who made it, and that would displace an
operator's value. So it is left like theirs, and the run ends by asking for a check by hand.

The mode and the manual output go together: whoever puts the loop in manual, or sets its output
there, keeps both.
"""

import math
from collections.abc import Callable

from agent.controller.block import ROUND_UNITS, Block, is_nearest_round
from agent.controller.gain_ramp import is_a_rung
from agent.controller.tags import AUTO, CASCADE, MANUAL, MANUAL_TAGS, same
from agent.core.reasons import Reason, Stop
from agent.core.samples import Sample
from agent.runtime.writes.block_tracking import BlockTracking
from agent.runtime.writes.manual import ManualValue
from agent.store.journal import Change, Write
from agent.supervision.output import takeover

_SWITCHES = ("mode", "integral_hold", "derivative_enable")
# The usual gain margin: a loop may not stand more integral action than this many times its own.
_MAX_INTEGRAL_ACTION = 2.0


class TagOwnership:
    def __init__(self, block: Block, change: Change, save: Callable[[list[Write]], None]) -> None:
        self.held = {tag: value for tag, value in change.originals.items() if tag != "op"}
        """Each tag's value as last seen."""
        self.held |= {w.tag: w.read_back for w in change.writes if w.read_back is not None}
        self.operator_owned: set[str] = set()
        self.objection: Stop | None = None
        """The first change that was not what we asked for."""
        self.manual = ManualValue(block, change)
        self.own = BlockTracking(block, change)
        self.unguarded: set[str] = set()
        """Tags that others may change without ending the run."""
        self._written = {write.tag for write in change.writes}
        self._sent: set[Write] = set()
        """By this process, which has watched the tags ever since."""
        self._answered: set[Write] = set()
        self._just_sent: Write | None = None
        self._block = block
        self._change = change
        self._save = save
        self._open = [write for write in change.writes if not write.settled]
        self._first_seen: dict[Write, Sample] = {}
        for tag in change.operator_values:
            # After a crash, whatever is there is judged afresh, unless it is a test's value.
            if same(self.held[tag], change.originals[tag]) or same(self.held[tag], self.home(tag)):
                self.held[tag] = math.nan

    @property
    def in_flight(self) -> list[Write]:
        return [write for write in self._open if write.read_back is None and not write.refused]

    @property
    def unscanned(self) -> list[Write]:
        """The writes that the block is not yet known to have acted on."""
        return list(self._open)

    @property
    def touched(self) -> set[str]:
        """The tags that were written, and those that the block changed because of it."""
        if "mode" not in self._written:
            return self._written
        changed = {"sp": self.own.sp_tracks, "bias": self._block.loop.profile.rewrites_bias}
        return self._written.union(tag for tag in changed if changed[tag] and tag in self.held)

    @property
    def unclear(self) -> dict[str, float]:
        """The values that are left in the loop, though no one may have chosen them."""
        unclear = {
            tag: value for tag, value in self._change.unclear.items() if same(value, self.home(tag))
        }
        if self._is_left_in_our_manual:
            unclear.pop("manual_op", None)  # Its original means nothing in manual.
            return unclear | {"mode": MANUAL}
        is_in_doubt = "sp" in unclear and "mode" not in self._change.operator_values
        if is_in_doubt and self._has_their_setpoint_for_a_masters:
            return unclear | {"mode": AUTO}
        return unclear

    @property
    def _is_left_in_our_manual(self) -> bool:
        """A limit or an override moves a manual output just as an operator does."""
        if self._change.operator_values.get("mode") != MANUAL or self.original("mode") == MANUAL:
            return False
        switches = [w for w in self._change.writes if w.tag == "mode" and not w.refused]
        left = [w for w in switches if w.value == MANUAL or w.read_back is not None]
        return bool(left) and left[-1].value == MANUAL

    def home(self, tag: str) -> float:
        """The value that the tag must end with."""
        if tag == "mode" and self._has_their_setpoint_for_a_masters:
            return self._change.operator_values.get(tag, AUTO)
        return self._change.operator_values.get(tag, self.original(tag))

    @property
    def _has_their_setpoint_for_a_masters(self) -> bool:
        """Cascade would overwrite it."""
        was_in_cascade = self.original("mode") == CASCADE and "sp" in self._change.operator_values
        return was_in_cascade and not same(self.home("sp"), self.original("sp"))

    def original(self, tag: str) -> float:
        return self._change.originals[tag]

    def is_fresh(self, tag: str) -> bool:
        """Whether the block has yet to show that it has scanned since the tag took our value."""
        return any(write.tag == tag and write.read_back is not None for write in self._open)

    def add(self, write: Write) -> None:
        self._change.writes.append(write)
        self._open.append(write)
        self._sent.add(write)
        self._written.add(write.tag)

    def note_answer(self, write: Write) -> None:
        """Whatever the tag shows next may be what the block made of it."""
        self._answered.add(write)
        self._just_sent = write

    def has_had_its_answer(self, write: Write) -> bool:
        return write in self._answered

    def observe(self, sample: Sample) -> None:
        values = sample.values
        changed = [
            tag
            for tag, value in self.held.items()
            if values[tag] != value and tag not in sample.faults and not same(values[tag], value)
        ]
        if not (changed or self._open):  # As for most samples.
            self._note(sample)
            return
        open_before = list(self._open)
        if "manual_op" in changed and self._takes_as_no_ones(sample):
            changed.remove("manual_op")
        changed = [tag for tag in changed if not self._takes_as_the_blocks_own(tag, sample)]
        for tag in changed:
            self._attribute(tag, sample[tag])
        if self.operator_owned.intersection(changed, MANUAL_TAGS):
            self._leave_in_manual()
        self._note(sample)
        if not sample.faults.keys() - {"pv"}:
            self._settle_what_was_scanned(sample)
        if changed or len(self._open) < len(open_before):
            self._save(open_before)

    def _note(self, sample: Sample) -> None:
        self.manual.note(sample)
        self.own.note(sample)
        self._just_sent = None

    def note_outage(self) -> None:
        """The PLC may have been stopped, so the time that has passed proves no scan."""
        self._first_seen.clear()
        self._just_sent = None

    def confirm(self, write: Write) -> None:
        """For a write that left the tag as it was, which `observe` cannot notice."""
        open_before = list(self._open)
        self._land(write, self.held[write.tag], was_foreign=False)
        self._save([*open_before, write])

    def _takes_as_no_ones(self, sample: Sample) -> bool:
        value, writes = sample["manual_op"], [w for w in self.in_flight if w.tag == "manual_op"]
        if "mode" in sample.faults:
            return True  # It is judged once the mode can be read.
        if any(self._shows(write, value) for write in writes):
            return False
        is_left_over = "mode" not in self._change.operator_values and self.manual.is_a_restores(
            sample
        )
        if not (is_left_over or self.manual.is_the_blocks_own(sample, self.held["manual_op"])):
            return False
        self.held["manual_op"] = value
        if self._block.profile.scales_manual_op and any(w.tag == "gain" for w in self.in_flight):
            self._written.add("manual_op")  # Only the first half of the gain's write has arrived.
        if self._just_sent in writes:
            self._land(self._just_sent, value, was_foreign=False)
        return True

    def _takes_as_the_blocks_own(self, tag: str, sample: Sample) -> bool:
        writes = [write for write in self.in_flight if write.tag == tag]
        if any(self._shows(write, sample[tag]) for write in writes):
            return False
        if not self.own.has_moved(tag, sample, self.held[tag]):
            return False
        self.held[tag] = sample[tag]
        self.operator_owned.discard(
            tag
        )  # Someone else's value is gone, and has to be put back too.
        if self._just_sent in writes:
            self._land(self._just_sent, sample[tag], was_foreign=False)
        return True

    def _leave_in_manual(self) -> None:
        if "manual_op" in self.held and self._block.profile.in_manual(self.held):
            for tag in MANUAL_TAGS:
                self._leave(tag, self.held[tag])

    def _attribute(self, tag: str, value: float) -> None:
        was, self.held[tag] = self.held[tag], value
        was_foreign = tag in self.operator_owned or math.isnan(was)
        self.operator_owned.discard(tag)
        writes = [write for write in reversed(self._open) if write.tag == tag]
        if landed := [write for write in writes if self._shows(write, value)]:
            # Only a write that had yet to arrive can have displaced someone else's value.
            late = [write for write in landed if was_foreign and write in self.in_flight]
            nearest = min(late or landed, key=lambda write: abs(write.value - value))
            # An earlier write of much the same value may still be on its way.
            self._land(
                self._just_sent if self._just_sent in landed else nearest, value, was_foreign
            )
        elif cause := next((w for w in writes if self._could_be_a_clamp(w, value)), None):
            self.objection = self.objection or did_not_hold(cause, value)
            self._weigh_a_clamp(cause, value)
        else:
            if tag not in self.unguarded:
                self.objection = self.objection or self._takeover(tag, was, value)
            self._note_an_overwrite(tag)
            if self._is_an_earlier_one_of_ours(tag, value):
                self._forget_theirs(tag)
            else:
                self._leave(tag, value)

    def _note_an_overwrite(self, tag: str) -> None:
        """A write that has just had its answer did arrive, whatever the tag shows."""
        if self._just_sent and self._just_sent.tag == tag:
            self._just_sent.read_back = self._just_sent.value

    def _weigh_a_clamp(self, cause: Write, value: float) -> None:
        tag = cause.tag
        is_home = same(value, self.original(tag)) or same(value, self.home(tag))
        has_gone_back = same(value, cause.previous) and not is_home
        is_an_output_limit = tag == "manual_op" and self.manual.is_yet_to_show(cause)
        if is_an_output_limit or has_gone_back or self._is_the_shortest_reset(cause, value):
            cause.read_back = value
            return
        if not is_home:
            self._change.unclear[tag] = value
            self._note_an_overwrite(tag)
        self._leave(tag, value)

    def _is_the_shortest_reset(self, cause: Write, value: float) -> bool:
        """True for far more integral action than the loop had, right after a write for less.

        A block that cannot switch its integral off takes its shortest time instead. No operator
        would choose that within a scan of our write, and the loop cannot be left with it.
        """
        if cause.tag != "integral" or cause not in self._sent:
            return False
        found, asked, had = (
            self._block.profile.from_native({**self.held, "integral": each}).ti_s
            for each in (value, cause.value, self.home("integral"))
        )
        return _MAX_INTEGRAL_ACTION * found < min(asked, had)

    def _shows(self, write: Write, value: float) -> bool:
        if same(write.value, self.home(write.tag)) and write.tag != "manual_op":
            return same(value, write.value)  # The block has held it before, just so.
        return self._block.is_rounding_of(write.tag, write.value, value)

    def _could_be_a_clamp(self, write: Write, value: float) -> bool:
        """A block never objects to a value that it had, and may turn a time into any.

        A limit on a gain or a setpoint lies between the old value and the new.
        """
        if write.refused or write.tag in _SWITCHES or same(write.value, self.home(write.tag)):
            return False
        if write.tag == "manual_op":
            return self.manual.could_be_clamped_to(write, value)
        if write is self._just_sent or write.tag not in ("gain", "sp"):
            return True
        is_a_ladder = write.tag == "gain" and self._block.profile.scales_manual_op
        low, high = sorted((self.home(write.tag) if is_a_ladder else write.previous, write.value))
        units = (*ROUND_UNITS, 10.0) if write.tag == "gain" else ROUND_UNITS  # A band, in tens.
        return low <= value <= high or is_nearest_round(write.value, value, units)

    def _is_an_earlier_one_of_ours(self, tag: str, value: float) -> bool:
        """A reading can be wrong, a PLC can come back with older values, and a restore goes on
        without its journal.

        An operator may well choose a setpoint that a test has left behind, but hardly its settings.
        """
        ours = [
            w.read_back for w in self._change.writes if w.tag == tag and w.read_back is not None
        ]
        is_home = same(value, self.original(tag)) or same(value, self.home(tag))
        if not ours or is_home or tag in MANUAL_TAGS:
            return False
        if tag == "gain" and is_a_rung(value, self.home(tag)):
            return True
        return any(same(value, each) for each in (ours[-1:] if tag == "sp" else ours))

    def _forget_theirs(self, tag: str) -> None:
        """Our value is back and we did not send it, so the one between was no one's wish."""
        self._change.operator_values.pop(tag, None)

    def _leave(self, tag: str, value: float) -> None:
        self.operator_owned.add(tag)
        self._change.operator_values[tag] = value
        # A block may go on working at a value, as when it rounds what it has limited.
        if tag in self._change.unclear and not same(value, self.original(tag)):
            self._change.unclear[tag] = value

    def _land(self, write: Write, value: float, was_foreign: bool) -> None:
        for other in list(self._open):
            # A write that had its answer cannot arrive behind a later one.
            is_overtaken = other in self._answered and write is self._change.writes[-1]
            is_past = other.read_back is not None or is_overtaken
            if other is not write and other.tag == write.tag and is_past:
                self._settle(other)
        if write.read_back is not None and was_foreign and not same(value, self.home(write.tag)):
            self._forget_theirs(write.tag)
        write.read_back = value

    def _settle_what_was_scanned(self, sample: Sample) -> None:
        for write in list(self._open):
            if write.read_back is not None or write.refused:
                first = self._first_seen.setdefault(write, sample)
                is_old = sample.time_s - first.time_s >= self._block.longest_scan_s
                is_passed_on = write.tag == "manual_op" and self.manual.is_passed_on(sample)
                if is_old or is_passed_on or sample["op"] != first["op"]:
                    self._settle(write)

    def _settle(self, write: Write) -> None:
        write.settled = True
        self._open.remove(write)
        self._first_seen.pop(write, None)

    def _takeover(self, tag: str, was: float, now: float) -> Stop:
        if tag == "mode":
            return takeover(f"put the loop in {self._block.profile.mode_name({tag: now})}")
        return takeover(f"changed {tag} from {was:.5g} to {now:.5g}")


def did_not_hold(write: Write, found: float) -> Stop:
    return write_failed(f"{write.tag} was written as {write.value:.5g} but reads {found:.5g}.")


def write_failed(seen: str) -> Stop:
    return Stop(
        Reason.WRITE_FAILED,
        seen,
        "Check that the tag is writable, and that no PLC logic limits or overwrites it. "
        "If the block has a range for a setting, state it in the site file's limits.",
    )
