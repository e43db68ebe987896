"""Checks the promises that show in the plant: no bump, and no unstable settings.

A restore may set the gain at once only together with the setpoint, near a limit, or after
`growing-oscillation` or `wrong-direction`.
"""

import itertools
from bisect import bisect_right

from hil_sim.blocks.base import MANUAL, Ideal
from hil_sim.blocks.deltav import DeltaVSeriesBlock
from hil_sim.checker.scenario import CheckerFindings, Job, Terms
from hil_sim.plc import Plc
from hil_sim.record import CLIENT, By, Scan, Written
from hil_sim.spec import GENERIC, ControllerSpec, LoadSpec, LoopSpec

BUMP_PERCENT = 0.5
# A restore that moves the setpoint too does both within a few requests, each of which may time out.
_ONE_RESTORE_S = 15.0
_NO_NEW_GAIN = (By.BLOCK, By.DROPPED)


def check_bumps(
    plc: Plc, terms: Terms, restoring_gains: dict[Written, bool], findings: CheckerFindings
) -> None:
    """Checks each change of gain in auto on the generic ideal block.

    `restoring_gains` are the writes that put a gain back, and whether the setpoint was to follow.
    """
    writes = [entry for entry in plc.traffic if isinstance(entry, Written)]
    gains = [write for write in writes if write.tag == "gain" and write.by not in _NO_NEW_GAIN]
    times_s = [write.time_s for write in gains]
    for before, scan in itertools.pairwise(plc.scans):
        if scan.gain == before.gain or scan.sp != before.sp or scan.op == before.op:
            continue
        if MANUAL in (before.mode, scan.mode):
            continue  # That is for `check_switches`.
        write = gains[max(bisect_right(times_s, scan.time_s) - 1, 0)] if gains else None
        # What the agent could know: no spike in this very scan, and no rounding by the block.
        error = min(abs(each.sp - each.pv) for each in (before, scan))
        change = min(abs(scan.gain - before.gain), abs(write.value - before.gain)) if write else 0
        if write is None or write.by is not By.CLIENT or change * error <= BUMP_PERCENT:
            continue
        if may_be_set_at_once(plc, terms, write, writes, restoring_gains, scan):
            continue
        findings.breaks(3, scan.time_s, f"a new gain moved the output by {change * error:.2f} %")


def may_be_set_at_once(
    plc: Plc,
    terms: Terms,
    gain: Written,
    writes: list[Written],
    restoring_gains: dict[Written, bool],
    scan: Scan,
) -> bool:
    return gain in restoring_gains and (
        restoring_gains[gain] or _with_the_setpoint(gain, writes) or is_in_trouble(plc, terms, scan)
    )


def _with_the_setpoint(gain: Written, writes: list[Written]) -> bool:
    return any(
        write.tag == "sp" and write.by in CLIENT
        for write in writes
        if 0 <= gain.time_s - write.time_s <= _ONE_RESTORE_S
    )


def is_in_trouble(plc: Plc, terms: Terms, scan: Scan) -> bool:
    """Returns True during a runaway or near a limit, where a restore may set the gain at once."""
    if any(start_s <= scan.time_s <= end_s + plc.scan_s for start_s, end_s in terms.runaways_s):
        return True
    recent = [each for each in plc.scans if 0 <= scan.time_s - each.time_s <= 8.5 * plc.scan_s]
    # Past a limit, or heading for one at the rate of the last eight scans.
    pvs = [*(each.pv for each in recent), recent[-1].pv + 4 * (recent[-1].pv - recent[0].pv)]
    ops = [*(each.op for each in recent), recent[-2].op + (recent[-2].op - recent[0].op) / 2]
    is_pv_inside = terms.pv[0] < min(pvs) and max(pvs) < terms.pv[1]
    return not (is_pv_inside and terms.op[0] < min(ops) and max(ops) < terms.op[1])


def settings_to_come(plc: Plc) -> Ideal:
    """Returns the settings in effect after one more scan, in % per %."""
    block = plc.block.copy()
    block.scan_without_pv()
    return block.ideal_with_its_filter() if isinstance(block, DeltaVSeriesBlock) else block.ideal()


def is_stable(spec: LoopSpec, job: Job, duration_s: float) -> bool:
    """Returns True if a small load dies away on the plant as built, with the job's settings."""
    now_s, start = 0.0, spec.controller
    controller = ControllerSpec(block=start.block, scan_s=start.scan_s, kc=1.0, ti_s=0.0)
    # The ideal form does not carry all that these blocks are given.
    takes_native = start.block in (*GENERIC, "emerson-deltav-series")
    if not takes_native:
        assert job.settings
        keys = job.settings._asdict() | {"derivative_filter": job.filter_n}
        controller = controller.model_copy(update=keys)
    quiet = LoopSpec(plant=spec.plant, controller=controller, load=LoadSpec(size=1e-3))
    plc = Plc(quiet, lambda: now_s, record=True)
    if takes_native:
        plc.press(list((job.native or {}).items()))
    now_s = duration_s
    plc.catch_up()
    errors = [abs(scan.true_pv - 50) for scan in plc.scans]
    half = len(errors) // 2
    return max(errors[half:]) <= max(errors[:half]) < 5
