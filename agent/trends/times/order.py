"""Puts samples in the order of their times."""

import numpy as np

from agent.trends.problems import Notes, Unreadable, counted
from agent.trends.times.clock import Clock, usual_step
from agent.trends.times.stream import Stream
from agent.trends.times.units import DAY_S, HOUR_S

_SLIP_STEPS = 5


def oldest_first(stream: Stream, clock: Clock, notes: Notes) -> Stream:
    if clock.period_s:
        stream = stream.at(np.unwrap(stream.time_s, period=clock.period_s))
    steps_s = np.diff(stream.time_s)
    if (steps_s < 0).sum() <= 2 * (steps_s > 0).sum():
        return stream
    notes.append("The newest row came first, so the order was reversed.")
    return stream[::-1]


def on_the_same_day(stream: Stream, pv: Stream, clock: Clock) -> Stream:
    """A signal that begins just after midnight goes with the one that began just before."""
    if not clock.period_s:
        return stream
    periods = round((pv.time_s[0] - stream.time_s[0]) / clock.period_s)
    return stream.at(stream.time_s + periods * clock.period_s)


def sorted_by_time(stream: Stream, clock: Clock, notes: Notes) -> Stream:
    """Late rows and overlapping exports are sorted in. Two runs over the same times are not."""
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
            "Split the file there, or give --dt if the rows are evenly spaced."
        )
    notes.append(f"The rows were sorted by time, which went back {counted(is_back.sum(), 'time')}.")
    return ordered


def _refuse_a_clock_that_wraps(stream: Stream) -> None:
    """12:59 is followed by 01:00, or midnight comes without a new date."""
    steps_s, step_s = np.diff(stream.time_s), usual_step(stream.time_s)
    if (steps_s < 0).mean() > 0.1:
        return
    for period_s, lack in ((DAY_S / 2, "AM and PM"), (DAY_S, "the new date")):
        wraps = (steps_s < -period_s / 2) & (np.abs(steps_s + period_s) <= 3 * step_s)
        if wraps.any():
            raise Unreadable(
                f"time goes back by {period_s / HOUR_S:g} hours on line "
                f"{stream.line_numbers[wraps.argmax() + 1]}, as if the stamps lack {lack}. Export "
                "times like 2024-03-05 14:30:00, or give --dt if the rows are evenly spaced."
            )


def _starts_again(stream: Stream, clock: Clock, steps_back: int) -> bool:
    """Without dates, what comes later in the file cannot have come before its first row."""
    if clock.is_dated or steps_back > len(stream.time_s) / 10:
        return False
    return bool(stream.time_s.min() < stream.time_s[0] - _SLIP_STEPS * usual_step(stream.time_s))
