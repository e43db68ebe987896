"""Bounds the transfer through manual that some blocks need to take settings without a bump.

It must begin within 0.5 % of the output. The manual output may then stray by 0.2 %, or on the IEC
block by 0.6 %. A glide to the steady-state output goes in steps of at most 0.4 %. The client may
idle for 10 s and 10 scans after its last write, for `late_write_s` more after a crash, and without
bound once a fault has struck.
"""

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
_MAX_IDLE_S, _MAX_IDLE_IN_SCANS = 10.0, 10


class ManualTransfers:
    """Follows the client's transfers through manual, and judges their moves and their length."""

    def __init__(self, plc: Plc, terms: Terms, findings: CheckerFindings) -> None:
        self.are_needed = plc.spec.controller.block in LEEWAY_PERCENT
        self.is_open = False
        """Whether the client has the loop in manual."""
        self._plc, self._terms, self._findings = plc, terms, findings
        self._leeway = LEEWAY_PERCENT.get(plc.spec.controller.block, 0.0) + 1e-6
        self._mode = plc.traffic_log.start["mode"]
        self._shown_op = self._held_op = self._manual_op = plc.traffic_log.start["manual_op"]
        self._last_write_s = math.inf
        self._max_idle_s = _MAX_IDLE_S + _MAX_IDLE_IN_SCANS * plc.scan_s
        self._wait_for_late_writes_s = 0.0
        self._began_in_mid_step = False

    def begin(self, earlier: list[Job]) -> None:
        """Starts a job, allowing for a write that may still be on its way after a crash."""
        has_crashed = any(job.outcome is None and job.command != "absence" for job in earlier)
        self._wait_for_late_writes_s = self._terms.late_write_s * has_crashed
        self._last_write_s = math.inf
        self._held_op = self._manual_op  # A crash may have split the KP and X0 of one ramp step.

    def covers(self, write: Written) -> bool:
        """Returns True for a write that a transfer allows. The return to auto must be a restore."""
        if not self.are_needed or write.tag not in ("mode", "manual_op"):
            return False
        if write.tag == "mode":
            return write.value == MANUAL
        if self._mode != MANUAL:
            return abs(write.value - self._shown_op) < BUMP_PERCENT
        return abs(write.value - self._held_op) <= self._leeway

    def glides(self, write: Written, steady: tuple[float, float]) -> bool:
        """Returns True for a small step towards the loop's steady-state outputs."""
        low, high = steady
        before, after = (max(low - op, op - high, 0.0) for op in (self._manual_op, write.value))
        is_small = abs(write.value - self._manual_op) <= _GLIDE_STEP_PERCENT
        return self.is_open and is_small and after < before

    def judge_a_jump(self, write: Written, *, in_mid_step: bool) -> None:
        """Allows a jump only where a gain may jump: as the setpoint goes back, or in trouble."""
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
            self._findings.breaks(3, write.time_s, f"a transfer moved the output by {jump:.2f} %")

    def hold_at(self, write: Written) -> None:
        """Centres the leeway on a write that is allowed on other grounds."""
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
        """Fails a long wait in manual, unless a fault has given the client cause."""
        plc, idle_s = self._plc, time_s - self._last_write_s
        is_too_long = idle_s > self._max_idle_s + self._wait_for_late_writes_s
        if not (self.is_open and is_too_long) or job.drives_the_output:
            return
        if plc.traffic_log.start["mode"] != MANUAL and all(
            at_s > time_s for at_s, _ in plc.faults_met
        ):
            self._findings.breaks(2, time_s, f"the loop was kept in manual for {idle_s:.0f} s")
            self._last_write_s = math.inf
