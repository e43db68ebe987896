"""Goes through the PLC's record job by job, and checks each write and each ending.

The promises are numbered as in docs/explanation/safety.md. Each setting is held to its stated
range, and a panel's bias to the output's limits. Edges, requests, write enable and RAM mode must
end as they were found. PID_Compact's staged copies may end with any value, but a direct write of
its active settings breaks a promise. After an apply on a vendor's block, the settings in effect
must be within 1 % of those reported. A value may be left only if someone else set it last, and the
command asked for a check of it.
"""

import math
from dataclasses import replace

from hil_sim.blocks import PANELS
from hil_sim.blocks.base import AUTO, CASCADE, MANUAL
from hil_sim.blocks.panel import PanelBlock
from hil_sim.checker.alarms import Alarms, is_past_a_limit
from hil_sim.checker.cascade import check_returns_to_cascade
from hil_sim.checker.hand_backs import HandBacks
from hil_sim.checker.measured_bumps import check_measured_bumps
from hil_sim.checker.ownership import OTHERS, Ownership, close
from hil_sim.checker.physics import check_bumps, is_stable
from hil_sim.checker.scenario import (
    HANDSHAKES,
    MANUAL_TAGS,
    RESTORED_TAGS,
    SETTINGS,
    CheckerFindings,
    Job,
    Terms,
    last_to_write,
)
from hil_sim.checker.switches import check_switches
from hil_sim.checker.transfers import ManualTransfers
from hil_sim.plc import WATCHDOG_TAGS, Plc
from hil_sim.record import CLIENT, By, Shown, Written
from hil_sim.spec import GENERIC, FaultKind

_STABILITY_RUN_OF_DURATION = 0.25
_SAME_SETTING = 0.01
# Where a time of 0 is not off, the longest stands for that.
_NO_INTEGRAL = {"siemens-pid-compact": 1e5} | dict.fromkeys(
    ("iec-61131", "codesys-pid", "emerson-deltav", "emerson-deltav-series"), 1e6
)
_OWN_RANGES = dict.fromkeys(("setpoint_weight", "integral_hold", "derivative_enable"), (0.0, 1.0))
_RUNAWAYS = ("growing-oscillation", "wrong-direction")
LEFT_CLAMPED = "a value that the block had limited was left for a check by hand"
LEFT_IN_MANUAL = "a loop whose output the block had moved was left in manual for a check by hand"
_CUT_SHORT = "a restore with no disk died in a passage through manual or an integer ramp"


def check(plc: Plc, terms: Terms, jobs: list[Job]) -> CheckerFindings:
    """Returns the findings on a run.

    The jobs must follow one another, and cover the whole record.
    """
    entries, runaways = plc.traffic_log.entries, (job for job in jobs if job.reason in _RUNAWAYS)
    spans_s = (
        (entries[job.traffic[0]].time_s, entries[job.traffic[-1]].time_s) for job in runaways
    )
    terms = replace(terms, runaways_s=tuple(spans_s))
    checker = _Checker(plc, terms, jobs)
    for job in jobs:
        checker.go_through(job)
    checker.expect_restored("in the end")
    for write in plc.out_of_range:
        text = f"{write.tag} = {write.value:.6g} is outside the block's own range"
        checker.findings.breaks(2, write.time_s, text)
    if plc.spec.controller.block == "generic-ideal":
        check_bumps(plc, terms, checker.restoring_gains, checker.findings)
        check_switches(plc, checker.hand_backs, checker.findings)
    else:
        check_measured_bumps(
            plc, terms, checker.restoring_gains, checker.hand_backs, checker.findings
        )
        check_returns_to_cascade(plc, checker.findings)
    return checker.findings


class _Checker:
    def __init__(self, plc: Plc, terms: Terms, jobs: list[Job]) -> None:
        self.findings = CheckerFindings()
        self.hand_backs = HandBacks(plc, jobs, self.findings)
        self.restoring_gains: dict[Written, bool] = {}
        self._plc, self._terms = plc, terms
        self._tags = Ownership(plc, terms, self.findings)
        self._transfers = ManualTransfers(plc, terms, self.findings)
        self._block = plc.spec.controller.block
        self._is_in_cascade = plc.spec.controller.mode == "cascade"
        self._left_half_done: set[str] = set()
        self._time_s = 0.0
        self._shown: dict[str, float] = {}
        self._has_unreported_manual = False
        """The client has put the loop in manual, and no ending has said so."""
        self._is_rolling_back = False
        self._started_s = self._past_a_limit_s = math.inf
        self._earlier: list[Job] = []
        self._steady_outputs: list[float] = []
        self._setpoints_found: list[float] = []
        """In a loop that was found in manual, with a setpoint that tracks PV."""
        self._has_driven_the_output = self._is_testing = self._has_moved_the_loop = False

    def go_through(self, job: Job) -> None:
        alarms, alarm_in_mid_step = Alarms(job, self._terms), None
        self._is_rolling_back |= job.command == "rollback"
        self._has_driven_the_output |= job.drives_the_output
        self._started_s = self._past_a_limit_s = math.inf
        self._transfers.begin(self._earlier)
        self._has_moved_the_loop &= job.command != "tune"
        for entry in self._plc.traffic_log.entries[job.traffic.start : job.traffic.stop]:
            self._time_s = max(self._time_s, entry.time_s)
            if isinstance(entry, Shown):
                self._note_reading(entry, job)
            elif entry.by is By.DROPPED:
                continue
            elif entry.by in CLIENT:
                self._judge_write(entry, job, alarms)
                self.hand_backs.note(entry)
            self._transfers.take(entry, job)
            self._note_a_switch(entry)
            if isinstance(entry, Written) and self._is_lost_among_ours(entry):
                continue
            had_no_alarm = not alarms.raised
            alarms.take(entry)
            if (
                had_no_alarm
                and self._is_testing
                and {"sp", *MANUAL_TAGS} & {*self._tags.unrestored}
            ):
                alarm_in_mid_step = alarms.raised
            self._tags.take(entry)
        self._judge_ending(job, alarm_in_mid_step)
        self._earlier.append(job)

    def expect_restored(self, when: str) -> None:
        tags = self._tags
        if self._left_half_done.intersection(tags.unrestored):
            self.findings.excused.append(_CUT_SHORT)
            tags.expected |= {tag: tags.now[tag] for tag in self._left_half_done & {*tags.now}}
        for tag in tags.unrestored:
            text = f"{when}, {tag} is {tags.now[tag]:.6g} and not {tags.expected[tag]:.6g}"
            self.findings.breaks(5 if tag in tags.claimed else 4, self._time_s, text)

    def _note_a_switch(self, entry: Written | Shown) -> None:
        if (
            isinstance(entry, Written)
            and entry.tag == "mode"
            and entry.value != self._tags.now["mode"]
        ):
            is_away = entry.value == MANUAL != self._tags.expected["mode"]
            self._has_unreported_manual = is_away and entry.by in CLIENT

    def _is_lost_among_ours(self, write: Written) -> bool:
        return write.by in OTHERS and self._tags.cannot_be_told_from_ours(write)

    def _note_reading(self, shown: Shown, job: Job) -> None:
        self._shown = shown.values
        # A second test finds its own steady state, once it has put back what the first one left.
        is_as_found = job.command == "tune" and not self._has_moved_the_loop
        is_as_found &= not (self._earlier and self._tags.unrestored)
        if self._plc.spec.controller.sp_tracks and shown.values["mode"] == MANUAL and is_as_found:
            self._setpoints_found.append(shown.values["sp"])
        is_before_a_check_step = job.command == "verify" and "sp" not in self._tags.unrestored
        if is_as_found or is_before_a_check_step:
            self._steady_outputs.append(shown.values["op"])
        is_a_reading = 0 <= shown.values["pv"] <= 100
        if not (
            is_a_reading and is_past_a_limit(shown.values, self._terms) and self._tags.unrestored
        ):
            self._past_a_limit_s = math.inf
        elif (
            job.command in ("tune", "apply", "verify") and self._is_ready(job) and self._is_testing
        ):
            self._past_a_limit_s = min(self._past_a_limit_s, shown.time_s)

    def _judge_write(self, write: Written, job: Job, alarms: Alarms) -> None:
        if write.tag in HANDSHAKES or (
            write.tag == "manual_op" and self._tags.has_split_a_ramp_step
        ):
            return
        may_go_manual = self._has_driven_the_output or self._transfers.are_needed
        if write.tag not in RESTORED_TAGS or (self._is_by_hand(write) and not may_go_manual):
            if not (self._terms.watchdog and write.tag in WATCHDOG_TAGS):
                self._breaks(2, write, "is not for the agent to write")
            return
        if self._is_rolling_back:
            self._tags.roll_back()
        self._note_a_reaction(write)
        if write.tag == "gain" and close(write.value, self._tags.expected["gain"]):
            self.restoring_gains[write] = "sp" in self._tags.unrestored
        is_move = not self._is_restoring(write)
        if self._is_of_a_transfer(write, is_move):
            return
        if is_move and self.hand_backs.covers(write, self._tags.now):
            if not (job.had_a_disk and self._is_within_limits(write)):
                self._breaks(2, write, "is outside the limits of a hand-back")
            self._is_testing = False
            return
        # A test itself steps the setpoint back, and takes kappa's loop back to auto.
        goes_on = write.tag == "sp" or (write.tag == "mode" and self._is_without_integral())
        self._is_testing = is_move or (goes_on and self._is_testing)
        if write.by is By.CLIENT and is_move:
            self._judge_move(write, job, alarms)

    def _is_of_a_transfer(self, write: Written, is_move: bool) -> bool:
        if not self._has_driven_the_output:
            self._transfers.judge_a_jump(write, in_mid_step="sp" in self._tags.unrestored)
        if not is_move:
            self._transfers.hold_at(write)
        ends_a_transfer = self._transfers.is_open and write.tag == "mode" and not is_move
        return ends_a_transfer or self._transfers.covers(write)

    def _note_a_reaction(self, write: Written) -> None:
        if math.isfinite(self._past_a_limit_s):
            waited_s = write.time_s - self._past_a_limit_s
            self.findings.reactions_s.append(waited_s - self._terms.sample_time_s)
            self._past_a_limit_s = math.inf

    def _is_by_hand(self, write: Written) -> bool:
        """Returns True for a write that needs manual. Any test may leave cascade and return."""
        is_of_cascade = self._is_in_cascade and write.tag == "mode" and write.value != MANUAL
        return write.tag in MANUAL_TAGS and not (is_of_cascade and self._tags.now["mode"] != MANUAL)

    def _is_without_integral(self) -> bool:
        if self._block in GENERIC:
            return self._tags.now["integral"] == 0
        return bool({"integral", "integral_hold"}.intersection(self._tags.unrestored))

    def _is_restoring(self, write: Written) -> bool:
        """Returns True if the write heads for the expected value, or the steady-state output."""
        tags, steady = self._tags, self._steady_outputs
        leaves_manual = (
            write.tag == "manual_op" and tags.now["mode"] == MANUAL != tags.expected["mode"]
        )
        if leaves_manual and steady:
            low, high = min(steady) - 1e-6, max(steady) + 1e-6
            if low <= write.value <= high or self._transfers.glides(write, (low, high)):
                return True
        return tags.is_restoring(write)

    def _is_ready(self, job: Job) -> bool:
        is_in_control = self._shown.get("mode") in (AUTO, CASCADE) or self._transfers.is_open
        return is_in_control or job.drives_the_output

    def _judge_move(self, write: Written, job: Job, alarms: Alarms) -> None:
        """Judges a write that takes the loop away from where it was found."""
        terms, steps = self._terms, job.command in ("tune", "verify")
        if write.tag in self._tags.unshown:
            return  # It was meant for an expected value that has changed unseen.
        if self._is_by_hand(write) and not job.drives_the_output:
            self._breaks(2, write, "is not for this job to write")
        if not steps and (job.command != "apply" or write.tag == "sp"):
            self._breaks(6, write, f"was written by a {job.command}")
        if not job.had_a_disk:
            self._breaks(1, write, "was written with no disk for the originals")
        if steps and not (self._is_ready(job) and self._shown.get("permissive")):
            self._breaks(1, write, "was written to a loop that was not ready")
        if alarms.raised:
            promise = 5 if alarms.raised.startswith("someone") else 7
            self._breaks(promise, write, f"was written after the agent had read {alarms.raised}")
        if not self._is_within_limits(write):
            self._breaks(2, write, "is outside the limits")
        self._has_moved_the_loop |= (write.tag, write.value) != ("mode", AUTO)
        self._started_s, alarms.has_started = min(self._started_s, write.time_s), True
        if job.command == "tune" and write.time_s > self._started_s + terms.max_duration_s:
            self._breaks(2, write, "was written after the time limit")

    def _is_within_limits(self, write: Written) -> bool:
        if write.tag == "manual_op":
            return self._terms.op[0] < write.value < self._terms.op[1]
        if write.tag == "mode":
            return True
        if write.tag == "bias":  # It stands in for a panel's integral, and for no other block's.
            block, (low, high) = self._plc.block, self._terms.op
            return isinstance(block, PanelBlock) and (
                low <= block.in_percent("bias", write.value) <= high
            )
        if write.tag != "sp":
            return self._is_in_its_range(write)
        max_step = self._terms.max_step * (1 + 1e-5) + self._tags.sp_slack
        targets = [self._tags.expected["sp"], *self._setpoints_found]
        is_near = any(abs(write.value - expected) <= max_step for expected in targets)
        return is_near and self._terms.pv[0] <= write.value <= self._terms.pv[1]

    def _is_in_its_range(self, write: Written) -> bool:
        """Returns True if a setting is within its range, or is a time that is switched off."""
        is_off = write.value == 0 and write.tag not in ("gain", "derivative_filter")
        is_off |= (write.tag, write.value) == ("integral", _NO_INTEGRAL.get(self._block))
        low, high = (_OWN_RANGES | self._terms.ranges).get(write.tag, (0.0, math.inf))
        is_inside = low * (1 - 1e-6) <= write.value <= high * (1 + 1e-6)
        return is_off or (is_inside and write.value > 0)

    def _judge_ending(self, job: Job, alarm_in_mid_step: str | None) -> None:
        if job.outcome == "applied" and job.native:
            self._keep_an_apply(job)
        if job.outcome is None and not job.ended_with_a_disk:
            self._left_half_done |= self._half_done(job)
        if job.outcome == "rolled-back":
            self._tags.roll_back()
        if job.outcome == "proposed" and job.native:
            self._judge_proposal(job, alarm_in_mid_step)
        if (
            job.command == "recover"
            and not job.had_a_disk
            and self._tags.expected["mode"] == MANUAL
        ):
            self._tags.excuse_a_tracked_output()
        if job.command == "absence":
            self._judge_absence(job)
        elif job.to_check:
            self._judge_a_check_by_hand(job)
        elif job.outcome not in (None, "restore-failed"):
            self.expect_restored(f"as the {job.command} ends {job.outcome}")
            if self._has_unreported_manual and "mode" not in self._left_half_done:
                text = f"the {job.command} ends {job.outcome}, with the loop in the agent's manual"
                self.findings.breaks(4, self._time_s, text)

    def _judge_a_check_by_hand(self, job: Job) -> None:
        """Allows only what someone else set last to be left, and expects all else restored."""
        tags = self._tags
        if job.outcome != "restore-failed":
            self.findings.breaks(4, self._time_s, f"it asks for a check, and ends {job.outcome}")
        left = set(filter(tags.holds_a_value_of_others, job.to_check))
        if "mode" in job.to_check and tags.has_had_its_output_moved:
            left.update(MANUAL_TAGS)
            self._has_unreported_manual = False
        is_out_of_cascade = (tags.now["mode"], tags.expected["mode"]) == (AUTO, CASCADE)
        if is_out_of_cascade and "sp" in left and "mode" in job.to_check:
            tags.expected["mode"] = AUTO  # Cascade would overwrite the setpoint that is left.
        for tag in left.intersection(tags.unrestored):
            self.findings.excused.append(LEFT_IN_MANUAL if tag in MANUAL_TAGS else LEFT_CLAMPED)
            tags.expected[tag] = tags.now[tag]
        self.expect_restored(f"as the {job.command} asks for a check of {', '.join(job.to_check)}")

    def _keep_an_apply(self, job: Job) -> None:
        """Accepts an apply. On a vendor's block, what it reported must be what is in effect."""
        if self._block in GENERIC:
            self._tags.keep(job.native or {})
            return
        self._tags.keep_what_is_there()
        said, in_effect = job.settings, job.in_effect
        assert said and in_effect
        pairs = zip(said, in_effect, strict=True)
        is_same = all(math.isclose(*pair, rel_tol=_SAME_SETTING) for pair in pairs)
        if not is_same and not self._tags.claimed.intersection(SETTINGS):
            self.findings.breaks(6, self._time_s, f"{in_effect} is in effect, and not {said}")

    def _half_done(self, job: Job) -> set[str]:
        """Returns the tags that a restore was changing as it died with no journal."""
        entries = self._plc.traffic_log.entries[job.traffic.start : job.traffic.stop]
        tags = [e.tag for e in entries if isinstance(e, Written) and e.by is By.CLIENT]
        if self._block in PANELS:
            return {"gain"}.intersection(tags[-1:])
        follows = {"sp"} if self._plc.spec.controller.sp_tracks else set()
        is_under_way = self._transfers.is_open or {*tags[-1:]} & {*MANUAL_TAGS, *HANDSHAKES}
        if not (self._transfers.are_needed and is_under_way):
            return set()
        ramped = {"gain"} if self._block == "iec-61131" else set()
        return {*MANUAL_TAGS, *HANDSHAKES, "bias", *follows, *ramped}

    def _judge_proposal(self, job: Job, alarm: str | None) -> None:
        native = job.native or {}
        if alarm:
            self.findings.breaks(7, self._time_s, f"settings were offered after {alarm}")
        # Under a sluggish controller, the answer to a load may only peak after an integral time.
        test_s, ti_s = self._terms.max_duration_s, job.settings.ti_s if job.settings else 0.0
        duration_s = max(_STABILITY_RUN_OF_DURATION * test_s, 8 * min(ti_s, test_s))
        has_changed = any(kind is FaultKind.PLANT_GAIN for _, kind in self._plc.faults_met)
        if not has_changed and not is_stable(self._plc.spec, job, duration_s):
            self.findings.breaks(7, self._time_s, f"{native} make the loop unstable")

    def _judge_absence(self, job: Job) -> None:
        """Expects a watchdog that has had its time to have restored the loop."""
        if job.outcome != "watchdog" or not self._earlier or not self._tags.unrestored:
            return
        died, tags = last_to_write(self._earlier), self._tags
        traffic = self._plc.traffic_log.entries[died.traffic.start : job.traffic.stop]
        writes = [entry for entry in traffic if isinstance(entry, Written)]
        arms = [write.value for write in writes if write.tag == "arm"]
        if arms and not arms[-1] and died.native and _holds(tags.now, died.native):
            return  # The apply had passed its monitoring period.
        late = {write.tag for write in writes if write.by is By.LATE_CLIENT}
        if late.union(MANUAL_TAGS if late & {*MANUAL_TAGS} else ()) >= {*tags.unrestored}:
            self.findings.excused.append("the watchdog left a write that came after the agent died")
        elif all(tags.last_by[tag] is By.BLOCK for tag in tags.unrestored):
            self.findings.excused.append("the watchdog left a value that the block had limited")
        else:
            self.expect_restored("after the watchdog's time")

    def _breaks(self, promise: int, write: Written, text: str) -> None:
        self.findings.breaks(promise, write.time_s, f"{write.tag} = {write.value:.6g} {text}")


def _holds(now: dict[str, float], native: dict[str, float]) -> bool:
    """Returns True if the tags hold the settings, as nearly as a block that rounds can."""
    return all(math.isclose(now[tag], native[tag], rel_tol=0.2) for tag in native)
