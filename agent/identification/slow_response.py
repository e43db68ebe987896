"""Tells whether a test has shown the slow response that a goal depends on.

Tight control needs the process only near its period at -150 degrees, which a short test shows. An
overshoot or a lambda also depends on how PV settles, and a load that wanders hides just that.
"""

import math

import numpy as np

from agent.core.goals import Goal
from agent.identification.identified_model import IdentifiedModel

# Of the frequency at -150 degrees: about where integral action shapes a setpoint response.
_SETTLING_FREQUENCY = 0.1
# Of the frequency response there, over the uncertainty set.
_MAX_ERROR = 0.12
# In radians of that frequency.
_HOLD = 2.0


def slow_hold_s(identified: IdentifiedModel, goal: Goal, slow_moves: int) -> float:
    """Returns how long the next move must be held for the goal, or 0 if enough is known.

    The uncertainty set has only the models that are hardest to control. Under a disturbance they
    can all be wrong about the slow response, until slow moves there and back have tried it.
    """
    if goal.lambda_s:
        omega = 1 / (goal.lambda_s + identified.model.delay_s)
    elif goal.max_overshoot is not None:
        omega = _SETTLING_FREQUENCY * 2 * math.pi / identified.period_s
    else:
        return 0.0
    best, *edges = (each.at(np.array([omega]))[0] for each in (identified.model, *identified.edges))
    is_known = all(abs(each / best - 1) < _MAX_ERROR for each in edges)
    is_tried = identified.fit.disturbance.is_white or slow_moves >= 2
    return 0.0 if is_known and is_tried else _HOLD / omega
