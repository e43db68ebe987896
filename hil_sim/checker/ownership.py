"""Replays the PLC's writes, to know at each moment what every tag holds and ought to end with.

A setpoint is not judged while it follows PV or a master, and must be back for auto. Out of cascade
it has 0.05 % of slack. On the IEC block, a rounded X0 has 2 %. With one tag for the output, as on
DeltaV and Delta, an override or a limit that moves it in manual looks like an operator, so the loop
may then end in either mode.
"""

import math
from dataclasses import dataclass

from hil_sim.blocks.base import AUTO, CASCADE, MANUAL
from hil_sim.blocks.vendor import VendorBlock
from hil_sim.blocks.watchdog import GRACE_S
from hil_sim.checker.scenario import HANDSHAKES, MANUAL_TAGS, SETTINGS, CheckerFindings, Terms
from hil_sim.plc import Plc
from hil_sim.record import CLIENT, By, Shown, Written
from hil_sim.spec import GENERIC, FaultKind

OTHERS = (By.OPERATOR, By.RESTART)
_SP_ROUNDING, _SETTING_ROUNDING, _X0_ROUNDING = 0.05, 0.02, 2.0
# A master moves the setpoint this far in 160 scans, as between a reading and the switch to auto.
MASTER_PERCENT = 0.05
_OVERWRITTEN = "a change was overwritten before any reading had shown it"


@dataclass
class _Claim:
    """Records someone else's change to a tag."""

    time_s: float
    value: float
    earlier_expected: float
    shown: bool = False
    shown_by: Written | None = None
    """The write that implies it, if that is of another tag."""


class Ownership:
    """Tracks each tag's value `now`, its `expected` final value, and who wrote it last."""

    def __init__(self, plc: Plc, terms: Terms, findings: CheckerFindings) -> None:
        self.now = dict(plc.traffic_log.start)
        self.expected, self._found = dict(self.now), plc.traffic_log.start
        self.last_by = dict.fromkeys(self.now, By.RESTART)
        self._limited_to: dict[str, float] = {}
        self.claimed: set[str] = set()
        self.has_split_a_ramp_step = False
        """The agent's KP has overwritten an operator's, and so met the operator's X0."""
        self._terms, self._findings = terms, findings
        self._scan_s = plc.scan_s
        self._claims: dict[str, _Claim] = {}
        self._last_sent: dict[str, Written] = {}
        self._before_apply: dict[str, float] = {}
        self._last_beat_s = -math.inf
        self._manual_op_tracks = plc.block.manual_op_tracks
        self._start = plc.spec.controller
        # Then no X0 may give the old manual output with a new KP.
        self._rounds_x0 = self._start.block == "iec-61131" and any(
            (fault.kind, fault.tag) == (FaultKind.ROUNDING, "manual_op")
            for fault in plc.spec.faults
        )
        self._unconfirmed_move: tuple[float, float] | None = None
        self._has_only_just_gone_manual = False
        self._is_mode_ambiguous = False
        self._sp_if_manual_is_ours: float | None = None
        """The expected setpoint, should the client end a manual that may be someone else's."""
        self._mode_shown, self._op_shown = self.now["mode"], self.now["manual_op"]
        block = plc.block
        self._has_one_output_tag = isinstance(block, VendorBlock) and block.HAS_ONE_OUTPUT_TAG

    @property
    def unrestored(self) -> list[str]:
        """Returns the tags that differ from their expected values, where that matters."""
        moot: tuple[str, ...] = MANUAL_TAGS if self._is_mode_ambiguous else ()
        # In auto the manual value does nothing, and the agent overwrites it to go to manual.
        if self.now["mode"] != MANUAL and (self._manual_op_tracks or "manual_op" in self.claimed):
            moot = (*moot, "manual_op")
        if self._follows(self.now["mode"]):
            moot = (*moot, "sp")
        changed = (tag for tag, value in self.now.items() if value != self.expected[tag])
        return [
            tag for tag in changed if tag not in moot and not self.is_expected(tag, self.now[tag])
        ]

    def holds_a_value_of_others(self, tag: str) -> bool:
        """Returns True if the value is not the client's own, even if the client put it back."""
        is_as_limited = close(self.now[tag], self._limited_to.get(tag, math.nan))
        return self.last_by[tag] not in CLIENT or is_as_limited

    @property
    def has_had_its_output_moved(self) -> bool:
        """Returns True if someone else was the last to set the mode or the manual output."""
        return self._is_mode_ambiguous or any(
            self.last_by[tag] not in CLIENT for tag in MANUAL_TAGS
        )

    @property
    def sp_slack(self) -> float:
        is_the_masters = self._start.mode == "cascade" and "sp" not in self.claimed
        return MASTER_PERCENT * is_the_masters

    def is_expected(self, tag: str, value: float) -> bool:
        slack = {"sp": self.sp_slack, "manual_op": _X0_ROUNDING * self._rounds_x0}.get(tag, 0.0)
        return abs(value - self.expected[tag]) < slack or close(value, self.expected[tag])

    @property
    def unshown(self) -> list[str]:
        """Returns the tags with someone else's change that no reading has shown yet."""
        return [tag for tag, claim in self._claims.items() if not claim.shown]

    def is_restoring(self, write: Written) -> bool:
        expected, now = self.expected[write.tag], self.now[write.tag]
        is_on_the_way = write.tag == "gain" and min(expected, now) <= write.value <= max(
            expected, now
        )
        is_either = write.tag in MANUAL_TAGS and self._is_mode_ambiguous
        is_moot = write.tag == "manual_op" and self._manual_op_tracks and self.now["mode"] != MANUAL
        is_on_the_way |= write.tag == "mode" and (now, write.value, expected) == (
            MANUAL,
            AUTO,
            CASCADE,
        )
        return is_on_the_way or is_either or is_moot or self.is_expected(write.tag, write.value)

    def cannot_be_told_from_ours(self, write: Written) -> bool:
        """Returns True if someone else's write looks like a block's rounding of the agent's."""
        if write.tag in MANUAL_TAGS:
            is_like_rounding = (
                write.tag == "manual_op" and 0 < abs(write.value - self.now[write.tag]) <= 0.5
            )
            return (write.by is By.OPERATOR or is_like_rounding) and self._is_unseen_by_hand(write)
        last = self._last_sent.get(write.tag)
        if last is None or write.by is By.RESTART or write.time_s > last.time_s + 2 * self._scan_s:
            return False
        allowed = _SP_ROUNDING if write.tag == "sp" else _SETTING_ROUNDING * abs(last.value)
        if abs(write.value - last.value) > allowed or close(last.value, self.expected[write.tag]):
            return False
        self._findings.excused.append("a change was as small and as prompt as a block's rounding")
        self.now[write.tag] = write.value
        return True

    def _is_unseen_by_hand(self, write: Written) -> bool:
        if close(write.value, self.now[write.tag]):
            return True  # It changes nothing, so no reading can show it.
        if (
            write.tag == "mode"
            and write.value == self._mode_shown
            and self.last_by["mode"] in CLIENT
        ):
            self._findings.excused.append("a change undid a write before any reading had shown it")
            self.now["mode"], self._is_mode_ambiguous = write.value, True
            return True
        if write.tag == "mode" or self.now["mode"] != MANUAL:
            return False
        low, high = self._unconfirmed_move or (math.inf, math.inf)
        is_small = self._has_only_just_gone_manual and abs(write.value - self.now[write.tag]) < 1.5
        if not (is_small or low <= write.value <= high):
            return False
        self._findings.excused.append("an output was set just where the block might have put it")
        self.now[write.tag], self._is_mode_ambiguous = write.value, True
        return True

    def take(self, entry: Written | Shown) -> None:
        if isinstance(entry, Shown):
            for tag, claim in self._claims.items():
                sign = claim.shown_by or Written(claim.time_s, By.OPERATOR, tag, claim.value)
                claim.shown |= close(entry.values.get(sign.tag, math.nan), sign.value)
            self._is_mode_ambiguous |= self._looks_set_by_hand(entry.values)
            self._mode_shown, self._op_shown = entry.values["mode"], entry.values["op"]
            if close(entry.values["op"], self.now["manual_op"]):
                self._unconfirmed_move = None
        elif entry.tag == "heartbeat":
            self._last_beat_s = entry.time_s
        elif entry.by is By.FOLLOWED:
            self._follow(entry)
        elif entry.tag in HANDSHAKES:
            self._shake_hands(entry)
        elif entry.tag in self.now:
            self._take_write(entry)

    def keep(self, native: dict[str, float]) -> None:
        """Makes the settings of a successful apply the expected ones."""
        ours = [tag for tag in native if self.last_by[tag] not in OTHERS]
        self._before_apply = {tag: self.expected[tag] for tag in ours}
        self.expected |= {tag: native[tag] for tag in ours}

    def keep_what_is_there(self) -> None:
        """Keeps an apply's settings on a block whose tags are not the generic ones."""
        self.keep({tag: value for tag, value in self.now.items() if tag in SETTINGS})

    def excuse_a_tracked_output(self) -> None:
        """Excuses a restore with no journal that died just after going to manual."""
        if (
            self._manual_op_tracks
            and self._has_only_just_gone_manual
            and "manual_op" in self.unrestored
        ):
            self._findings.excused.append("a restore with no disk died as it went back to manual")
            self._is_mode_ambiguous = True

    def roll_back(self) -> None:
        self.expected |= self._before_apply
        self._before_apply = {}

    def _looks_set_by_hand(self, shown: dict[str, float]) -> bool:
        """Returns True if other logic moved a single output tag in manual, as an operator might."""
        if not self._has_one_output_tag or shown["mode"] != MANUAL:
            return False
        op, (low, high) = shown["op"], self._unconfirmed_move or (math.inf, math.inf)
        return not (close(op, shown["manual_op"]) or close(op, self._op_shown) or low <= op <= high)

    def _follows(self, mode: float) -> bool:
        """Returns True if the block itself moves the setpoint in this mode."""
        return mode == CASCADE or (mode == MANUAL and self._start.sp_tracks)

    def _follow(self, write: Written) -> None:
        """Takes a followed setpoint as the expected one, unless the client made it follow."""
        self.now[write.tag] = write.value
        if write.tag != "sp":
            return
        claim = self._claims.pop("sp", None)
        if self.now["mode"] == self.expected["mode"] or self._is_mode_ambiguous:
            if self.now["mode"] != self.expected["mode"] and self._sp_if_manual_is_ours is None:
                self._sp_if_manual_is_ours = self.expected["sp"]
            self.expected["sp"] = write.value
        elif claim and not claim.shown:
            self._findings.excused.append(_OVERWRITTEN)
            self.expected["sp"] = claim.earlier_expected
            if self._start.mode == "cascade":
                self._is_mode_ambiguous = True

    def _shake_hands(self, write: Written) -> None:
        """Notes a handshake. One that someone else left undone may stay so, or be finished."""
        is_of_others = write.by not in CLIENT and self.last_by["gain"] in OTHERS
        if write.by in OTHERS or is_of_others or write.value == self._found[write.tag]:
            self.expected[write.tag] = write.value
        self.now[write.tag] = write.value

    def _take_write(self, write: Written) -> None:
        tag = write.tag
        is_a_copy = tag == "manual_op" and self._manual_op_tracks and self.now["mode"] != MANUAL
        is_a_copy |= tag == "sp" and self._follows(self.now["mode"])
        reworks_a_claim = write.by is By.BLOCK and self.last_by[tag] in OTHERS and not is_a_copy
        if write.by in OTHERS or reworks_a_claim:
            self._claim(write)
            by_hand = self.now | {tag: write.value}
            if tag in MANUAL_TAGS and write.by is By.OPERATOR and by_hand["mode"] == MANUAL:
                # The output must stay as they have it, so the mode and its value go together.
                (other,) = {*MANUAL_TAGS} - {tag}
                if not close(self.now[other], self.expected[other]):
                    self._claim(write._replace(tag=other, value=self.now[other]))
            if tag == "sp" and write.by is By.OPERATOR and self.expected["mode"] == CASCADE:
                # Cascade would take their setpoint from them.
                self._claim(write._replace(tag="mode", value=AUTO))
                self._claims["mode"].shown_by = write
        else:
            self.last_by[tag] = write.by
            self._limited_to |= {tag: write.value} if write.by is By.BLOCK else {}
            self._last_sent |= {tag: write} if write.by in CLIENT else {}
            self._note_a_move_by_hand(write)
            claim = self._claims.get(tag)
            if claim and (not claim.shown or write.by is By.WATCHDOG):
                del self._claims[tag]
                if excuse := self._excuse(write, claim):
                    self._findings.excused.append(excuse)
                    self.expected[tag] = claim.earlier_expected
                    is_a_ramp_step = tag == "gain" and self._start.block == "iec-61131"
                    self.has_split_a_ramp_step |= is_a_ramp_step and self.now["mode"] == MANUAL
                    self._is_mode_ambiguous |= tag in MANUAL_TAGS or self.has_split_a_ramp_step
        self.now[tag] = write.value

    def _claim(self, write: Written) -> None:
        tag = write.tag
        self._claims[tag] = _Claim(write.time_s, write.value, self.expected[tag])
        self.expected[tag], self.last_by[tag] = write.value, By.OPERATOR
        self._before_apply.pop(tag, None)
        self.claimed |= {tag} if write.by is By.OPERATOR else set()

    def _note_a_move_by_hand(self, write: Written) -> None:
        if write.tag in MANUAL_TAGS and write.by in CLIENT:
            self._has_only_just_gone_manual = (write.tag, write.value) == ("mode", MANUAL)
        if (write.tag, write.value) == ("mode", AUTO) and self._sp_if_manual_is_ours is not None:
            if write.by in CLIENT:
                self.expected["sp"] = self._sp_if_manual_is_ours
            self._sp_if_manual_is_ours = None
        if write.tag == "manual_op" and write.by in CLIENT:
            before = self.now["manual_op"]
            self._unconfirmed_move = min(before, write.value), max(before, write.value)

    def _excuse(self, write: Written, claim: _Claim) -> str | None:
        """Returns why a change could not be kept, if so: neither protocol has compare-and-swap."""
        # Where no manual value is written first, a switch alone can hide the same by an operator.
        hides_it = write.tag == "mode" and self._start.block not in GENERIC
        if close(claim.value, claim.earlier_expected):
            return None
        if close(claim.value, write.value) and not hides_it:
            return None
        if write.by in CLIENT and not claim.shown:
            return _OVERWRITTEN
        after_last_beat_s = claim.time_s - self._last_beat_s
        unsignalled_s = 2 * self._terms.sample_time_s + GRACE_S
        if (
            write.by is By.WATCHDOG
            and -unsignalled_s < after_last_beat_s < GRACE_S + 3 * self._scan_s
        ):
            return "the watchdog undid a change that was made as the agent fell silent"
        return None


def close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=2e-6, abs_tol=1e-9)
