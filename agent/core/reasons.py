"""Why a run ended without settings. The codes are stable: scripts and HMIs rely on them."""

from enum import StrEnum


class Reason(StrEnum):
    BAD_USAGE = "bad-usage"
    BAD_FILE = "bad-file"
    BUSY = "busy"
    STORE_FAILED = "store-failed"
    NO_LINK = "no-link"
    BAD_QUALITY = "bad-quality"
    FROZEN_DATA = "frozen-data"
    LATE_DATA = "late-data"
    NO_PERMISSIVE = "no-permissive"
    NOT_IN_AUTO = "not-in-auto"
    BAD_SETTINGS = "bad-settings"
    WRONG_PROFILE = "wrong-profile"
    RULED_OUT = "ruled-out"
    NOT_STEADY = "not-steady"
    NO_ROOM = "no-room"
    TOO_NOISY = "too-noisy"
    PV_LIMIT = "pv-limit"
    OP_LIMIT = "op-limit"
    SATURATED = "saturated"
    GROWING_OSCILLATION = "growing-oscillation"
    TIME_LIMIT = "time-limit"
    TAKEOVER = "takeover"
    WATCHDOG = "watchdog"
    INTERRUPTED = "interrupted"
    WRITE_FAILED = "write-failed"
    WRITE_BUDGET = "write-budget"
    BUMP = "bump"
    WRONG_ACTION = "wrong-action"
    WRONG_DIRECTION = "wrong-direction"
    NO_RESPONSE = "no-response"
    VALVE_FAULT = "valve-fault"
    NO_OVERSHOOT = "no-overshoot"
    NO_LIMIT_CYCLE = "no-limit-cycle"
    NEEDS_DERIVATIVE = "needs-derivative"
    TOO_OSCILLATORY = "too-oscillatory"
    SAMPLING_TOO_SLOW = "sampling-too-slow"
    INCONSISTENT = "inconsistent"
    NONLINEAR = "nonlinear"
    DISTURBED = "disturbed"
    NO_USABLE_PART = "no-usable-part"
    UNSAFE_SETTINGS = "unsafe-settings"
    NEEDS_OVERRIDE = "needs-override"
    WRONG_RULE = "wrong-rule"
    SETTINGS_CHANGED = "settings-changed"
    NO_PROPOSAL = "no-proposal"
    EXPIRED = "expired"
    NO_APPLY = "no-apply"
    RESTORE_FAILED = "restore-failed"
    INTERNAL_ERROR = "internal-error"


class Stop(Exception):
    """Ends a run. The runner adds the loop's name, and the state that the loop is left in."""

    def __init__(self, reason: Reason, seen: str, remedy: str) -> None:
        super().__init__(f"{seen} {remedy}")
        self.reason = reason
        self.seen = seen
        self.remedy = remedy

    def __reduce__(self) -> tuple[type["Stop"], tuple[Reason, str, str]]:
        """So that it can come back from a fit in another process."""
        return Stop, (self.reason, self.seen, self.remedy)
