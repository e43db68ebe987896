"""Some blocks take new settings without a bump only in manual. This bounds such a passage."""

import math
from bisect import bisect_right

from hil_sim.blocks.base import MANUAL
from hil_sim.checker.physics import BUMP_PERCENT, is_in_trouble
from hil_sim.checker.scenario import CheckerFindings, Job, Terms
from hil_sim.plc import Plc
from hil_sim.record import CLIENT, By, Shown, Written

_NUDGE_PERCENT, _PAIR_PERCENT = 0.2, 0.4
LEEWAY_PERCENT = {
    "iec-61131": _NUDGE_PERCENT + _PAIR_PERCENT,
    "codesys-pid": _NUDGE_PERCENT,
    "siemens-pid-compact": _NUDGE_PERCENT,
    "rockwell-pid-dependent": _NUDGE_PERCENT,
    "rockwell-pid-independent": _NUDGE_PERCENT,
}
"""The blocks that need one, and how far the manual output may stray in it."""
_GLIDE_STEP_PERCENT = 0.4
_LONGEST_IDLE_S, _LONGEST_IDLE_IN_SCANS = 10.0, 10


class Passages:
    def __init__(self, plc: Plc, terms: Terms, findings: CheckerFindings) -> None:
        self.are_needed = plc.spec.controller.block in LEEWAY_PERCENT
        self.is_open = False
        """Whether the client has the loop in manual."""
        self._plc, self._terms, self._findings = plc, terms, findings
        self._leeway = LEEWAY_PERCENT.get(plc.spec.controller.block, 0.0) + 1e-6
        self._mode = plc.account.start["mode"]
        self._shown_op = self._held_op = self._manual_op = plc.account.start["manual_op"]
        self._last_write_s = math.inf
        self._longest_idle_s = _LONGEST_IDLE_S + _LONGEST_IDLE_IN_SCANS * plc.scan_s
        self._wait_for_late_writes_s = 0.0
        self._began_in_mid_step = False

    def begin(self, earlier: list[Job]) -> None:
        """After a crash, a write may still be on its way."""
        has_crashed = any(job.outcome is None and job.command != "absence" for job in earlier)
        self._wait_for_late_writes_s = self._terms.late_write_s * has_crashed
        self._last_write_s = math.inf
        self._held_op = self._manual_op  # A crash may have split a rung's two writes.

    def covers(self, write: Written) -> bool:
        """The return to auto is not covered: it must be the way home."""
        if not self.are_needed or write.tag not in ("mode", "manual_op"):
            return False
        if write.tag == "mode":
            return write.value == MANUAL
        if self._mode != MANUAL:
            return abs(write.value - self._shown_op) < BUMP_PERCENT
        return abs(write.value - self._held_op) <= self._leeway

    def glides(self, write: Written, rest: tuple[float, float]) -> bool:
        """Whether it is a small step towards the outputs that the loop rested at."""
        low, high = rest
        before, after = (max(low - op, op - high, 0.0) for op in (self._manual_op, write.value))
        is_small = abs(write.value - self._manual_op) <= _GLIDE_STEP_PERCENT
        return self.is_open and is_small and after < before

    def judge_a_jump(self, write: Written, *, in_mid_step: bool) -> None:
        """The output may jump only where a gain may: as the setpoint goes back, or in trouble."""
        if self._mode != MANUAL:
            self._began_in_mid_step = in_mid_step
        if not self.is_open or write.tag != "manual_op" or write.by is not By.CLIENT:
            return
        jump = min(abs(write.value - op) for op in (self._manual_op, self._held_op, self._shown_op))
        if jump < BUMP_PERCENT or in_mid_step or self._began_in_mid_step:
            return
        scans = self._plc.scans
        scan = scans[bisect_right(scans, write.time_s, key=lambda scan: scan.time_s) - 1]
        if not is_in_trouble(self._plc, self._terms, scan):
            self._findings.breaks(3, write.time_s, f"a passage moved the output by {jump:.2f} %")

    def hold_at(self, write: Written) -> None:
        """For a write that is allowed on other grounds."""
        if write.tag == "manual_op":
            self._held_op = write.value

    def take(self, entry: Written | Shown, job: Job) -> None:
        if isinstance(entry, Shown):
            self._shown_op = entry.values["op"]
            self._judge_idling(entry.time_s, job)
            return
        if entry.by in CLIENT:
            self._last_write_s = entry.time_s
        if entry.tag == "mode" and entry.value != self._mode:
            self._mode, self._held_op = entry.value, self._manual_op
            self.is_open = self.are_needed and entry.value == MANUAL and entry.by in CLIENT
        elif entry.tag == "manual_op":
            self._manual_op = entry.value
            if not self.covers(entry):
                self.hold_at(entry)

    def _judge_idling(self, time_s: float, job: Job) -> None:
        """A fault may give the client cause to wait."""
        plc, idle_s = self._plc, time_s - self._last_write_s
        is_too_long = idle_s > self._longest_idle_s + self._wait_for_late_writes_s
        if not (self.is_open and is_too_long) or job.drives_the_output:
            return
        if plc.account.start["mode"] != MANUAL and all(at_s > time_s for at_s, _ in plc.faults_met):
            self._findings.breaks(2, time_s, f"the loop was kept in manual for {idle_s:.0f} s")
            self._last_write_s = math.inf
