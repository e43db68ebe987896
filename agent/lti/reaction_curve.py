"""Reads the reaction curve's parameters off a model's step response (Norberg, 1999, 3.6)."""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.margins import response_period_s
from agent.lti.model import Model
from agent.lti.time_response import step_response

_POINTS = 2048
# In periods at -150 degrees: the steepest point comes within the first, and a plant that takes
# longer than the second to settle is an integrator to any short test.
_RISE_PERIODS, _INTEGRATING_PERIODS = 4.0, 30.0


@dataclass(frozen=True)
class ReactionCurve:
    """Describes a step response by its steepest tangent, which leaves steady state at `l_s`."""

    a: float
    """Ziegler and Nichols's a: how far that tangent rises in `l_s`, per output unit."""
    l_s: float
    kp: float | None = None
    t_s: float | None = None
    """From `l_s` to 63 % of the final value. None, as is `kp`, for a plant that integrates."""
    tau: float | None = None
    """The normalised dead time L / (L + T)."""


def reaction_curve(plant: Model) -> ReactionCurve:
    """Returns a model's reaction curve. An unstable or very slow plant counts as integrating."""
    period_s = response_period_s(plant)
    time_s, response = step_response(plant, _RISE_PERIODS * period_s, _POINTS)
    slopes = np.gradient(response, time_s)
    steepest = int(np.argmax(slopes[: -_POINTS // 10]))
    l_s = max(float(time_s[steepest] - response[steepest] / slopes[steepest]), plant.delay_s)
    a = float(slopes[steepest]) * l_s
    if plant.den[-1] <= 0 or plant.den[-2] > _INTEGRATING_PERIODS * period_s * plant.den[-1]:
        return ReactionCurve(a, l_s)
    kp = plant.num[-1] / plant.den[-1]
    time_s, response = step_response(plant, 3 * (plant.den[-2] / plant.den[-1] + period_s), _POINTS)
    t63_s = float(time_s[np.argmax(response > kp * (1 - 1 / math.e))])
    t_s = max(t63_s - l_s, 0.02 * l_s)
    return ReactionCurve(a, l_s, kp, t_s, l_s / (l_s + t_s))
