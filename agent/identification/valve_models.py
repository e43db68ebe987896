"""Simulates where an imperfect valve goes, from the controller's output at each sample.

`start_offset` is where the valve sits in its band at the first sample, from -1 to 1. The loops are
plain Python: each sample depends on the one before, and numpy would spend longer on its calls.
"""

import numpy as np

from agent.lti.arrays import Array


def with_backlash(op: Array, band: float, start_offset: float) -> Array:
    """Returns a position that trails the output by half the band."""
    half, positions = band / 2, []
    position = start_offset * half
    for demand in op.tolist():
        if demand - position > half:
            position = demand - half
        elif position - demand > half:
            position = demand + half
        positions.append(position)
    return np.array(positions)


def with_stiction(op: Array, band: float, start_offset: float) -> Array:
    """Returns a position that jumps to the output once that is a band away."""
    position, positions = start_offset * band, []
    for demand in op.tolist():
        if not -band <= demand - position <= band:
            position = demand
        positions.append(position)
    return np.array(positions)


def with_rate_limit(op: Array, time_s: Array, rate_per_s: float) -> Array:
    """Returns a position that follows the output no faster than the rate."""
    position, positions = float(op[0]), []
    for demand, reach in zip(op.tolist(), (rate_per_s * np.gradient(time_s)).tolist(), strict=True):
        gap = demand - position
        position += reach if gap > reach else -reach if gap < -reach else gap
        positions.append(position)
    return np.array(positions)


def band_crossings(op: Array, band: float) -> int:
    """Counts the moves of the output that took up a whole band, each against the one before."""
    moves = np.diff(with_backlash(op, band, 0.0))
    directions = np.sign(moves[moves != 0])
    return int(np.count_nonzero(np.diff(directions))) + bool(len(directions))


def with_asymmetry(op: Array, asymmetry: float) -> Array:
    """Scales down the weaker side of `op`. The gain above zero is `asymmetry` times that below."""
    return np.asarray(op * np.minimum(asymmetry ** np.sign(op), 1.0), dtype=np.float64)
