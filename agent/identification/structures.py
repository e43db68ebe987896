"""The dynamics that are tried: `(1 + zero s) exp(-delay s) / ((s + pole) (1 + a1 s + a2 s^2))`.

A shape is a row of those five numbers, in steps of the record's grid. The pole may sit at zero,
and the rest is a lag, two lags or a damped pair.
"""

import itertools
from enum import Flag, auto

import numpy as np

from agent.identification.record import FitRecord
from agent.lti.arrays import Array
from agent.lti.model import Model, Spectrum

POLE, DELAY, A1, A2, ZERO = range(5)
# Faster than these, in steps, the grid cannot show a lag, and the trapezoidal rule would ring.
_FASTEST_POLE, _SHORTEST_LAG, _SHORTEST_LAG_AFTER_ZERO = 2.0, 0.1, 0.5
_LEAST_DAMPING = 0.05
# No loop could have held a pole that is more unstable, over the delay.
_MOST_POLE_TIMES_DELAY = 0.8


class Structure(Flag):
    """What a shape has beyond the pole, the delay and one lag."""

    PLAIN = 0
    PAIR = auto()
    ZERO = auto()
    UNSTABLE = auto()


def bounds_of(structure: Structure, count: int) -> Array:
    """The lowest and the highest shape. A number that the structure lacks is held at 0."""
    pole = (-0.5, 0.0) if Structure.UNSTABLE in structure else (0.0, _FASTEST_POLE)
    pair, zero = (float(each in structure) for each in (Structure.PAIR, Structure.ZERO))
    lag = _SHORTEST_LAG_AFTER_ZERO if zero else _SHORTEST_LAG
    return np.array(
        [
            [pole[0], 0.0, lag, 0.0, -zero * count],
            [pole[1], 0.9 * count, 5.0 * count, pair * count**2, zero * count],
        ]
    )


def within(shapes: Array, bounds: Array) -> Array:
    shapes = np.clip(shapes, bounds[:, 0], bounds[:, 1])
    shapes[:, A2] = np.minimum(shapes[:, A2], (shapes[:, A1] / (2 * _LEAST_DAMPING)) ** 2)
    return shapes


def sizes_of(shapes: Array, count: int) -> Array:
    """For each number, a change that is large, but leaves the shape of a kind."""
    time = 1.0 + shapes[:, DELAY] + np.minimum(shapes[:, A1], count / 4)
    lag = shapes[:, A1] + 0.2 * time
    pole = np.abs(shapes[:, POLE]) + 1 / count
    return np.stack([pole, time, lag, lag**2 / 2 + shapes[:, A2], time + abs(shapes[:, ZERO])], 1)


def transfer(shapes: Array, record: FitRecord) -> Spectrum:
    """A delay between two steps shares the input out to both, which is exact for a held one."""
    pole, delay, a1, a2, zero = (shapes[..., index, np.newaxis] for index in range(5))
    s, whole = record.s, shapes[..., DELAY].astype(int)
    delayed = record.delays[whole] * (1 + (delay % 1) * (record.delays[1] - 1))
    return np.asarray(delayed * (1 + zero * s) / ((s + pole) * (1 + s * (a1 + a2 * s))))


def log_response(shapes: Array, omega: Array) -> Spectrum:
    """Log gain and phase at frequencies in radians a step."""
    pole, delay, a1, a2, zero = (shapes[..., index, np.newaxis] for index in range(5))
    s = 1j * omega
    lags = np.log(s + pole) + np.log(1 + s * (a1 + a2 * s))
    return np.asarray(np.log(1 + zero * s) - delay * s - lags, dtype=np.complex128)


def as_model(shape: Array, gain: float, step_s: float) -> Model:
    pole, delay, a1, a2, zero = shape.tolist()
    lags = np.trim_zeros(np.array([a2 * step_s**2, a1 * step_s, 1.0]), "f")
    den = np.convolve([step_s, pole], lags)
    num = gain * np.trim_zeros(np.array([zero * step_s, 1.0]), "f")
    unit = abs(pole) or step_s
    return Model(tuple((num / unit).tolist()), tuple((den / unit).tolist()), delay * step_s)


def is_beyond_control(shape: Array) -> bool:
    """Such an unstable pole only mimics a stable one, or a load."""
    lost = shape[DELAY] + 1 + shape[A1] + max(-shape[ZERO], 0.0)
    return bool(-shape[POLE] * lost > _MOST_POLE_TIMES_DELAY)


def first_guesses(record: FitRecord) -> Array:
    moved = max(int((record.time_s > record.sample_times_s[record.untouched - 1]).sum()), 4)
    return np.array(
        [
            [min(pole / moved, _FASTEST_POLE), delay * moved, 0.5 + lag * delay * moved, 0.0, 0.0]
            for pole, delay, lag in itertools.product(
                (0.0, 3.0, 12.0, 60.0), (0.008, 0.02, 0.045, 0.09, 0.16, 0.28, 0.5), (0.2, 1.5)
            )
        ]
    )


def richer_guesses(plain: Array) -> list[tuple[Structure, Array]]:
    """A start for each of the other structures, from the best plain shape."""
    pole, delay, lag = plain[:3].tolist()
    time = delay + min(lag, 2 * delay + 1)
    pair = [pole, 0.6 * delay, lag + 0.4 * delay, 0.2 * (lag + 0.4 * delay) * time]
    slow = 3 * time + lag
    return [
        (Structure.PAIR, np.array([*pair, 0.0])),
        # A zero in the right half-plane looks like delay.
        (Structure.ZERO, np.array([pole, 0.5 * delay, lag + 0.1 * time, 0.0, -0.3 * time])),
        (Structure.PAIR | Structure.ZERO, np.array([pole, 0.2 * delay, *pair[2:], -0.3 * time])),
        # A lead hides a slow lag, which the other searches have no reason to look for.
        (Structure.ZERO, np.array([0.5 * pole, delay, slow, 0.0, 0.6 * slow])),
        (
            Structure.PAIR | Structure.ZERO,
            np.array([0.5 * pole, delay, slow + lag, slow * lag, 0.6 * slow]),
        ),
        (Structure.UNSTABLE, np.array([-0.05 / (time + 1), delay, lag, 0.0, 0.0])),
    ]
