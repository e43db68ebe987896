"""Checks promise 3 on any block, by the bumps that the PLC measures on two copies of it.

The limit is 0.5 % of the output's range, with the exemptions of the generic ideal block. Nothing is
measured in a scan with a bad PV, and what the block's own clamp or a late write does is not
counted. Nor is it a bump if the output moved by under 0.5 % in that scan, or if new times come in
one scan with a setpoint. On the IEC block, what an operator's KP or X0 does to the output is not
counted.
"""

from bisect import bisect_left, bisect_right

from hil_sim.blocks.base import MANUAL, STEADY_STATE
from hil_sim.checker.hand_backs import HandBacks
from hil_sim.checker.ownership import OTHERS
from hil_sim.checker.physics import BUMP_PERCENT, may_be_set_at_once
from hil_sim.checker.scenario import CheckerFindings, Terms
from hil_sim.checker.switches import own_move
from hil_sim.checker.transfers import LEEWAY_PERCENT
from hil_sim.plc import Plc
from hil_sim.record import By, Written


def check_measured_bumps(
    plc: Plc,
    terms: Terms,
    restoring_gains: dict[Written, bool],
    hand_backs: HandBacks,
    findings: CheckerFindings,
) -> None:
    writes = [
        e for e in plc.traffic_log.entries if isinstance(e, Written) and e.by is not By.FOLLOWED
    ]
    for time_s, size, since_s in plc.bumps:
        if size < BUMP_PERCENT:
            continue
        index = bisect_left(plc.scans, time_s, key=lambda scan: scan.time_s)
        before, scan = plc.scans[index - 1], plc.scans[index]
        if abs(scan.op - before.op) < BUMP_PERCENT:
            continue  # A move that no longer comes, as when a derivative ends, is no bump.
        first = bisect_left(writes, min(before.time_s, since_s), key=_time_s)
        between = writes[first : bisect_right(writes, time_s, key=_time_s)]
        if any(write.by is By.LATE_CLIENT or _scales_the_output(plc, write) for write in between):
            continue
        if scan.mode != before.mode or _has_a_switch_by_others(between):
            is_exempt = _is_an_exempt_switch(plc, index, between, size, hand_backs)
        else:
            is_in_auto = scan.mode != MANUAL and plc.spec.controller.block not in LEEWAY_PERCENT
            gains = [w for w in between if w.tag == "gain" and w.by is By.CLIENT and is_in_auto]
            with_sp = any(write.tag == "sp" and write.by is not By.DROPPED for write in between)
            is_of_terms = is_in_auto and all(write.tag != "bias" for write in between)
            is_exempt = (with_sp and (is_of_terms or bool(gains))) or (
                bool(gains)
                and may_be_set_at_once(plc, terms, gains[-1], writes, restoring_gains, scan)
            )
        if not is_exempt:
            tags = ", ".join(dict.fromkeys(w.tag for w in between if w.by is By.CLIENT))
            findings.breaks(3, time_s, f"a change of {tags} moved the output by {size:.2f} %")


def _time_s(write: Written) -> float:
    return write.time_s


def _scales_the_output(plc: Plc, write: Written) -> bool:
    is_a_factor = write.tag in ("gain", "manual_op") and write.by in OTHERS
    return is_a_factor and plc.spec.controller.block == "iec-61131"


def _has_a_switch_by_others(between: list[Written]) -> bool:
    return any(write.tag == "mode" and write.by in OTHERS for write in between)


def _is_an_exempt_switch(
    plc: Plc, index: int, between: list[Written], size: float, hand_backs: HandBacks
) -> bool:
    scan = plc.scans[index]
    if any(write.by in OTHERS for write in between):
        return True
    # A restore puts the output back where the operator had it.
    if (
        plc.spec.controller.mode == "manual"
        and scan.mode == MANUAL
        and abs(scan.op - STEADY_STATE) < 1e-6
    ):
        return True
    # Had it stayed in auto, it would have moved by the settings that it had before.
    # The IEC block's derivative looks back a scan further than any other's.
    memory = 4 if plc.spec.controller.block == "iec-61131" else 3
    earlier = plc.scans[max(index - memory, 0) : index]
    as_before = earlier[-1]._replace(pv=scan.pv)
    moves = (own_move([*earlier, last], plc.scan_s) for last in (scan, as_before))
    allowed = BUMP_PERCENT + max(moves)
    return size < allowed or hand_backs.take_a_jump(scan, size, allowed)
