"""Defines the model structures that the search tries, with their bounds and starting points.

All are `(1 + zero s) exp(-delay s) / ((s + pole) (1 + a1 s + a2 s^2))`. A parameter set is a row of
those five numbers, in steps of the record's grid. The plain structure has `a2 = zero = 0`: it is
SOPDT, FOPDT as `a1` vanishes, and integrating with the pole at zero.
"""

import itertools
import math
from enum import Flag, auto

import numpy as np

from agent.identification.record import FitRecord
from agent.lti.arrays import Array
from agent.lti.model import Model, Spectrum

POLE, DELAY, A1, A2, ZERO = range(5)
# In grid steps. The grid cannot show a faster lag, and the trapezoidal rule would oscillate.
_MAX_POLE, _MIN_LAG, _MIN_LAG_WITH_ZERO = 2.0, 0.01, 0.5
_MIN_DAMPING = 0.05
# No loop could have stabilised a pole that is more unstable, for its dead time.
_MAX_POLE_TIMES_DELAY = 0.8
DIFFERENCE_STEP = 1e-4
"""For derivatives, in scales of the parameters."""


class Structure(Flag):
    """Names what a model has beyond the pole, the dead time and one more time constant."""

    PLAIN = 0
    PAIR = auto()
    ZERO = auto()
    UNSTABLE = auto()


def bounds_of(structure: Structure, count: int) -> Array:
    """Returns the lower and upper bounds. A parameter that the structure lacks is held at 0."""
    pole = (-0.5, 0.0) if Structure.UNSTABLE in structure else (0.0, _MAX_POLE)
    pair, zero = (float(each in structure) for each in (Structure.PAIR, Structure.ZERO))
    lag = _MIN_LAG_WITH_ZERO if zero else _MIN_LAG
    return np.array(
        [
            [pole[0], 0.0, lag, 0.0, -zero * count],
            [pole[1], 0.9 * count, 5.0 * count, pair * count**2, zero * count],
        ]
    )


def clipped(parameters: Array, bounds: Array) -> Array:
    """Clips parameters to their bounds, and a pair to the minimum damping."""
    parameters = np.clip(parameters, bounds[:, 0], bounds[:, 1])
    parameters[:, A2] = np.minimum(parameters[:, A2], (parameters[:, A1] / (2 * _MIN_DAMPING)) ** 2)
    return parameters


def parameter_scales(parameters: Array, count: int) -> Array:
    """Returns each parameter's natural scale: a large change that leaves the model recognisable."""
    time = 1.0 + parameters[:, DELAY] + np.minimum(parameters[:, A1], count / 4)
    lag = parameters[:, A1] + 0.2 * time
    pole = np.abs(parameters[:, POLE]) + 1 / count
    return np.stack(
        [pole, time, lag, lag**2 / 2 + parameters[:, A2], time + abs(parameters[:, ZERO])],
        1,
    )


def transfer(parameters: Array, record: FitRecord) -> Spectrum:
    """Returns the transfer functions on the record's spectrum, for a gain of 1.

    A fractional delay shares the input between two steps, which is exact for a zero-order hold.
    """
    pole, delay, a1, a2, zero = (parameters[..., index, np.newaxis] for index in range(5))
    s, whole = record.s, parameters[..., DELAY].astype(int)
    delayed = record.delays[whole] * (1 + (delay % 1) * (record.delays[1] - 1))
    return np.asarray(delayed * (1 + zero * s) / ((s + pole) * (1 + s * (a1 + a2 * s))))


def log_response(parameters: Array, omega: Array) -> Spectrum:
    """Returns log gain and phase, at frequencies in radians per step."""
    pole, delay, a1, a2, zero = (parameters[..., index, np.newaxis] for index in range(5))
    s = 1j * omega
    lags = np.log(s + pole) + np.log(1 + s * (a1 + a2 * s))
    return np.asarray(np.log(1 + zero * s) - delay * s - lags, dtype=np.complex128)


def as_model(parameters: Array, gain: float, step_s: float) -> Model:
    """Converts parameters in grid steps to a model in seconds."""
    pole, delay, a1, a2, zero = parameters.tolist()
    lags = np.trim_zeros(np.array([a2 * step_s**2, a1 * step_s, 1.0]), "f")
    den = np.convolve([step_s, pole], lags)
    num = gain * np.trim_zeros(np.array([zero * step_s, 1.0]), "f")
    unit = abs(pole) or step_s
    return Model(tuple((num / unit).tolist()), tuple((den / unit).tolist()), delay * step_s)


def is_unstabilisable(parameters: Array) -> bool:
    """Tells whether the pole is too unstable for any loop, and so mimics a stable one or a load."""
    lost = parameters[DELAY] + 1 + parameters[A1] + max(-parameters[ZERO], 0.0)
    return bool(-parameters[POLE] * lost > _MAX_POLE_TIMES_DELAY)


def instability_deviance(parameters: Array, count: int) -> Array:
    """Returns what each unstable pole adds to the deviance of so many points in closed loop.

    Feedback makes the output depend on the noise, so the likelihood has a factor of the return
    difference at each frequency. By Bode's sensitivity integral, their product is 1 unless the
    process is unstable. Without it, a long test under a load would take an integrator for unstable.
    """
    return 2 * count * np.maximum(-parameters[:, POLE], 0.0)


def initial_guesses(record: FitRecord) -> Array:
    """Returns a coarse grid of plain models, with dead times up to half of what the test lasted."""
    moved = max(int((record.time_s > record.sample_times_s[record.baseline_samples - 1]).sum()), 4)
    delays = np.geomspace(0.8, moved / 2, max(round(1.6 * math.log(moved)), 3)).tolist()
    return np.array(
        [
            [min(pole / (delay * (1 + lag)), _MAX_POLE), delay, 0.5 + lag * delay, 0.0, 0.0]
            for delay, pole, lag in itertools.product(delays, (0.0, 0.2, 1.0, 5.0), (0.2, 1.5))
        ]
    )


def richer_guesses(plain: Array) -> list[tuple[Structure, Array]]:
    """Returns a starting point for each of the other structures, from the best plain model."""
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
