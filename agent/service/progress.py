"""Estimates a job's progress in percent. A test ends when its model validates, so it is rough."""

from agent.runtime.lifecycle import State
from agent.runtime.status import Status

_PERCENT = {
    State.CHECKING: (0.0, 10.0),
    State.TESTING: (10.0, 90.0),
    State.RESTORING: (90.0, 90.0),
    State.APPLYING: (0.0, 0.0),
    State.VERIFYING: (0.0, 99.0),
}
# What each phase of a test leaves of the rest.
_LEFT_BY_A_PHASE = 0.75


def progress(state: State, status: Status, elapsed_s: float, max_duration_s: float) -> int:
    low, high = _PERCENT.get(state, (0.0, 0.0))
    if state is State.VERIFYING:
        share = elapsed_s / (status.probation_s or max_duration_s)
    else:
        share = max(1 - _LEFT_BY_A_PHASE ** max(status.phases - 1, 0), elapsed_s / max_duration_s)
    return round(low + (high - low) * min(share, 1.0))
