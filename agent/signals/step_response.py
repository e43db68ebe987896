"""Measures a step response as a whole: its rise, overshoot, settling time and IAE.

Unless a function says otherwise, time counts from the step, and `response` is the change of PV
over the step, so it heads from 0 for 1. `peaks` measures the first swing.
"""

import math
from dataclasses import replace

import numpy as np

from agent.core.check_step import PredictedStep
from agent.core.features import Verification
from agent.lti.arrays import Array
from agent.signals.significance import is_significant
from agent.signals.smoothing import thin

SETTLING_BAND_OF_STEP = 0.1
_MAX_POINTS = 100
_WINDOW_GROWTH, _MIN_WINDOW_SAMPLES = 1.15, 3
# A signal has risen once it gains less than the first factor in the second times as long.
_MAX_FURTHER_RISE, _HORIZON_FACTOR = 1.3, 3.0


def measure_step(time_s: Array, response: Array, step: float, noise_sd: float) -> Verification:
    """Returns the overshoot, settling time and IAE. `noise_sd` is on the scale of `response`."""
    if noise_sd:
        time_s, response, group = thin(time_s, response, _MAX_POINTS)
        noise_sd /= math.sqrt(group)
    error = np.abs(1 - response)
    band = max(SETTLING_BAND_OF_STEP, SETTLING_BAND_OF_STEP / 2 + 3 * noise_sd)
    outside = np.flatnonzero(error > band)
    settled_from = int(outside[-1]) + 1 if len(outside) else 0
    # The highest of many noisy points is about two standard deviations too high.
    overshoot = max(float(response.max()) - 1 - 2 * noise_sd, 0.0)
    return Verification(
        step,
        overshoot,
        float(time_s[settled_from]) if settled_from < len(time_s) else None,
        float(np.trapezoid(error, time_s) + time_s[0]),
    )


def with_prediction(measured: Verification, predicted: PredictedStep, end_s: float) -> Verification:
    """Adds the figures of the predicted response, with the overshoot and IAE up to `end_s`."""
    time_s = np.array([*(each for each in predicted.time_s if each < end_s), end_s])
    response = np.interp(time_s, predicted.time_s, predicted.pv)
    expected = measure_step(time_s, response, measured.step, 0.0)
    whole = measure_step(np.array(predicted.time_s), np.array(predicted.pv), measured.step, 0.0)
    return replace(
        measured,
        predicted_overshoot=expected.overshoot,
        predicted_settling_s=whole.settling_s,
        predicted_iae_s=expected.iae_s,
    )


def rise_time_s(time_s: Array, values: Array, first: int) -> float:
    """Returns roughly how long raw samples take to rise after a move, with `first` the next one.

    It needs no step size, direction or final value, so it gives a first guess at the time scale.
    """
    available = len(values) - first
    windows = max(int(np.log(available / _MIN_WINDOW_SAMPLES) / np.log(_WINDOW_GROWTH)), 0) + 1
    shortest = min(_MIN_WINDOW_SAMPLES, available)
    counts = np.unique(np.geomspace(shortest, available, windows).astype(int))
    moved, is_real = np.zeros(len(counts)), np.zeros(len(counts), dtype=np.bool_)
    for index, count in enumerate(counts.tolist()):
        before = values[max(first - max(count // 2, 20), 0) : first]
        moved[index] = abs(values[first + 3 * count // 4 : first + count].mean() - before.mean())
        # What moved the signal before may be slow, so averaging earns no credit.
        is_real[index] = is_significant(moved[index], before.std())
    highest = np.maximum.accumulate(moved)
    ahead = highest[np.minimum(np.searchsorted(counts, _HORIZON_FACTOR * counts), len(counts) - 1)]
    # Where nothing is significant, most of the largest movement has to do.
    has_responded = (
        is_real & (moved > 0.1 * highest[-1]) if is_real.any() else moved > 0.7 * highest[-1]
    )
    has_risen = np.maximum.accumulate(has_responded) & (ahead <= _MAX_FURTHER_RISE * highest)
    count = counts[np.argmax(has_risen)] if has_risen.any() else available
    return float(time_s[first + count - 1] - time_s[first - 1])


def is_past_inflection(response: Array, noise_sd: float) -> bool:
    """Tells whether a response that is under way has stopped gathering speed."""
    if len(response) < 16:
        return False
    *_, third, last = np.array_split(response, 4)
    return bool(third.mean() - 0.6 * last.mean() > 1.5 * noise_sd / math.sqrt(len(last)))


def has_long_risen(time_s: Array, response: Array) -> bool:
    """Tells whether a response rose so long ago that any peak would have come.

    The area above a response gives its mean residence time.
    """
    final = float(response[len(response) * 3 // 4 :].mean())
    if final <= 0 or len(response) < 20:
        return False
    residence_s = float(np.trapezoid(final - response, time_s)) / final + float(time_s[0])
    return bool(time_s[-1] > 6 * residence_s > 0)
