"""Puts a recording on an even time step, so that a share of samples is a share of time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.monitoring.recording import LoopRecording
from agent.trends.times.clock import usual_step

Mask = NDArray[np.bool_]
_GAP_STEPS = 10
# A historian that stores by exception has long steps too, but many of them.
_GAP_OVER_LONG_STEPS = 5
_MAX_SAMPLES_PER_ROW = 10


@dataclass(frozen=True)
class EvenSamples:
    """Holds a recording at one sample time, with its gaps cut out."""

    time_s: Array
    step_s: float
    pv: Array
    op: Array
    sp: Array | None
    in_normal_mode: Mask | None
    follows_a_gap: Mask


def evenly_sampled(recording: LoopRecording) -> EvenSamples:
    """Holds each value until the next row. The recording must have two rows or more."""
    time_s = recording.time_s
    steps_s = np.diff(time_s)
    step_s = usual_step(time_s)
    long_step_s = float(np.quantile(steps_s, 0.95, method="lower"))
    is_a_gap = steps_s > max(_GAP_STEPS * step_s, _GAP_OVER_LONG_STEPS * long_step_s)
    step_s = max(step_s, float(steps_s[~is_a_gap].mean()) / _MAX_SAMPLES_PER_ROW)
    step_s *= _rows_per_update(recording)
    firsts = np.append(0, np.flatnonzero(is_a_gap) + 1)
    lasts = np.append(firsts[1:] - 1, len(time_s) - 1)
    counts = np.floor((time_s[lasts] - time_s[firsts]) / step_s + 0.5).astype(int) + 1
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    even_s = np.repeat(time_s[firsts], counts) + within * step_s
    rows = np.searchsorted(time_s, even_s + usual_step(time_s) / 2) - 1
    return EvenSamples(
        even_s,
        step_s,
        recording.pv[rows].astype(np.float64),
        recording.op[rows].astype(np.float64),
        None if recording.sp is None else recording.sp[rows].astype(np.float64),
        None if recording.in_normal_mode is None else recording.in_normal_mode[rows],
        within == 0,
    )


def _rows_per_update(recording: LoopRecording) -> int:
    """Returns how many rows repeat each value, in a log that is faster than its source."""
    holds = []
    for values in (recording.pv, recording.op):
        changes = np.flatnonzero(np.abs(np.diff(values)) > 0)
        if len(changes) < 30:
            return 1
        shortest, usual = np.quantile(np.diff(changes), (0.1, 0.5), method="lower")
        # A coarse signal also repeats its values, but for no fixed time.
        holds.append(int(usual) if usual <= shortest + 1 and shortest > 1 else 1)
    return min(holds)


def runs_of(mask: Mask) -> NDArray[np.intp]:
    """Returns a row for each run of true values, with its start and its end."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def mask_of(runs: NDArray[np.intp], count: int) -> Mask:
    """Marks the samples of the runs."""
    edges = np.zeros(count + 1, dtype=np.intp)
    np.add.at(edges, runs[:, 0], 1)
    np.add.at(edges, runs[:, 1], -1)
    return np.asarray(np.cumsum(edges[:-1]) > 0)


def long_runs(mask: Mask, min_samples: float) -> Mask:
    """Keeps only the runs of at least so many samples."""
    runs = runs_of(mask)
    return mask_of(runs[runs[:, 1] - runs[:, 0] >= min_samples], len(mask))
