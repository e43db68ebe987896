"""Replays the PLC's writes, to know at each moment what every tag holds and ought to end with."""

import math
from dataclasses import dataclass

from hil_sim.checker.story import RESTORED_TAGS, SETTINGS, Findings, Terms
from hil_sim.plc import Plc
from hil_sim.record import By, Shown, Written
from hil_sim.watchdog import GRACE_S

CLIENT = (By.CLIENT, By.LATE_CLIENT)
OTHERS = (By.OPERATOR, By.RESTART)
_SP_ROUNDING, _SETTING_ROUNDING = 0.05, 0.02


@dataclass
class _Claim:
    """Someone else's change to a tag."""

    time_s: float
    value: float
    earlier_home: float
    shown: bool = False


class Ownership:
    def __init__(self, plc: Plc, terms: Terms, findings: Findings) -> None:
        start = plc.spec.controller
        self.now = {"sp": 50.0, "gain": start.kc, "integral": start.ti_s, "derivative": start.td_s}
        self.home = dict(self.now)
        self.last_by = dict.fromkeys(RESTORED_TAGS, By.RESTART)
        self.claimed: set[str] = set()
        self._terms, self._findings = terms, findings
        self._scan_s = plc.scan_s
        self._claims: dict[str, _Claim] = {}
        self._last_sent: dict[str, Written] = {}
        self._before_apply: dict[str, float] = {}
        self._last_beat_s = -math.inf

    @property
    def astray(self) -> list[str]:
        return [tag for tag in RESTORED_TAGS if not close(self.now[tag], self.home[tag])]

    @property
    def unshown(self) -> list[str]:
        """The tags with someone else's change that no reading has shown yet."""
        return [tag for tag, claim in self._claims.items() if not claim.shown]

    def heads_home(self, write: Written) -> bool:
        home, now = self.home[write.tag], self.now[write.tag]
        is_on_the_way = write.tag == "gain" and min(home, now) <= write.value <= max(home, now)
        return is_on_the_way or close(write.value, home)

    def cannot_be_told_from_ours(self, write: Written) -> bool:
        """Someone else's write that lands where a block's rounding of the agent's would."""
        last = self._last_sent.get(write.tag)
        if last is None or write.by is By.RESTART or write.time_s > last.time_s + 2 * self._scan_s:
            return False
        allowed = _SP_ROUNDING if write.tag == "sp" else _SETTING_ROUNDING * abs(last.value)
        if abs(write.value - last.value) > allowed or close(last.value, self.home[write.tag]):
            return False
        self._findings.excused.append("a change was as small and as prompt as a block's rounding")
        self.now[write.tag] = write.value
        return True

    def take(self, entry: Written | Shown) -> None:
        if isinstance(entry, Shown):
            for tag, claim in self._claims.items():
                claim.shown |= close(entry.values[tag], claim.value)
        elif entry.tag == "heartbeat":
            self._last_beat_s = entry.time_s
        elif entry.tag in RESTORED_TAGS:
            self._take_write(entry)

    def keep(self, native: dict[str, float]) -> None:
        """An apply has succeeded."""
        ours = [tag for tag in SETTINGS if self.last_by[tag] not in OTHERS]
        self._before_apply = {tag: self.home[tag] for tag in ours}
        self.home |= {tag: native[tag] for tag in ours}

    def roll_back(self) -> None:
        self.home |= self._before_apply
        self._before_apply = {}

    def _take_write(self, write: Written) -> None:
        tag = write.tag
        if write.by in OTHERS or (write.by is By.BLOCK and self.last_by[tag] in OTHERS):
            self._claims[tag] = _Claim(write.time_s, write.value, self.home[tag])
            self.home[tag], self.last_by[tag] = write.value, By.OPERATOR
            self._before_apply.pop(tag, None)
            self.claimed |= {tag} if write.by is By.OPERATOR else set()
        else:
            self.last_by[tag] = write.by
            self._last_sent |= {tag: write} if write.by in CLIENT else {}
            claim = self._claims.get(tag)
            if claim and (not claim.shown or write.by is By.WATCHDOG):
                del self._claims[tag]
                if excuse := self._excuse(write, claim):
                    self._findings.excused.append(excuse)
                    self.home[tag] = claim.earlier_home
        self.now[tag] = write.value

    def _excuse(self, write: Written, claim: _Claim) -> str | None:
        """Neither protocol can write only if a tag is unchanged, so some changes cannot be kept."""
        if close(claim.value, claim.earlier_home) or close(claim.value, write.value):
            return None
        if write.by in CLIENT and not claim.shown:
            return "a change was overwritten before any reading had shown it"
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
