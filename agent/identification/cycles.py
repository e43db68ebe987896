"""Reads a point of the frequency response off a relay's cycles, and finds the ultimate point.

The ratio of the first harmonics of PV and output is exact, whatever their shapes. Hysteresis and
the delay of switching put that point short of -180 degrees. A model fitted to all the samples, and
then pinned to the point, bridges the rest.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from agent.identification.inputs import Explanation, Samples
from agent.identification.valve import best_valve
from agent.lti.arrays import Array
from agent.lti.model import Model

GOOD_MISFIT = 0.012
_MOST_MISFIT_LEFT = 0.7
_LEAST_ASYMMETRY = 1.3
# How far a model may be from the point, in log gain or in radians, and still be pinned to it.
_MOST_PINNING = 0.35


class Cause(Enum):
    """Of what a linear model cannot explain."""

    ASYMMETRY = auto()
    LOAD = auto()
    VALVE = auto()


@dataclass(frozen=True)
class Harmonic:
    period_s: float
    response: complex
    pv_amplitude: float

    @property
    def alpha_deg(self) -> float:
        return math.degrees(cmath.phase(-self.response))


@dataclass(frozen=True)
class CycleFit:
    model: Model | None
    """As the controller sees the plant. None if no model comes near the measured point."""
    misfit: float
    point: Harmonic
    cause: Cause | None
    asymmetry: float


def first_harmonic(time_s: Array, op: Array, pv: Array, cycles: int) -> Harmonic:
    """The first and the last sample are a whole number of cycles apart."""
    span_s = float(time_s[-1] - time_s[0])
    wave = np.exp(-2j * math.pi * cycles * (time_s - time_s[0]) / span_s)

    def amplitude(values: Array) -> complex:
        centred = values - np.trapezoid(values, time_s) / span_s
        return complex(2 * np.trapezoid(centred * wave, time_s) / span_s)

    of_pv = amplitude(pv)
    return Harmonic(span_s / cycles, of_pv / (amplitude(op) or math.inf), abs(of_pv))


def fit_cycles(
    time_s: Array, op: Array, pv: Array, noise_sd: float, last: tuple[slice, int], unseen_s: float
) -> CycleFit:
    """`op` and `pv` are changes from rest. `last` picks the cycles that agreed, and counts them.

    `unseen_s` is delay that the controller has, and that the samples do not show.
    """
    steady, count = last
    samples = Samples(time_s, op, pv, noise_sd, stable=True)
    explained, cause = _explain(samples, bias=float(op[steady].mean()))
    time_s, pv = time_s[steady], pv[steady]
    point = first_harmonic(time_s, explained.plant_input[steady], pv, count)
    # Comparing PV with the model's own PV cancels what is left of the cycle's build-up.
    modelled = pv - np.interp(time_s, *explained.fit.errors)
    ratio = first_harmonic(time_s, modelled, pv, count).response
    model = explained.fit.model.delayed(unseen_s).without_fast_zero(point.period_s)
    pinned = _pinned(model, ratio, point.period_s, unseen_s)
    asymmetry = math.exp(explained.parameter) if cause is Cause.ASYMMETRY else 1.0
    return CycleFit(pinned, explained.fit.misfit, point, cause, asymmetry)


def _explain(samples: Samples, bias: float) -> tuple[Explanation, Cause | None]:
    """A later cause must fit far better. Asymmetry is first, as it gives the calmest settings."""
    best, cause = Explanation(samples.linear, samples.op), None
    searches: dict[Cause, Callable[[], Explanation]] = {
        Cause.ASYMMETRY: samples.with_unequal_sides,
        Cause.LOAD: lambda: _with_a_load(samples, bias),
        Cause.VALVE: lambda: best_valve(samples)[0],
    }
    for each, search in searches.items():
        if best.fit.misfit < GOOD_MISFIT:
            break
        found = search()
        is_slight = each is Cause.ASYMMETRY and abs(found.parameter) < math.log(_LEAST_ASYMMETRY)
        if found.fit.misfit < _MOST_MISFIT_LEFT * best.fit.misfit and not is_slight:
            best, cause = found, each
    return best, cause


def _with_a_load(samples: Samples, bias: float) -> Explanation:
    """The bias has made up for one that came early enough, and so tells its size."""
    found = samples.with_a_load()
    if found.fit.misfit < GOOD_MISFIT:
        return found
    return min(found, samples.with_a_load(-bias), key=lambda each: each.fit.misfit)


def _pinned(model: Model, ratio: complex, period_s: float, least_delay_s: float) -> Model | None:
    if not ratio or abs(cmath.log(ratio)) > _MOST_PINNING:
        return None
    delay_s = model.delay_s - cmath.phase(ratio) * period_s / (2 * math.pi)
    return replace(model.scaled(abs(ratio)), delay_s=max(delay_s, least_delay_s))
