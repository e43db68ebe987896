"""Gives each sample a time of its own."""

import numpy as np

from agent.lti.arrays import Array
from agent.trends.files.table import Indices
from agent.trends.problems import Notes, Unreadable, counted
from agent.trends.times.clock import usual_step
from agent.trends.times.stream import Stream

_STAMP_RESOLUTIONS_S = (0.001, 0.01, 0.1, 1.0, 60.0)


def without_repeats(stream: Stream, notes: Notes) -> Stream:
    is_repeat = np.diff(stream.time_s) == 0
    if not is_repeat.any():
        return stream
    firsts = np.flatnonzero(np.concatenate([[True], ~is_repeat]))
    if is_repeat.mean() > 0.05 and _differ(stream, is_repeat):
        if "pv" in stream.signals:
            _refuse_mixed_loops(stream, round(len(stream.time_s) / len(firsts)))
        if tick_s := _tick_s(stream.time_s, firsts):
            notes.append(
                f"Time stamps are only to {tick_s:g} s, so the rows that share one were spread "
                "evenly; --dt gives their true spacing."
            )
            return stream.at(_spread(stream.time_s, firsts, tick_s))
        if "pv" in stream.signals and is_repeat.mean() > 0.6:
            raise Unreadable(
                f"line {stream.line_numbers[is_repeat.argmax() + 1]} and most others have the time "
                "of the row before. Give --dt with the seconds between rows, or another --time."
            )
    notes.append(f"Of rows with the same time the last was kept, and {_dropped(is_repeat)}.")
    return stream[np.concatenate([~is_repeat, [True]])]


def _dropped(is_repeat: np.ndarray) -> str:
    return f"{counted(int(is_repeat.sum()), 'row')} left out"


def _differ(stream: Stream, is_repeat: np.ndarray) -> bool:
    """Whether rows that share a time are further samples, and not copies."""
    changes = np.any([np.abs(np.diff(values)) > 0 for values in stream.signals.values()], axis=0)
    between = changes[~is_repeat].mean() if not is_repeat.all() else 0.0
    return bool(changes[is_repeat].mean() > 0.2 * between)


def _refuse_mixed_loops(stream: Stream, per_stamp: int) -> None:
    pv = stream.signals["pv"]
    if not 1 < per_stamp < len(pv) / 3:
        return
    to_next, to_next_stamp = (np.nansum(np.abs(pv[n:] - pv[:-n])) for n in (1, per_stamp))
    if to_next > 3 * to_next_stamp:
        raise Unreadable(
            f"has about {per_stamp} rows for each time, from line {stream.line_numbers[0]} on, and "
            "they seem to be of different tags. Head the column that names them Tag or Loop."
        )


def _tick_s(time_s: Array, firsts: Indices) -> float | None:
    """The stamps' resolution, if the rows come faster than that."""
    tick_s = usual_step(time_s)
    is_resolution = any(abs(tick_s / each - 1) < 0.01 for each in _STAMP_RESOLUTIONS_S)
    counts = np.diff(firsts)[1:]
    # A few bursts among single rows are events, and no faster sampling.
    is_steady = len(counts) > 0 and np.percentile(counts, 95) <= 2 * np.median(counts)
    return round(tick_s, 3) if is_resolution and is_steady else None


def _spread(time_s: Array, firsts: Indices, tick_s: float) -> Array:
    rows = np.arange(len(time_s))
    step_s = (time_s[firsts[-1]] - time_s[firsts[1]]) / (firsts[-1] - firsts[1])
    even_s = time_s[firsts[1]] + (rows - firsts[1]) * step_s
    if np.ptp(even_s - time_s) <= 1.2 * tick_s:
        return np.asarray(even_s, np.float64)
    counts = np.diff(firsts, append=len(time_s))
    # A tick at the start or the end of a stretch is only partly filled.
    is_after_gap = np.diff(time_s[firsts], prepend=-np.inf) > 1.5 * tick_s
    is_edge = is_after_gap | np.append(is_after_gap[1:], True)
    slots = np.where(is_edge, np.maximum(counts, np.median(counts)), counts)
    places = rows - np.repeat(firsts - (slots - counts) * is_after_gap, counts)
    return np.asarray(time_s + tick_s * places / np.repeat(slots, counts), np.float64)
