"""Estimates process gain and residence time by the method of moments (Norberg, 1999).

A record starts and ends in steady state. `before` and `after` pick the samples of those two states.
"""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array


@dataclass(frozen=True)
class Moments:
    """Holds the process gain and the average residence time T + L."""

    kp: float
    tar_s: float


def closed_loop_moments(
    time_s: Array, op: Array, pv: Array, before: slice, after: slice
) -> Moments:
    """Returns `Kp = yf/uf` and `Tar = A2/yf - A3/uf`, under any controller."""
    (uf, a3), (yf, a2) = (_change_and_area(time_s, each, before, after) for each in (op, pv))
    return Moments(yf / uf, a2 / yf - a3 / uf)


def integrating_moments(
    time_s: Array, op: Array, pv: Array, steady_states: tuple[slice, slice, slice]
) -> Moments:
    """Returns the moments on the integral of the output, so that `Kp Tar = (A2 A4 - yf A5)/A4^2`.

    Any error in the steady-state output would swamp A5. A step out and back, with three steady
    states, gives that value: it is the one for which both steps have the same gain.
    """
    op_integral = np.append(0.0, np.cumsum(np.diff(time_s) * ((op[1:] + op[:-1]) / 2 - op[0])))
    means = np.array(
        [[each[state].mean() for each in (pv, time_s, op_integral)] for state in steady_states]
    )
    changes = means[1:] - means[0]
    _, steady_op = np.linalg.solve(changes[:, :2], changes[:, 2])
    net_integral = op_integral - steady_op * time_s
    out, back = (
        closed_loop_moments(time_s, net_integral, pv, *steady_states[i : i + 2]) for i in (0, 1)
    )
    return Moments((out.kp + back.kp) / 2, (out.tar_s + back.tar_s) / 2)


def open_loop_lag_s(time_s: Array, response: Array, tar_s: float) -> float:
    """Returns the time constant `T = e A1/yf` of an open-loop step response scaled to end at 1."""
    inside_s = np.append(time_s[time_s < tar_s], tar_s)
    return math.e * float(np.trapezoid(np.interp(inside_s, time_s, response), inside_s))


def _change_and_area(
    time_s: Array, values: Array, before: slice, after: slice
) -> tuple[float, float]:
    final = float(values[after].mean())
    moving = slice(before.stop - 1, after.start + 1)
    area = float(np.trapezoid(final - values[moving], time_s[moving]))
    return final - float(values[before].mean()), area
