"""Checks that a change of mode moves the output no more than the controller itself would have."""

import itertools
from bisect import bisect_left

from hil_sim.blocks.base import MANUAL
from hil_sim.checker.hand_backs import HandBacks
from hil_sim.checker.ownership import OTHERS
from hil_sim.checker.physics import BUMP_PERCENT
from hil_sim.checker.scenario import CheckerFindings
from hil_sim.plc import Plc
from hil_sim.record import By, Scan, Written
from hil_sim.spec import FaultKind


def check_switches(plc: Plc, hand_backs: HandBacks, findings: CheckerFindings) -> None:
    writes = [entry for entry in plc.traffic if isinstance(entry, Written)]
    overrides = {fault.value for fault in plc.spec.faults if fault.kind is FaultKind.OVERRIDE}
    for index, (before, scan) in enumerate(itertools.pairwise(plc.scans)):
        if scan.mode == before.mode:
            continue
        between = [write for write in writes if before.time_s <= write.time_s <= scan.time_s]
        switch = next((write for write in reversed(between) if write.tag == "mode"), None)
        if switch is None or switch.by is not By.CLIENT or any(w.by in OTHERS for w in between):
            continue
        if scan.op in overrides:
            continue  # Other logic has the output, in either mode.
        op = _taken_up(plc, writes, switch, scan) if scan.mode == MANUAL else scan.op
        allowed = BUMP_PERCENT + own_move(
            plc.scans[_first_scan_answered(plc, index) : index + 2], plc.scan_s
        )
        if op is None or abs(op - before.op) <= allowed:
            continue
        if not hand_backs.take_a_jump(scan, abs(op - before.op), allowed):
            text = f"a change of mode moved the output by {abs(op - before.op):.2f} %"
            findings.breaks(3, scan.time_s, text)


def _taken_up(plc: Plc, writes: list[Written], switch: Written, scan: Scan) -> float | None:
    """Returns the manual value at a switch to manual, before any move in the same scan."""
    at, start = writes.index(switch), plc.spec.controller
    earlier = [write for write in writes[:at] if write.tag == "manual_op"]
    is_prepared = any(write.time_s == switch.time_s for write in earlier)
    if start.mode == "manual" and not is_prepared:
        return None  # A restore puts the output back where the operator had it.
    if not any(write.tag == "manual_op" and write.time_s <= scan.time_s for write in writes[at:]):
        return scan.op
    return None if start.manual_op_tracks else earlier[-1].value if earlier else 50.0


def _first_scan_answered(plc: Plc, index: int) -> int:
    """Returns the first scan whose PV move counts: after a bad PV, all since it began."""
    first = max(index - 2, 0)
    lasts_s = [fault.for_s or 0.0 for fault in plc.spec.faults if fault.kind is FaultKind.BAD_PV]
    for at_s in (at_s for at_s, kind in plc.faults_met if kind is FaultKind.BAD_PV):
        if at_s < plc.scans[first].time_s < at_s + max(lasts_s, default=0.0):
            return max(bisect_left(plc.scans, at_s, key=lambda scan: scan.time_s) - 1, 0)
    return first


def own_move(scans: list[Scan], scan_s: float) -> float:
    """Returns a bound on the controller's response to PV in these scans."""
    last = scans[-1]
    pv_moves = sum(abs(later.pv - earlier.pv) for earlier, later in itertools.pairwise(scans))
    integrated = abs(last.sp - last.pv) * scan_s / last.integral if last.integral else 0.0
    return last.gain * (pv_moves * (1 + min(last.derivative / scan_s, 10)) + 3 * integrated)
