"""Finds where a signal is held: a frozen PV, or an output that the controller does not move.

A coarse sensor, a compressed log and a loop without noise also repeat their values, sometimes for
hundreds of samples. They come to a stop step by step, and often. So a hold counts only if the
signal stops or starts abruptly, or if it is far longer than the signal's other holds.
"""

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.monitoring.even_samples import Mask, mask_of, runs_of

_MIN_SAMPLES = 30
# Samples beside a hold that show how it began or ended, and those that may part two holds.
_BESIDE, _BETWEEN = 10, 3
_OVER_OTHER_HOLDS = 10
_MIN_OTHER_MOVES = 20


def held_samples(values: Array) -> Mask:
    """Marks the holds of a signal that otherwise moves. Its values must be finite."""
    moves = np.abs(np.diff(values))
    runs = runs_of_one_value(moves)
    lengths = runs[:, 1] - runs[:, 0]
    long = runs[lengths >= _MIN_SAMPLES]
    resolution = float(moves[moves > 0].min(initial=np.inf))
    # A signal that often repeats a value for a while needs a longer hold to be remarkable.
    short = lengths[lengths < _MIN_SAMPLES]
    repeats = float(short @ short) / max(len(values) - lengths[lengths >= _MIN_SAMPLES].sum(), 1)
    is_held = np.zeros(len(values), dtype=np.bool_)
    # An operator's moves in manual part one hold into several.
    for start, end in runs_of(mask_of(_widened(long, len(values)), len(values))).tolist():
        before, after = (
            np.diff(values[max(first, 0) : first + _BESIDE + 1])
            for first in (start - _BESIDE, end - 1)
        )
        is_outside = (runs[:, 0] < start) | (runs[:, 0] >= end)
        usual = lengths[is_outside].max(initial=_BESIDE)
        # A step also ends a hold abruptly, but then the signal goes one way.
        is_noisy = np.count_nonzero(after[1:] * after[:-1] < 0) > 1
        is_abrupt = _is_lively(before, resolution) or (is_noisy and _is_lively(after, resolution))
        is_held[start:end] = (is_abrupt and end - start > _MIN_SAMPLES * repeats) or (
            np.count_nonzero(moves) - np.count_nonzero(moves[start:end]) >= _MIN_OTHER_MOVES
            and lengths[~is_outside].max() > _OVER_OTHER_HOLDS * usual
        )
    return is_held & mask_of(long, len(values))


def held_output(op: Array, pv: Array) -> Mask:
    """Marks where the output stands still although PV moves, so that no controller acts."""
    moves = np.abs(np.diff(op))
    sizes, runs = moves[moves > 0], runs_of_one_value(moves)
    # A coarse output moves by its resolution, and an operator by any amount.
    is_coarse = len(sizes) >= _MIN_OTHER_MOVES and np.median(sizes) < 1.5 * sizes.min()
    is_seldom_moved = _MIN_SAMPLES * len(sizes) < np.count_nonzero(np.diff(pv)) and not is_coarse
    if not is_seldom_moved:
        runs = runs[held_samples(op)[runs[:, 0]]]
    pv_moves = np.append(0, np.cumsum(np.diff(pv) != 0))
    return mask_of(runs[pv_moves[runs[:, 1] - 1] > pv_moves[runs[:, 0]]], len(op))


def runs_of_one_value(moves: Array) -> NDArray[np.intp]:
    """Returns the start and end of each run of equal samples, from the moves between them."""
    return np.asarray(runs_of(moves == 0) + np.array([0, 1]))


def _widened(runs: NDArray[np.intp], count: int) -> NDArray[np.intp]:
    """Extends each run to the next one, where that follows at once."""
    starts, ends = runs.T
    following = np.append(starts[1:], count + _BETWEEN + 1)[: len(starts)]
    return np.stack([starts, np.where(following - ends <= _BETWEEN, following, ends)], axis=1)


def _is_lively(changes: Array, resolution: float) -> bool:
    """Tells whether most moves are several times the smallest, and none is a tail of another."""
    moves = np.abs(changes)
    if len(moves) < _BESIDE:
        return False
    halves = np.median(moves.reshape(2, -1), axis=1)
    return bool(np.median(moves) > 1.5 * resolution and halves.min() > 0.1 * halves.max())
