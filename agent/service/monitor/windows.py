"""Picks the stretch of a loop's history to assess: fast samples, or a long window.

It starts with the newest samples as they were read. It takes the next longer window, at a coarser
step, only while most of the error's variation is too slow for the shorter one to show many cycles.
And it leaves out a long quiet time before a lasting upset, which would hide a new oscillation.
"""

import math
from datetime import UTC, datetime

import numpy as np

from agent.monitoring.recording import LoopFacts, LoopRecording
from agent.presentation.numbers import moment
from agent.store.history import NORMAL, OP, PV, RAW, SP, TIME, History, Rows

COARSE_STEPS_S = (10, 60)
WINDOW_SAMPLES = 8640
"""A day at 10 s."""

# A cycle keeps half its variance in the means of this many blocks if a window has ten of them.
_BLOCKS = 24
# White noise says nothing of a loop's pace, but what is left without it must not be chance.
_MIN_SHARE_OF_SIGNAL = 0.1
_MIN_GAIN_IN_SPAN = 1.5
# An upset lasts if the error swings this much more than usual, in each of the last few blocks.
_UPSET_RATIO, _UPSET_BLOCK_SAMPLES, _MIN_UPSET_BLOCKS = 4.0, 100, 3


def window_of(
    history: History, loop: str, facts: LoopFacts, poll_s: float, since_s: float, end_s: float
) -> LoopRecording:
    """Returns the samples to assess. `since_s` is when Bumpless last changed the settings."""
    start_s = end_s - WINDOW_SAMPLES * poll_s
    rows = history.samples(loop, RAW, max(start_s, since_s), end_s)
    for step_s in (each for each in COARSE_STEPS_S if each > poll_s):
        if start_s <= since_s or not _is_mostly_slow(rows):
            break
        longer_s = end_s - WINDOW_SAMPLES * step_s
        longer = at_step(history, loop, step_s, max(longer_s, since_s), end_s)
        if _span_s(longer) > _MIN_GAIN_IN_SPAN * _span_s(rows):
            rows, start_s = longer, longer_s
    notes = []
    if first := _start_of_a_lasting_upset(rows):
        rows = rows[first:]
        notes.append(f"Only the samples since its error grew count, at {dated(rows[0, TIME])}.")
    elif start_s < since_s:
        notes.append(f"Only the samples since its settings changed count, at {dated(since_s)}.")
    return recording_of(loop, rows, facts, *notes)


def at_step(history: History, loop: str, step_s: int, from_s: float, to_s: float) -> Rows:
    """Returns samples a step apart, with those of the hour that has not been thinned out yet."""
    rows = history.samples(loop, step_s, from_s, to_s)
    if step_s == RAW:
        return rows
    next_s = (rows[-1, TIME] // step_s + 1) * step_s if len(rows) else from_s
    return np.concatenate([rows, thinned(history.samples(loop, RAW, next_s, to_s), step_s)])


def thinned(rows: Rows, step_s: int) -> Rows:
    """Keeps the first sample of each step. A mean would hide noise, quantisation and corners."""
    return rows[np.diff(rows[:, TIME] // step_s, prepend=-math.inf) > 0]


def recording_of(loop: str, rows: Rows, facts: LoopFacts, *notes: str) -> LoopRecording:
    time_s, pv, sp, op = (rows[:, column].copy() for column in (TIME, PV, SP, OP))
    return LoopRecording(loop, time_s, pv, op, sp, rows[:, NORMAL] > 0, facts, notes)


def dated(time_s: float) -> str:
    return moment(datetime.fromtimestamp(time_s, UTC).isoformat())


def _is_mostly_slow(rows: Rows) -> bool:
    error = (rows[:, SP] - rows[:, PV])[rows[:, NORMAL] > 0]
    error = error[np.isfinite(error)]
    if len(error) < 2 * _BLOCKS:
        return False
    error -= error.mean()
    slow = np.var([block.mean() for block in np.array_split(error, _BLOCKS)])
    # The covariance of neighbours is the variance without white noise.
    signal = max(np.mean(error[1:] * error[:-1]), _MIN_SHARE_OF_SIGNAL * error.var())
    return bool(slow > signal / 2)


def _start_of_a_lasting_upset(rows: Rows) -> int:
    """Returns the row from which the loop has been upset in auto until now, or else 0."""
    count = len(rows) // _UPSET_BLOCK_SAMPLES
    if count <= 2 * _MIN_UPSET_BLOCKS:
        return 0
    error = np.where(rows[:, NORMAL] > 0, rows[:, SP] - rows[:, PV], math.nan)
    blocks = error[-count * _UPSET_BLOCK_SAMPLES :].reshape(count, -1)
    # Quartiles, so that neither a spike nor a quick setpoint step upsets a block.
    low, high = np.percentile(blocks, [25, 75], axis=1)
    if not (usual := (high - low)[high > low]).size:
        return 0
    upset = int(np.argmin((high - low > _UPSET_RATIO * np.median(usual))[::-1]))
    return len(rows) - upset * _UPSET_BLOCK_SAMPLES if upset >= _MIN_UPSET_BLOCKS else 0


def _span_s(rows: Rows) -> float:
    return float(rows[-1, TIME] - rows[0, TIME]) if len(rows) else 0.0
