"""Defines the states of a loop, and every transition between them, as one table.

Nothing is written in Idle, Checking, Proposed or Retuning. The only ways out of the states that
write (Testing, Applying, Verifying) lead through Restoring, except for an apply that is refused
before its first write or has passed its monitoring period. RestoreFailed is latched: nothing but
another restore leaves it, and the service shows it until that one has succeeded.

Start, abort, apply, discard, rollback and retune are also the operator's commands: one is allowed
in just the states that have it as an event. Abort and rollback only ask a running job to stop, and
the job then takes the same edge as refuse or restore.
"""

from enum import StrEnum


class State(StrEnum):
    """Names a loop's state, as OPC UA shows it."""

    IDLE = "Idle"
    CHECKING = "Checking"
    TESTING = "Testing"
    RESTORING = "Restoring"
    PROPOSED = "Proposed"
    APPLYING = "Applying"
    VERIFYING = "Verifying"
    RESTORE_FAILED = "RestoreFailed"
    RETUNING = "Retuning"


class Event(StrEnum):
    """Names what moves a loop to another state."""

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
    ABORT = "abort"
    ROLLBACK = "rollback"
    RETUNE = "retune"


TRANSITIONS: dict[State, dict[Event, State]] = {
    State.IDLE: {
        Event.START: State.CHECKING,
        Event.PROPOSE: State.PROPOSED,
        Event.RESTORE: State.RESTORING,
        Event.ROLLBACK: State.RESTORING,
        Event.RETUNE: State.RETUNING,
    },
    State.CHECKING: {Event.PASS: State.TESTING, Event.REFUSE: State.IDLE, Event.ABORT: State.IDLE},
    State.TESTING: {Event.RESTORE: State.RESTORING, Event.ABORT: State.RESTORING},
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
        Event.ROLLBACK: State.RESTORING,
        Event.RETUNE: State.RETUNING,
    },
    State.RETUNING: {
        Event.PROPOSE: State.PROPOSED,
        Event.REFUSE: State.IDLE,
        Event.ABORT: State.IDLE,
    },
    State.APPLYING: {
        Event.WRITTEN: State.VERIFYING,
        Event.REFUSE: State.PROPOSED,
        Event.RESTORE: State.RESTORING,
        Event.ABORT: State.RESTORING,
        Event.ROLLBACK: State.RESTORING,
    },
    State.VERIFYING: {
        Event.CONFIRMED: State.IDLE,
        Event.RESTORE: State.RESTORING,
        Event.ABORT: State.RESTORING,
        Event.ROLLBACK: State.RESTORING,
    },
    State.RESTORE_FAILED: {Event.RESTORE: State.RESTORING, Event.RESTORED: State.IDLE},
}

BETWEEN_JOBS = (State.IDLE, State.PROPOSED, State.RESTORE_FAILED)
# A job may pass through these in an instant. A test or an apply is never passed over.
_MAY_BE_PASSED_OVER = (State.IDLE, State.PROPOSED, State.RESTORING)


def after(state: State, event: Event) -> State:
    """Returns the state that the event leads to. Raises RuntimeError if the table has none."""
    if event not in TRANSITIONS[state]:
        raise RuntimeError(f"'{event}' is not allowed in {state}")
    return TRANSITIONS[state][event]


def states_allowing(event: Event) -> tuple[State, ...]:
    return tuple(state for state, exits in TRANSITIONS.items() if event in exits)


def route(state: State, target: State) -> tuple[Event, ...]:
    """Returns the fewest events from one state to another. Raises RuntimeError if there are none.

    It is for the service, which does not show every state of its runner. If a test is refused while
    an older proposal stands, for one, Checking gives way to Proposed with no Idle in between.
    """
    routes: dict[State, tuple[Event, ...]] = {state: ()}
    queue = [state]
    for at in queue:
        for event, reached in TRANSITIONS[at].items():
            if reached not in routes:
                routes[reached] = (*routes[at], event)
                queue += [reached] * (reached in _MAY_BE_PASSED_OVER)
    if target not in routes:
        raise RuntimeError(f"{target} cannot follow {state}")
    return routes[target]


def diagram() -> str:
    """Returns the table as the Mermaid diagram of docs/reference/safety.md."""
    edges = [
        f"    {state} --> {target}: {', '.join(e for e in exits if exits[e] is target)}"
        for state, exits in TRANSITIONS.items()
        for target in dict.fromkeys(exits.values())
    ]
    return "\n".join(["stateDiagram-v2", *edges])
