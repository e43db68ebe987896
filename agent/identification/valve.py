"""Looks in a test's samples for a valve that sticks or has play.

Where a linear model cannot explain PV from the output, it tries again from the position that each
faulty valve would have had. Only a fit that is far better counts, and only if a change of load
does not explain the samples as well. Failing that, a small output move that PV plainly ignored,
before it answered a larger one at once, tells of a dead band of either kind.
"""

import functools

import numpy as np

from agent.core.features import ValveFault, ValveFaultKind
from agent.identification.inputs import Explanation, Samples
from agent.lti.arrays import Array

_LEAST_SAMPLES = 40
_LEAST_MISFIT = 0.012
_MOST_MISFIT_LEFT = 0.35
# As shares of the output's whole movement.
_BANDS = np.geomspace(0.03, 0.95, 32)
# Where the valve may rest in its band as the samples start.
_RESTS = np.array([0.0, -0.6, 0.6])


def find_valve_fault(time_s: Array, op: Array, pv: Array, noise_sd: float) -> ValveFault | None:
    """`op` and `pv` are changes from the rest at which the samples start."""
    return fitted_valve_fault(time_s, op, pv, noise_sd) or _ignored_move(time_s, op, pv, noise_sd)


def _ignored_move(time_s: Array, op: Array, pv: Array, noise_sd: float) -> ValveFault | None:
    answered = int(np.argmax(np.abs(pv) > max(6 * noise_sd, 0.1 * np.abs(pv).max())))
    if answered < _LEAST_SAMPLES:
        return None
    ignored = float(np.median(op[answered // 2 : answered]))
    held = np.flatnonzero(np.abs(op[:answered] - ignored) < 0.25 * abs(ignored))
    if len(held) < _LEAST_SAMPLES:
        return None
    held_s, answer_s = np.diff(time_s[[held[0], held[-1], answered]])
    after = (time_s > time_s[held[-1]]) & (time_s <= time_s[held[-1]] + held_s)
    # Had the valve followed, PV would have moved at least in proportion.
    moved_so_far = np.maximum.accumulate(np.maximum(np.abs(op[after]), abs(ignored)))
    due = abs(ignored) * ((np.abs(pv[after]) - 3 * noise_sd) / moved_so_far).max()
    late = pv[held[len(held) // 2 :]]
    moved = abs(late.mean()) + 3 * noise_sd / np.sqrt(len(late)) + 0.5 * noise_sd
    is_larger = np.abs(op[held[-1] : answered]).max() > 1.3 * abs(ignored)
    is_telling = is_larger and answer_s < held_s / 4 and moved < 0.3 * due
    return ValveFault(ValveFaultKind.DEAD_BAND, abs(ignored)) if is_telling else None


def fitted_valve_fault(time_s: Array, op: Array, pv: Array, noise_sd: float) -> ValveFault | None:
    """For a relay, whose first moves are too small for any plant to answer."""
    # Once the loop cycles, a model's valve soon falls out of step, so the start may tell more.
    for end in (len(op), len(op) // 2):
        if end < _LEAST_SAMPLES or np.ptp(op[:end]) == 0 or np.ptp(pv[:end]) == 0:
            return None
        part = Samples(time_s[:end], op[:end], pv[:end], noise_sd)
        if part.linear.misfit < _LEAST_MISFIT:
            return None
        misfit_of_load = part.with_a_load().fit.misfit
        if misfit_of_load < max(_MOST_MISFIT_LEFT * part.linear.misfit, _LEAST_MISFIT):
            return None
        valve, trouble = best_valve(part)
        if valve.fit.misfit < min(_MOST_MISFIT_LEFT * part.linear.misfit, misfit_of_load / 2):
            return ValveFault(trouble, valve.parameter)
    return None


def best_valve(samples: Samples) -> tuple[Explanation, ValveFaultKind]:
    """The explanation's parameter is the band."""
    valves = (
        (_through(samples, each), each)
        for each in (ValveFaultKind.STICTION, ValveFaultKind.BACKLASH)
    )
    return min(valves, key=lambda pair: pair[0].fit.misfit)


def _through(samples: Samples, trouble: ValveFaultKind) -> Explanation:
    positions = functools.partial(valve_positions, trouble, samples.op)
    bands = np.ptp(samples.op) * _BANDS
    # Dynamics that were fitted to a cycling loop can be too wrong to start from.
    coarse = positions(bands[len(bands) // 3 :: 5], np.zeros(1))
    start = min((samples.linear, *map(samples.fit, coarse)), key=lambda fit: fit.misfit)
    return samples.search(start, positions, bands, _RESTS)


def valve_positions(trouble: ValveFaultKind, op: Array, bands: Array, rests: Array) -> Array:
    half = bands / 2
    start = position = rests * (bands if trouble is ValveFaultKind.STICTION else half)
    positions = np.empty((len(op), len(bands)))
    for index, demand in enumerate(op):
        if trouble is ValveFaultKind.STICTION:
            position = np.where(np.abs(demand - position) > bands, demand, position)
        else:
            position = np.minimum(np.maximum(position, demand - half), demand + half)
        positions[index] = position
    return np.asarray((positions - start).T, dtype=np.float64)
