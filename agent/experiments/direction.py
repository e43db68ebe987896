"""Checks that a setpoint step moves the output, and then PV, the way that it should."""

import numpy as np

from agent.controller.mismatch import wrong_action
from agent.core.reasons import Reason, Stop
from agent.experiments.headroom import OperatingPoint
from agent.experiments.rig import Rig
from agent.lti.arrays import Array
from agent.site.schema import Loop


def check_direction(
    rig: Rig, rest: OperatingPoint, step: float, kc: float, stepped_s: float
) -> None:
    """For the first step of a test."""
    stretch = rig.trace.since(stepped_s)
    check_action(rig.loop, (stretch.op - rest.op) / (rig.loop.action_sign * kc * step))
    check_response((stretch.pv - rest.pv) / step)


def check_action(loop: Loop, moves: Array) -> None:
    """`moves` are those of the output, over what the P term makes of the step."""
    clear_moves = moves[np.abs(moves) > 0.6]
    if len(clear_moves) and clear_moves[0] < 0:
        raise wrong_action(loop)


def check_response(response: Array) -> None:
    """No inverse response of a loop worth tuning is as deep as the step itself."""
    if response.max() < 0.5 and np.median(response[-3:]) < -1.0:
        raise Stop(
            Reason.WRONG_DIRECTION,
            "PV moved away from the new setpoint, by more than the step.",
            "Try again when the load is quiet. If it recurs, check the PID block's own action.",
        )
