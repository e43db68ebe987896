"""The states of a loop, and every way between them.

Nothing is written in Idle, Checking or Proposed. The only ways out of the states that write
(Testing, Applying, Verifying) lead through Restoring, except for an apply that is refused before
its first write or has passed its probation. RestoreFailed is latched: nothing but another
restore leaves it, and the service shows it until that one has succeeded.
"""

from enum import StrEnum


class State(StrEnum):
    IDLE = "Idle"
    CHECKING = "Checking"
    TESTING = "Testing"
    RESTORING = "Restoring"
    PROPOSED = "Proposed"
    APPLYING = "Applying"
    VERIFYING = "Verifying"
    RESTORE_FAILED = "RestoreFailed"


class Event(StrEnum):
    START = "start"
    PASS = "pass"
    REFUSE = "refuse"
    RESTORE = "restore"
    RESTORED = "restored"
    PROPOSE = "propose"
    GIVE_UP = "give up"
    APPLY = "apply"
    DISCARD = "discard"
    WRITTEN = "written"
    CONFIRMED = "confirmed"


TRANSITIONS: dict[State, dict[Event, State]] = {
    State.IDLE: {
        Event.START: State.CHECKING,
        Event.PROPOSE: State.PROPOSED,
        Event.RESTORE: State.RESTORING,
    },
    State.CHECKING: {Event.PASS: State.TESTING, Event.REFUSE: State.IDLE},
    State.TESTING: {Event.RESTORE: State.RESTORING},
    State.RESTORING: {
        Event.PROPOSE: State.PROPOSED,
        Event.RESTORED: State.IDLE,
        Event.GIVE_UP: State.RESTORE_FAILED,
    },
    State.PROPOSED: {
        Event.APPLY: State.APPLYING,
        Event.DISCARD: State.IDLE,
        Event.START: State.CHECKING,
        Event.RESTORE: State.RESTORING,
    },
    State.APPLYING: {
        Event.WRITTEN: State.VERIFYING,
        Event.REFUSE: State.PROPOSED,
        Event.RESTORE: State.RESTORING,
    },
    State.VERIFYING: {Event.CONFIRMED: State.IDLE, Event.RESTORE: State.RESTORING},
    State.RESTORE_FAILED: {Event.RESTORE: State.RESTORING, Event.RESTORED: State.IDLE},
}


def after(state: State, event: Event) -> State:
    if event not in TRANSITIONS[state]:
        raise RuntimeError(f"'{event}' is not allowed in {state}")
    return TRANSITIONS[state][event]


def diagram() -> str:
    """The Mermaid diagram in docs/safety.md, which a test keeps equal to this."""
    edges = [
        f"    {state} --> {target}: {event}"
        for state, exits in TRANSITIONS.items()
        for event, target in exits.items()
    ]
    return "\n".join(["stateDiagram-v2", *edges])
