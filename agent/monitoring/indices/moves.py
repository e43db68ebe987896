"""Describes how PV and the output move together, at each octave of time scale.

These are smooth forms of the classical tests, which each hold at one sample time only. A flow
whose valve sticks jumps towards its setpoint after the output has crept (Yamashita's test), where
a load makes it jump away. A level turns a sharp corner when the output is at its furthest (He's).
After a load, a sluggish loop's PV and output creep the same way (Hägglund's idle index).
"""

import math

import numpy as np

from agent.lti.arrays import Array
from agent.monitoring.indices.signals import TINY, LoopSignals, cosine, log_ratio

_OCTAVES = 7
# Octaves below the period, to set beside those counted from the sample time.
_BELOW_THE_PERIOD = (2, 3, 4, 5)
_BLOCKS, _MIN_BLOCKS = 7, 12


def move_indices(signals: LoopSignals, sign: float, period_samples: float) -> dict[str, float]:
    """Returns the indices of each octave. One that the window is too short for has zeros."""
    sums = np.pad(
        np.cumsum([signals.pv, sign * signals.op, signals.error], axis=1), ((0, 0), (1, 0))
    )
    octaves = [_at_scale(sums, 1)]
    while _MIN_BLOCKS * 2 ** len(octaves) <= len(signals.pv):
        octaves.append(_at_scale(sums, 2 ** len(octaves)))
    found: dict[str, float] = {}
    for octave in range(_OCTAVES):
        each = octaves[octave] if octave < len(octaves) else dict.fromkeys(octaves[0], 0.0)
        found |= {f"{name} over {2**octave}": value for name, value in each.items()}
    for below in _BELOW_THE_PERIOD:
        octave = min(max(round(math.log2(period_samples)) - below, 0), len(octaves) - 1)
        found |= {f"{name} over period / {2**below}": x for name, x in octaves[octave].items()}
    return found


def _at_scale(sums: Array, width: int) -> dict[str, float]:
    """Compares the means of blocks in a row, each of `width` samples."""
    stride = max(width // 4, 1)
    marks, lag = sums[:, ::stride], width // stride
    pv, op, error = (marks[:, lag:] - marks[:, :-lag]) / width
    blocks = [slice(n * lag, len(pv) - (_BLOCKS - 1 - n) * lag) for n in range(_BLOCKS)]
    long_ago, *_, earlier, before, after, later = blocks
    rise, move = pv[after] - pv[before], op[after] - op[before]
    bend = pv[later] - pv[after] - pv[before] + pv[earlier]
    op_bend = op[later] - op[after] - op[before] + op[earlier]
    error_change = error[after] - error[before]
    # Cubes bring out the few largest moves.
    jumps, corners, kicks = rise * rise * rise, bend * bend * bend, move * move * move
    op_level, creep = op[before] + op[after], op[before] - op[long_ago]
    return {
        "error power": log_ratio(float(error_change @ error_change), len(rise)),
        "op power": log_ratio(float(move @ move), len(rise)),
        "pv over error": log_ratio(float(rise @ rise), float(error_change @ error_change)),
        "pv kurtosis": _kurtosis(rise),
        "op kurtosis": _kurtosis(move),
        "pv corner kurtosis": _kurtosis(bend),
        "op corner kurtosis": _kurtosis(op_bend),
        "moves agree": cosine(rise, move),
        "idle index": float(np.sign(rise) @ np.sign(move)) / len(rise),
        "sizes agree": cosine(np.abs(rise), np.abs(move)),
        "pv follows op": cosine(rise, op[before] - op[earlier]),
        "jump after creep": cosine(jumps, op[before] - op[earlier]),
        "jump from error": cosine(jumps, error[earlier]),
        "jump to error": cosine(jumps, error[later]),
        "jump after kick": cosine(kicks, pv[later] - pv[before]),
        "corner at op": cosine(corners, op_level) - cosine(bend, op_level),
        "corner at error": cosine(corners, error[before] + error[after]),
        "op corner at jump": cosine(jumps, op_bend) - cosine(rise, op_bend),
        "pv still while op creeps": _stillness(rise, op[later] - op[earlier]),
        "jump after long creep": cosine(jumps, creep) - cosine(rise, creep),
        "corner after creep": cosine(corners, creep) - cosine(bend, creep),
    } | _surprises(np.array([pv[each] for each in blocks]), np.array([op[each] for each in blocks]))


def _surprises(pv: Array, op: Array) -> dict[str, float]:
    """Relates what a linear prediction of the last block misses to how far the output had crept.

    A load comes whatever the output has done. A slip comes after it has crept, and goes its way.
    """
    past = np.vstack([pv[1:-1] - pv[0], op[1:-1] - op[0], np.ones(pv.shape[1])])
    normal, change = past @ past.T, pv[-1] - pv[-2]
    ridge = np.diag(1e-6 * np.diag(normal) + TINY**2)
    missed = change - np.linalg.solve(normal + ridge, past @ change) @ past
    largest, size = missed * missed * missed, np.abs(missed) - np.abs(missed).mean()
    found = {
        "missed": log_ratio(float(missed @ missed), float(change @ change)),
        "missed kurtosis": _kurtosis(missed),
    }
    for name, creep in (("short", op[-2] - op[-4]), ("long", op[-2] - op[0])):
        found[f"slip after {name} creep"] = cosine(largest, creep)
        found[f"slip after far {name} creep"] = cosine(missed, creep * np.abs(creep))
        found[f"surprise with {name} creep"] = cosine(size, np.abs(creep) - np.abs(creep).mean())
    return found


def _kurtosis(values: Array) -> float:
    squares = values * values
    return log_ratio(float(squares @ squares) * len(values), 3 * float(squares.sum()) ** 2)


def _stillness(rise: Array, creep: Array) -> float:
    """Returns PV's rise for the output's creep, in a typical stretch against in all of them."""
    return cosine(np.sign(rise) * np.sqrt(np.abs(rise) + TINY), creep) - cosine(rise, creep)
