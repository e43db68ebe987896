"""What the open-loop step rules read off a plant's step response (Norberg, 1999, 3.6)."""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.lti.load_response import LoadResponse
from agent.lti.margins import response_period_s
from agent.lti.model import Model

_POINTS = 2048
# In periods at -150 degrees: the steepest point comes within the first, and a plant that takes
# longer than the second to settle is an integrator to any short test.
_RISE, _ENDLESS = 4.0, 30.0


@dataclass(frozen=True)
class ReactionCurve:
    """The tangent at the steepest point leaves the rest value after `l_s`."""

    a: float
    """As Ziegler and Nichols have it: how far that tangent rises in `l_s`, per output unit."""
    l_s: float
    kp: float | None = None
    t_s: float | None = None
    """From `l_s` to 63 % of the final value. None, as is `kp`, for a plant that integrates."""
    tau: float | None = None


def reaction_curve(plant: Model) -> ReactionCurve:
    period_s = response_period_s(plant)
    time_s, response = step_response(plant, _RISE * period_s, _POINTS)
    slopes = np.gradient(response, time_s)
    steepest = int(np.argmax(slopes[: -_POINTS // 10]))
    l_s = max(float(time_s[steepest] - response[steepest] / slopes[steepest]), plant.delay_s)
    a = float(slopes[steepest]) * l_s
    if plant.den[-1] <= 0 or plant.den[-2] > _ENDLESS * period_s * plant.den[-1]:
        return ReactionCurve(a, l_s)
    kp = plant.num[-1] / plant.den[-1]
    time_s, response = step_response(plant, 3 * (plant.den[-2] / plant.den[-1] + period_s), _POINTS)
    t63_s = float(time_s[np.argmax(response > kp * (1 - 1 / math.e))])
    t_s = max(t63_s - l_s, 0.02 * l_s)
    return ReactionCurve(a, l_s, kp, t_s, l_s / (l_s + t_s))


def step_response(plant: Model, duration_s: float, points: int = 256) -> tuple[Array, Array]:
    open_loop = LoadResponse(plant, duration_s, points)
    response = open_loop.errors(0 * open_loop.s)
    # A response that never dies down wraps round as an offset.
    return np.arange(points) * duration_s / points, response - response[0]
