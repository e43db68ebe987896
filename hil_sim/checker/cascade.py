"""Checks that a test's step is undone before cascade resumes.

A master goes on from the setpoint that it finds. It must take over within 0.1 % of where it left
off.
"""

import itertools

from hil_sim.blocks.base import CASCADE, MANUAL
from hil_sim.checker.ownership import MASTER_PERCENT, OTHERS
from hil_sim.checker.scenario import CheckerFindings
from hil_sim.plc import Plc
from hil_sim.record import By, Written


def check_returns_to_cascade(plc: Plc, findings: CheckerFindings) -> None:
    """Checks each return until someone else steps in. A setpoint that tracked PV is exempt."""
    writes = (entry for entry in plc.traffic_log.entries if isinstance(entry, Written))
    not_ours = (w for w in writes if w.by in (*OTHERS, By.LATE_CLIENT) and w.tag in ("sp", "mode"))
    until_s = min((write.time_s for write in not_ours), default=plc.time_s)
    masters_sp: float | None = None
    for before, scan in itertools.pairwise(plc.scans):
        if scan.time_s >= until_s:
            return
        if before.mode == CASCADE:
            masters_sp = before.sp
        elif before.mode == MANUAL and plc.spec.controller.sp_tracks:
            masters_sp = None
        is_a_return = before.mode != CASCADE == scan.mode
        if (
            is_a_return
            and masters_sp is not None
            and abs(scan.sp - masters_sp) > 2 * MASTER_PERCENT
        ):
            text = f"cascade began again from sp {scan.sp:.6g} and not {masters_sp:.6g}"
            findings.breaks(4, scan.time_s, text)
