"""Diagnoses valve stiction or backlash from a test's samples, with the single-model fitter.

Where a linear model cannot explain PV from the output, the fit is repeated on the position that
each faulty valve would have had. It counts only if it is far better, and if neither a load step nor
an error in the output's steady value explains the samples as well. Failing that, a small output
move that PV ignored, followed by a larger one that it answered at once, shows a dead band of either
kind.
"""

import functools

import numpy as np

from agent.core.features import ValveFault, ValveFaultKind
from agent.identification.acceptance import MAX_MISFIT_LINEAR
from agent.identification.disturbances import valve_positions
from agent.identification.inputs import InputFit, InputSearch
from agent.lti.arrays import Array

_MIN_SAMPLES = 40
# A hypothesis counts if it cuts the linear model's misfit to this share.
_DECISIVE_MISFIT_RATIO = 0.35
# As shares of the output's whole movement.
_BANDS = np.geomspace(0.03, 0.95, 32)
# Where the valve may sit in its band at the first sample, as a share of the distance to the edge.
_START_OFFSETS = np.array([0.0, -0.6, 0.6])


def find_valve_fault(
    time_s: Array, op: Array, pv: Array, noise_sd: float, op_error: float
) -> ValveFault | None:
    """Returns any fault that a fit or an ignored move shows.

    `op` and `pv` are deviations from the initial steady state, and `op_error` is the standard
    error of the output's value there.
    """
    fitted = fitted_valve_fault(time_s, op, pv, noise_sd, op_error)
    return fitted or _ignored_move(time_s, op, pv, noise_sd)


def _ignored_move(time_s: Array, op: Array, pv: Array, noise_sd: float) -> ValveFault | None:
    """Returns a dead band if PV ignored a held move, and then answered a larger one."""
    responded = int(np.argmax(np.abs(pv) > max(6 * noise_sd, 0.1 * np.abs(pv).max())))
    if responded < _MIN_SAMPLES:
        return None
    ignored = float(np.median(op[responded // 2 : responded]))
    held = np.flatnonzero(np.abs(op[:responded] - ignored) < 0.25 * abs(ignored))
    if len(held) < _MIN_SAMPLES:
        return None
    held_s, response_s = np.diff(time_s[[held[0], held[-1], responded]])
    after = (time_s > time_s[held[-1]]) & (time_s <= time_s[held[-1]] + held_s)
    # Had the valve followed, PV would have moved at least in proportion.
    moved_so_far = np.maximum.accumulate(np.maximum(np.abs(op[after]), abs(ignored)))
    expected = abs(ignored) * ((np.abs(pv[after]) - 3 * noise_sd) / moved_so_far).max()
    late = pv[held[len(held) // 2 :]]
    moved = abs(late.mean()) + 3 * noise_sd / np.sqrt(len(late)) + 0.5 * noise_sd
    is_larger = np.abs(op[held[-1] : responded]).max() > 1.3 * abs(ignored)
    is_significant = is_larger and response_s < held_s / 4 and moved < 0.3 * expected
    return ValveFault(ValveFaultKind.DEAD_BAND, abs(ignored)) if is_significant else None


def fitted_valve_fault(
    time_s: Array, op: Array, pv: Array, noise_sd: float, op_error: float
) -> ValveFault | None:
    """Returns any fault that a fit shows.

    A relay test uses this alone, since its first moves are too small for any process to answer.
    """
    # Once the loop cycles, a model's valve soon falls out of step, so the start may tell more.
    for end in (len(op), len(op) // 2):
        if end < _MIN_SAMPLES or np.ptp(op[:end]) == 0 or np.ptp(pv[:end]) == 0:
            return None
        samples = InputSearch(time_s[:end], op[:end], pv[:end], noise_sd)
        if samples.linear.misfit < MAX_MISFIT_LINEAR:
            return None
        rivals = samples.with_a_load(), samples.with_an_offset(op_error)
        rival_misfit = min(rival.fit.misfit for rival in rivals)
        if rival_misfit < max(_DECISIVE_MISFIT_RATIO * samples.linear.misfit, MAX_MISFIT_LINEAR):
            return None
        valve, kind = best_valve(samples)
        if valve.fit.misfit < min(_DECISIVE_MISFIT_RATIO * samples.linear.misfit, rival_misfit / 2):
            return ValveFault(kind, valve.parameter)
    return None


def best_valve(samples: InputSearch) -> tuple[InputFit, ValveFaultKind]:
    """Fits stiction and backlash, and returns the better. The fit's parameter is the band."""
    valves = (
        (_fit_valve(samples, each), each)
        for each in (ValveFaultKind.STICTION, ValveFaultKind.BACKLASH)
    )
    return min(valves, key=lambda pair: pair[0].fit.misfit)


def _fit_valve(samples: InputSearch, kind: ValveFaultKind) -> InputFit:
    positions = functools.partial(valve_positions, kind, samples.op)
    bands = np.ptp(samples.op) * _BANDS
    # Dynamics that were fitted to a cycling loop can be too wrong to start from.
    coarse = positions(bands[len(bands) // 3 :: 5], np.zeros(1))
    start = min((samples.linear, *map(samples.fit, coarse)), key=lambda fit: fit.misfit)
    return samples.search(start, positions, bands, _START_OFFSETS)
