"""Checks that a test's move takes the output, and then PV, the way that it should."""

import numpy as np

from agent.controller.mismatch import wrong_action
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option, SiteKey
from agent.lti.arrays import Array
from agent.site.schema import Loop

RUNAWAY_REMEDY = (
    "If the load changed, try again. For a plant that is unstable without control, use "
    f"{Option('method', 'auto')}."
)


def check_action(loop: Loop, moves: Array) -> None:
    """Raises Stop if the output's first large move is against the controller action.

    `moves` are those of the output, over what the P term makes of the setpoint step.
    """
    large_moves = moves[np.abs(moves) > 0.6]
    if len(large_moves) and large_moves[0] < 0:
        raise wrong_action(loop)


def check_direction(response: Array) -> None:
    """Raises Stop if PV goes the wrong way by more than the step, as no inverse response does."""
    if response.max() < 0.5 and np.median(response[-3:]) < -1.0:
        raise Stop(
            Reason.WRONG_DIRECTION,
            "PV moved away from the new setpoint, by more than the step.",
            "Try again when the load is quiet. If it recurs, check the PID block's own action.",
        )


def wrong_action_in_manual(loop: Loop) -> Stop:
    other = "direct" if loop.action == "reverse" else "reverse"
    return Stop(
        Reason.WRONG_ACTION,
        f'PV responded to the output the wrong way for action = "{loop.action}".',
        f"Unless the load changed just then, set {SiteKey('action', other)} in the site file.",
    )


def frozen(duration_s: float) -> Stop:
    """Returns the stop for a frozen PV without noise, which the supervisor cannot detect."""
    return Stop(
        Reason.FROZEN_DATA,
        f"PV responded to an earlier move, but has not changed in {duration_s:.3g} s of this one.",
        "Check the transmitter, the input card and any gateway, and that the valve moves.",
    )
