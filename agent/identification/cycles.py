"""Measures one point of the frequency response from a relay's cycles, and fits a model through it.

The ratio of the first harmonics of PV and output is exact, whatever their waveforms. Hysteresis and
the switching delay put that point short of -180 degrees. A model fitted to all the samples, and
then pinned to the point, bridges the gap to the ultimate point.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from agent.identification.acceptance import MAX_MISFIT_LINEAR
from agent.identification.inputs import InputFit, InputSearch
from agent.identification.valve import best_valve
from agent.lti.arrays import Array
from agent.lti.model import Model

# A hypothesis counts if it cuts the best misfit so far to this share.
_DECISIVE_MISFIT_RATIO = 0.7
_MIN_ASYMMETRY = 1.3
# How far a model may be from the point, in log gain or in radians, and still be pinned to it.
_MAX_PINNING = 0.35


class Cause(Enum):
    """Names the hypothesis that explains what a linear model cannot."""

    ASYMMETRY = auto()
    LOAD = auto()
    VALVE = auto()


@dataclass(frozen=True)
class Harmonic:
    """Holds the frequency response at the period of a cycle, and PV's amplitude there."""

    period_s: float
    response: complex
    pv_amplitude: float

    @property
    def alpha_deg(self) -> float:
        """Returns how far the phase is short of -180 degrees."""
        return math.degrees(cmath.phase(-self.response))


@dataclass(frozen=True)
class CycleFit:
    """Holds the model of a relay test, and the measured point that it is pinned to."""

    model: Model | None
    """As the controller sees the process. None if no model comes near the measured point."""
    misfit: float
    point: Harmonic
    cause: Cause | None
    asymmetry: float


def first_harmonic(time_s: Array, op: Array, pv: Array, cycles: int) -> Harmonic:
    """Returns the ratio of PV's first harmonic to the output's.

    The first and the last sample must be a whole number of cycles apart.
    """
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
    """Fits a model to a relay test, and pins it to the measured frequency response.

    `op` and `pv` are deviations from the initial steady state. `last` picks the steady cycles, and
    counts them. `unseen_s` is dead time that the controller has and the samples do not show.
    """
    steady, count = last
    samples = InputSearch(time_s, op, pv, noise_sd, stable=True)
    best, cause = _best_hypothesis(samples, bias=float(op[steady].mean()))
    time_s, pv = time_s[steady], pv[steady]
    point = first_harmonic(time_s, best.plant_input[steady], pv, count)
    # Comparing PV with the model's own PV cancels what is left of the cycle's build-up.
    modelled = pv - np.interp(time_s, *best.fit.residuals)
    ratio = first_harmonic(time_s, modelled, pv, count).response
    model = best.fit.model.delayed(unseen_s).without_fast_zero(point.period_s)
    pinned = _pinned(model, ratio, point.period_s, unseen_s)
    asymmetry = math.exp(best.parameter) if cause is Cause.ASYMMETRY else 1.0
    return CycleFit(pinned, best.fit.misfit, point, cause, asymmetry)


def _best_hypothesis(samples: InputSearch, bias: float) -> tuple[InputFit, Cause | None]:
    """Returns the best fit, and its cause if it is not the linear one.

    A later cause must fit far better. Asymmetry is first, as it gives the most cautious settings.
    """
    best, cause = InputFit(samples.linear, samples.op), None
    searches: dict[Cause, Callable[[], InputFit]] = {
        Cause.ASYMMETRY: samples.with_asymmetric_gain,
        Cause.LOAD: lambda: _with_a_load(samples, bias),
        Cause.VALVE: lambda: best_valve(samples)[0],
    }
    for each, search in searches.items():
        if best.fit.misfit < MAX_MISFIT_LINEAR:
            break
        found = search()
        is_slight = each is Cause.ASYMMETRY and abs(found.parameter) < math.log(_MIN_ASYMMETRY)
        if found.fit.misfit < _DECISIVE_MISFIT_RATIO * best.fit.misfit and not is_slight:
            best, cause = found, each
    return best, cause


def _with_a_load(samples: InputSearch, bias: float) -> InputFit:
    """Fits a load step. The relay's bias has cancelled an early one, and so gives its size."""
    found = samples.with_a_load()
    if found.fit.misfit < MAX_MISFIT_LINEAR:
        return found
    return min(found, samples.with_a_load(-bias), key=lambda each: each.fit.misfit)


def _pinned(model: Model, ratio: complex, period_s: float, min_delay_s: float) -> Model | None:
    """Corrects the gain and dead time by `ratio`. Returns None if the correction is too large."""
    if not ratio or abs(cmath.log(ratio)) > _MAX_PINNING:
        return None
    delay_s = model.delay_s - cmath.phase(ratio) * period_s / (2 * math.pi)
    return replace(model.scaled(abs(ratio)), delay_s=max(delay_s, min_delay_s))
