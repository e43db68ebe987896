"""Puts samples in the order of their times, and gives each a time of its own."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.files.table import Indices, Mask
from agent.trends.problems import Notes, Unreadable, counted
from agent.trends.times.clock import DAY_S, HOUR_S, Clock, usual_step

ABSENT = math.inf
"""Marks a row that does not have this signal. NaN is a value that was logged, and is bad."""


_SLIP_STEPS = 5


_STAMP_RESOLUTIONS_S = (0.001, 0.01, 0.1, 1.0, 60.0)


@dataclass(frozen=True)
class Stream:
    """Holds signals that share their times, with each sample's line number."""

    time_s: Array
    line_numbers: Indices
    signals: dict[str, Array]

    def __getitem__(self, rows: Indices | Mask | slice) -> "Stream":
        signals = {role: values[rows] for role, values in self.signals.items()}
        return Stream(self.time_s[rows], self.line_numbers[rows], signals)

    def at(self, time_s: Array) -> "Stream":
        return replace(self, time_s=time_s)

    def only(self, role: str) -> "Stream":
        values = self.signals[role]
        return replace(self, signals={role: values}).where(values != ABSENT)

    def where(self, is_kept: Mask) -> "Stream":
        """Returns the marked samples, without a copy if they are all."""
        return self if is_kept.all() else self[is_kept]


def oldest_first(stream: Stream, clock: Clock, notes: Notes) -> Stream:
    if clock.period_s:
        stream = stream.at(np.unwrap(stream.time_s, period=clock.period_s))
    steps_s = np.diff(stream.time_s)
    if (steps_s < 0).sum() <= 2 * (steps_s > 0).sum():
        return stream
    notes.append("The newest row came first, so the order was reversed.")
    return stream[::-1]


def on_the_same_day(stream: Stream, pv: Stream, clock: Clock) -> Stream:
    """Shifts a signal that begins just after midnight to go with a PV that began just before."""
    if not clock.period_s:
        return stream
    periods = round((pv.time_s[0] - stream.time_s[0]) / clock.period_s)
    return stream.at(stream.time_s + periods * clock.period_s)


def sorted_by_time(stream: Stream, clock: Clock, notes: Notes) -> Stream:
    """Sorts in late rows and overlapping exports. Refuses two runs over the same times."""
    is_back = np.diff(stream.time_s) < 0
    if not is_back.any():
        return stream
    _refuse_a_clock_that_wraps(stream)
    order = np.argsort(stream.time_s, kind="stable")
    ordered = stream[order]
    runs = np.concatenate([[0], np.cumsum(is_back)])[order]
    is_new = np.diff(ordered.time_s) > 0
    for values in ordered.signals.values():
        is_new |= (values[1:] != values[:-1]) & ~np.isnan(values[1:])
    switches = np.count_nonzero(np.diff(runs[np.concatenate([[True], is_new])]))
    if switches > _SLIP_STEPS * is_back.sum() or _starts_again(stream, clock, int(is_back.sum())):
        row = int(np.diff(stream.time_s).argmin())
        raise Unreadable(
            f"time goes back by {stream.time_s[row] - stream.time_s[row + 1]:g} s on line "
            f"{stream.line_numbers[row + 1]}, as if a clock was set or another run or loop begins. "
            f"Split the file there, or give {Option('dt')} if the rows are evenly spaced."
        )
    notes.append(f"The rows were sorted by time, which went back {counted(is_back.sum(), 'time')}.")
    return ordered


def _refuse_a_clock_that_wraps(stream: Stream) -> None:
    """Refuses stamps in which 01:00 follows 12:59, or midnight comes without a new date."""
    steps_s, step_s = np.diff(stream.time_s), usual_step(stream.time_s)
    if (steps_s < 0).mean() > 0.1:
        return
    for period_s, lack in ((DAY_S / 2, "AM and PM"), (DAY_S, "the new date")):
        wraps = (steps_s < -period_s / 2) & (np.abs(steps_s + period_s) <= 3 * step_s)
        if wraps.any():
            raise Unreadable(
                f"time goes back by {period_s / HOUR_S:g} hours on line "
                f"{stream.line_numbers[wraps.argmax() + 1]}, as if the stamps lack {lack}. Export "
                f"times like 2024-03-05 14:30:00, or give {Option('dt')} "
                "if the rows are evenly spaced."
            )


def _starts_again(stream: Stream, clock: Clock, steps_back: int) -> bool:
    """Returns True if undated times go back to before the first row, as a restarted clock does."""
    if clock.is_dated or steps_back > len(stream.time_s) / 10:
        return False
    return bool(stream.time_s.min() < stream.time_s[0] - _SLIP_STEPS * usual_step(stream.time_s))


def spread_out(stream: Stream, notes: Notes) -> Stream:
    """Spreads out the rows that share a stamp, if that is because the stamps are coarse."""
    is_repeat = np.diff(stream.time_s) == 0
    if is_repeat.sum() <= 0.05 * len(is_repeat) or not _differ(stream, is_repeat):
        return stream
    if _are_steps(stream, is_repeat):
        return stream
    firsts = np.flatnonzero(np.concatenate([[True], ~is_repeat]))
    if "pv" in stream.signals:
        _refuse_mixed_loops(stream, round(len(stream.time_s) / len(firsts)))
    if tick_s := _tick_s(stream.time_s, firsts):
        notes.append(
            f"Time stamps are only to {tick_s:g} s, so the rows that share one were spread "
            f"evenly; {Option('dt')} gives their true spacing."
        )
        return stream.at(_spread(stream.time_s, firsts, tick_s))
    if "pv" in stream.signals and is_repeat.mean() > 0.6:
        raise Unreadable(
            f"line {stream.line_numbers[is_repeat.argmax() + 1]} and most others have the time "
            f"of the row before. Give {Option('dt')} with the seconds between rows, "
            f"or another {Option('time')}."
        )
    return stream


def without_repeats(streams: list[Stream], notes: Notes) -> list[Stream]:
    """Keeps the last of each stream's rows that share a time: after a step, it is the new value."""
    are_kept = [np.append(np.diff(stream.time_s) != 0, True) for stream in streams]
    pairs = list(zip(streams, are_kept, strict=True))
    if count := len(np.unique(np.concatenate([s.line_numbers[~kept] for s, kept in pairs]))):
        notes.append(
            f"Of rows with the same time the last was kept, and {counted(count, 'row')} left out."
        )
    return [stream.where(kept) for stream, kept in pairs]


def _are_steps(stream: Stream, is_repeat: Mask) -> bool:
    """Returns True if rows that share a time are pairs of the values before and after a step.

    The first of such a pair repeats the setpoint and the output of the row above it.
    """
    moves = {role: np.abs(np.diff(values)) > 0 for role, values in stream.signals.items()}
    pv_moves = moves.pop("pv", None)
    is_entry = np.append(is_repeat[1:], False)
    if not moves or (is_entry & is_repeat).any():
        return False
    held_move = np.any(list(moves.values()), axis=0)
    if held_move[is_entry].any():
        return False
    return pv_moves is None or not (pv_moves & is_repeat & ~held_move).any()


def _differ(stream: Stream, is_repeat: np.ndarray) -> bool:
    """Returns True if rows that share a time are further samples, and not copies."""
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
    """Returns the stamps' resolution, if the rows come faster than that."""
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
