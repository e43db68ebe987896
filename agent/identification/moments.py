"""The method of moments (Norberg, 1999): a plant's gain and times from areas around a step.

A record starts and ends at rest. `before` and `after` pick the samples of those two rests.
"""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array


@dataclass(frozen=True)
class Moments:
    kp: float
    tar_s: float


def closed_loop_moments(
    time_s: Array, op: Array, pv: Array, before: slice, after: slice
) -> Moments:
    """`Kp = yf/uf` and `Tar = A2/yf - A3/uf`, under any controller."""
    (uf, a3), (yf, a2) = (_change_and_area(time_s, each, before, after) for each in (op, pv))
    return Moments(yf / uf, a2 / yf - a3 / uf)


def integrating_moments(
    time_s: Array, op: Array, pv: Array, rests: tuple[slice, slice, slice]
) -> Moments:
    """The same on the integral of the output, so that `Kp Tar = (A2 A4 - yf A5)/A4^2`.

    The least error in the output's rest value would swamp A5. A step out and back, with three
    rests, tells that value: it is the one that gives both steps the same gain.
    """
    summed = np.append(0.0, np.cumsum(np.diff(time_s) * ((op[1:] + op[:-1]) / 2 - op[0])))
    means = np.array([[each[rest].mean() for each in (pv, time_s, summed)] for rest in rests])
    changes = means[1:] - means[0]
    _, rest_op = np.linalg.solve(changes[:, :2], changes[:, 2])
    up = summed - rest_op * time_s
    out, back = (closed_loop_moments(time_s, up, pv, *rests[i : i + 2]) for i in (0, 1))
    return Moments((out.kp + back.kp) / 2, (out.tar_s + back.tar_s) / 2)


def open_loop_lag_s(time_s: Array, response: Array, tar_s: float) -> float:
    """`T = e A1/yf`. Time counts from an open-loop step, and `response` heads from 0 for 1."""
    inside_s = np.append(time_s[time_s < tar_s], tar_s)
    return math.e * float(np.trapezoid(np.interp(inside_s, time_s, response), inside_s))


def _change_and_area(
    time_s: Array, values: Array, before: slice, after: slice
) -> tuple[float, float]:
    final = float(values[after].mean())
    moving = slice(before.stop - 1, after.start + 1)
    area = float(np.trapezoid(final - values[moving], time_s[moving]))
    return final - float(values[before].mean()), area
