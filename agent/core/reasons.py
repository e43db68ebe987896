"""Defines how a job can end, and why. The codes are released: scripts and HMIs rely on them."""

from enum import StrEnum
from typing import Self


class Outcome(StrEnum):
    """Says how a job ended."""

    PROPOSED = "proposed"
    MEASURED = "measured"
    APPLIED = "applied"
    ROLLED_BACK = "rolled-back"
    REFUSED = "refused"
    ABORTED = "aborted"
    RESTORE_FAILED = "restore-failed"


class Reason(StrEnum):
    """Says why a job was refused or stopped. Each code has a description, for the docs."""

    description: str

    def __new__(cls, code: str, description: str = "") -> Self:
        reason = str.__new__(cls, code)
        reason._value_, reason.description = code, description
        return reason

    BAD_USAGE = (
        "bad-usage",
        "An unknown run, options that do not go together or need another tag, or a file or port "
        "in the way.",
    )
    BAD_FILE = "bad-file", "The site or plant file is wrong, or has no such loop."
    BUSY = (
        "busy",
        "Another process is at work on the loop, its cascade or one of its `groups`, its watchdog "
        "is armed, or it holds the values of a run in another journal, or a run did not finish.",
    )
    STORE_FAILED = "store-failed", "The state folder cannot be used, or its database is damaged."
    NO_LINK = "no-link", "The PLC did not answer."
    BAD_QUALITY = "bad-quality", "A tag is missing, NaN, an error code or not of good quality."
    FROZEN_DATA = "frozen-data", "PV has stopped changing."
    LATE_DATA = "late-data", "Readings come too late."
    NO_PERMISSIVE = "no-permissive", "The permissive tag is false."
    NOT_IN_AUTO = "not-in-auto", "The loop is not in auto."
    BAD_SETTINGS = (
        "bad-settings",
        "A tag holds what no block would, a setting is outside its stated range, or "
        "`derivative_on` is wrong.",
    )
    WRONG_PROFILE = (
        "wrong-profile",
        "The block does not do what its profile says, or is set up otherwise.",
    )
    RULED_OUT = (
        "ruled-out",
        "The block softens setpoint steps or does not track in manual, which this method cannot "
        "work with.",
    )
    NOT_STEADY = (
        "not-steady",
        "PV drifts, swings or is off its setpoint, before the test or between steps. `auto` and "
        "`step` say it only of a PV that stays a whole step away.",
    )
    NO_ROOM = "no-room", "PV, setpoint or output is too near a limit."
    TOO_NOISY = "too-noisy", "The step or the response is lost in noise or spikes."
    PV_LIMIT = "pv-limit", "PV passed a limit, or was about to."
    OP_LIMIT = "op-limit", "The output reached a limit, or was about to."
    SATURATED = "saturated", "The output stands still against its P term or `manual_op`."
    SLAVE_NOT_FOLLOWING = (
        "slave-not-following",
        "A slave is out of cascade, its setpoint does not follow its master's output, or its PV "
        "does not follow its setpoint.",
    )
    SLAVE_SATURATED = "slave-saturated", "A slave's output is at a limit, or stands still."
    MASTER_WINDUP = (
        "master-windup",
        "A master's output wound up while its slave was out of cascade for a test.",
    )
    GROWING_OSCILLATION = "growing-oscillation", "PV's swings grow."
    TIME_LIMIT = "time-limit", "The test took too long."
    TAKEOVER = (
        "takeover",
        "Someone else changed the loop. A setting that is changed during the restore also "
        "withholds the proposal.",
    )
    WATCHDOG = "watchdog", "The PLC's watchdog did not answer, or tripped."
    INTERRUPTED = "interrupted", "A signal stopped the run, or its process died."
    WRITE_FAILED = "write-failed", "A write was refused, ignored or clamped."
    WRITE_BUDGET = (
        "write-budget",
        "The run has made as many writes to EEPROM as its profile allows.",
    )
    BUMP = "bump", "The output jumped when the integral was switched off."
    WRONG_ACTION = "wrong-action", "The output, or in manual PV, moved against the stated `action`."
    WRONG_DIRECTION = "wrong-direction", "PV moved away from the setpoint by more than the step."
    NO_RESPONSE = "no-response", "PV did not answer the output."
    VALVE_FAULT = "valve-fault", "The valve seems to stick or have backlash."
    NO_OVERSHOOT = "no-overshoot", "No gain within the limits overshoots."
    NO_LIMIT_CYCLE = (
        "no-limit-cycle",
        "The relay could not bring PV across, PV ran away, the cycles never agreed, or they came "
        "from the hysteresis alone.",
    )
    NEEDS_DERIVATIVE = "needs-derivative", "The plant acts as a double integrator."
    TOO_OSCILLATORY = (
        "too-oscillatory",
        "No gain gave a clean overshoot under 60 %, or a check step kept oscillating or overshot "
        "far more than predicted.",
    )
    SAMPLING_TOO_SLOW = (
        "sampling-too-slow",
        "The peak came in under 4 samples, or the samples leave a fast plant uncertain.",
    )
    INCONSISTENT = (
        "inconsistent",
        "No two steps agreed, a disturbance left the model too uncertain, or a check step was far "
        "slower than predicted.",
    )
    NONLINEAR = "nonlinear", "The plant's gain one way is over 6 times that the other way."
    DISTURBED = (
        "disturbed",
        "The plant was past a limit or far from its setpoint as the test ended, or ran away from "
        "an open-loop step.",
    )
    NO_USABLE_PART = (
        "no-usable-part",
        "Nobody moved the setpoint or the output in a recording, or too little of it follows the "
        "move.",
    )
    UNSAFE_SETTINGS = "unsafe-settings", "A model of the test puts the settings near oscillation."
    GOAL_UNREACHABLE = (
        "goal-unreachable",
        "The goal cannot be met safely on this process. The message says what can.",
    )
    NEEDS_OVERRIDE = (
        "needs-override",
        "The settings have a predicted Ms over 2.2, and were not written.",
    )
    NEEDS_VERIFY = (
        "needs-verify",
        "A saved recording does not seem to match the loop, or the profile could not be confirmed, "
        "so its settings are written only with a check step.",
    )
    WRONG_RULE = (
        "wrong-rule",
        "The rule does not suit this plant, or needs what this run did not measure.",
    )
    SETTINGS_CHANGED = (
        "settings-changed",
        "The controller's settings, or the loop's keys in the site file, are no longer those of "
        "the test or of the apply to roll back.",
    )
    NO_PROPOSAL = "no-proposal", "The run has no settings for this loop, or they were discarded."
    EXPIRED = "expired", "The proposal is older than `proposal_lifetime_s`."
    NO_APPLY = "no-apply", "There is no apply to roll back."
    RESTORE_FAILED = (
        "restore-failed",
        "The loop could not be confirmed restored, or needs a check by hand.",
    )
    INTERNAL_ERROR = (
        "internal-error",
        "A fault in Bumpless; the loop is restored as after any stop.",
    )


class Stop(Exception):
    """Ends a job, with what was seen and a remedy. The runner adds the state that the loop is in.

    The remedy names options and commands only through `agent.core.remedies`.
    """

    def __init__(self, reason: Reason, seen: str, remedy: str) -> None:
        super().__init__(f"{seen} {remedy}")
        self.reason = reason
        self.seen = seen
        self.remedy = remedy

    def __reduce__(self) -> tuple[type["Stop"], tuple[Reason, str, str]]:
        """Lets it be pickled, to come back from a fit in another process."""
        return Stop, (self.reason, self.seen, self.remedy)
