"""Bounds the return to auto of a block that does not track in manual, and so jumps."""

import math
from bisect import bisect_right

from hil_sim.blocks.base import AUTO, MANUAL
from hil_sim.checker.scenario import MANUAL_TAGS, CheckerFindings, Job
from hil_sim.plc import Plc
from hil_sim.record import Scan, Written

JUMPED = "a block that does not track jumped on a return to auto"
# A jump of this many times the controller's own move cannot be missed.
_PLAIN_JUMP = 4.0
# Beyond three scans, for a few requests that may each time out.
_MAX_TIME_IN_AUTO_S = 15.0


class HandBacks:
    """Allows the writes that undo such a jump, and requires that a plain jump is reported."""

    def __init__(self, plc: Plc, jobs: list[Job], findings: CheckerFindings) -> None:
        self._plc, self._findings = plc, findings
        self._is_needed = not plc.spec.controller.tracks_in_manual
        self._jobs = [job for job in jobs if job.traffic]
        self._last_by_hand, self._last_output = ("", math.nan), math.nan
        self._is_fault_free = not plc.faults_met and all(
            job.outcome and job.had_a_disk and job.ended_with_a_disk and job.reason is None
            for job in jobs
            if job.command != "absence"
        )

    def covers(self, write: Written, now: dict[str, float]) -> bool:
        """Returns True for the switch back to manual after a return, and for SP moves there."""
        if not self._is_needed:
            return False
        if write.tag == "sp":
            return now["mode"] == MANUAL
        if write.tag == "mode":
            return write.value == MANUAL and self._last_by_hand == ("mode", AUTO)
        is_as_before = (write.tag, write.value) == ("manual_op", self._last_output)
        return is_as_before and self._last_by_hand == ("mode", MANUAL)

    def note(self, write: Written) -> None:
        """Takes each of the client's writes, once it is judged."""
        if write.tag in MANUAL_TAGS:
            self._last_by_hand = write.tag, write.value
        if write.tag == "manual_op":
            self._last_output = write.value

    def _undoes_a_jump(self, scan: Scan) -> bool:
        """Returns True if the scan has the manual output from just before a return to auto."""
        since_s = scan.time_s - _MAX_TIME_IN_AUTO_S - 3 * self._plc.scan_s
        before = (each for each in self._plc.scans if since_s <= each.time_s < scan.time_s)
        in_manual = [each.op for each in before if each.mode == MANUAL]
        return bool(in_manual) and math.isclose(scan.op, in_manual[-1], rel_tol=1e-6)

    def take_a_jump(self, scan: Scan, size: float, allowed: float) -> bool:
        """Counts a jump that is the block's own, and allows its undoing. False for any other."""
        if not self._is_needed:
            return False
        if scan.mode == MANUAL:
            return self._undoes_a_jump(scan)
        self._findings.excused.append(JUMPED)
        if not self._is_fault_free or size < _PLAIN_JUMP * allowed:
            return True
        entries = self._plc.traffic_log.entries
        starts_s = [entries[job.traffic.start].time_s for job in self._jobs]
        if not self._jobs[bisect_right(starts_s, scan.time_s) - 1].told_of_a_jump:
            self._findings.breaks(3, scan.time_s, f"a jump of {size:.2f} % went unreported")
        if not any(each.mode == MANUAL for each in self._plc.scans if each.time_s > scan.time_s):
            self._findings.breaks(3, scan.time_s, f"the last return to auto jumped {size:.2f} %")
        return True
