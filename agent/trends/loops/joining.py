"""Puts several files on one clock, and joins what they have of each signal."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import numpy as np

from agent.lti.arrays import Array
from agent.trends.loops.grouping import LoopLogs
from agent.trends.loops.logs import LogOrigin, SignalLog
from agent.trends.loops.sampling import JoinedSignal
from agent.trends.times.clock import EPOCH, Clock


def on_one_clock(origins: list[LogOrigin]) -> Clock:
    """Sets each file's shift, and returns what is known of the clock that they then share.

    With dates it is the wall clock of the earliest file that states its zone. Where a file's day
    and month can be swapped, the reading counts that brings the files closest together.
    """
    dated = [each for each in origins if each.clock.is_dated and len(each.row_times_s)]
    if not dated:
        return Clock(np.empty(0))
    readings = range(1 + max(len(each.clock.other_readings_s) for each in dated))
    shifts_s = [[_reading_s(each, reading) for each in dated] for reading in readings]
    spans_s = [
        np.ptp([each.row_times_s[0] + shift_s for each, shift_s in zip(dated, own, strict=True)])
        for own in shifts_s
    ]
    best = int(np.argmin(spans_s))
    for origin, shift_s in zip(dated, shifts_s[best], strict=True):
        origin.shift_s = shift_s
    zoned = [each for each in dated if each.clock.zone]
    zoned.sort(key=lambda each: each.row_times_s[0] + each.shift_s - _utc_offset_s(each))
    offsets_s = [_utc_offset_s(origin) for origin in zoned]
    for origin, offset_s in zip(zoned, offsets_s, strict=True):
        origin.shift_s += offsets_s[0] - offset_s
    is_open = all(each.clock.other_readings_s for each in dated) and np.ptp(spans_s) < 1
    return replace(
        (zoned or dated)[0].clock,
        other_readings_s=dated[0].clock.other_readings_s if is_open else (),
    )


def _reading_s(origin: LogOrigin, reading: int) -> float:
    shifts_s = (0.0, *origin.clock.other_readings_s)
    return shifts_s[min(reading, len(shifts_s) - 1)]


def _utc_offset_s(origin: LogOrigin) -> float:
    assert origin.clock.zone
    start = EPOCH + timedelta(seconds=float(origin.row_times_s[0]) + origin.shift_s)
    return (origin.clock.zone.utcoffset(start) or timedelta()).total_seconds()


def separate_recordings(loop: LoopLogs) -> Iterator[LoopLogs]:
    """Yields the loop, or one for each file if they give it different values at the same times."""
    logs = sorted(filter(_has_times, loop.roles.get("pv", [])), key=lambda log: _times(log)[0])
    if not any(_contradict(*pair) for pair in pairwise(logs)):
        yield loop
        return
    labels = [log.origin.label for log in logs]
    for log in logs:
        origin = log.origin
        roles = {r: [e for e in own if e.origin is origin] for r, own in loop.roles.items()}
        is_own = labels.count(origin.label) == 1 and origin.label != loop.name
        name = f"{loop.name} ({origin.label if is_own else origin.place})"
        note = "Other files have other values under this name, so each is assessed by itself."
        yield replace(loop, name=name, roles=roles, notes=[*loop.notes, note])


def _has_times(log: SignalLog) -> bool:
    return bool(len(log.time_s))


def _times(log: SignalLog) -> Array:
    return log.time_s + log.origin.shift_s if log.origin.shift_s else log.time_s


def _contradict(earlier: SignalLog, later: SignalLog) -> bool:
    if earlier.origin.clock.is_dated != later.origin.clock.is_dated:
        return True
    first_s, second_s = _times(earlier), _times(later)
    overlap_s = min(first_s[-1], second_s[-1]) - second_s[0]
    # Exports of days that follow each other may share a few rows, or the autumn's extra hour.
    if overlap_s <= min(np.ptp(first_s), np.ptp(second_s)) / 2:
        return False
    _, one, other = np.intersect1d(first_s, second_s, assume_unique=True, return_indices=True)
    if not len(one):
        return not later.origin.clock.is_dated
    agree = np.isclose(earlier.values[one], later.values[other], rtol=1e-3, equal_nan=True)
    return bool(agree.mean() < 0.9)


def joined(role: str, logs: list[SignalLog]) -> JoinedSignal | None:
    """Returns a signal from all its files, or None if it has no entry. The later file wins."""
    logs = sorted(filter(_has_times, logs), key=lambda log: _times(log)[0])
    if not logs:
        return None
    kinds = any(e.has_blanks for e in logs), any(role in e.origin.on_change for e in logs)
    if len(logs) == 1:
        return JoinedSignal(_times(logs[0]), logs[0].values, *kinds)
    texts = modes_of(logs)
    values = [
        log.values
        if log.modes is None
        else np.array(list(map(texts.index, log.modes)), float)[log.values.astype(np.intp)]
        for log in logs
    ]
    time_s = np.concatenate(list(map(_times, logs)))
    if (np.diff(time_s) > 0).all():
        return JoinedSignal(time_s, np.concatenate(values), *kinds)
    time_s, last = np.unique(time_s[::-1], return_index=True)
    return JoinedSignal(time_s, np.concatenate(values)[::-1][last], *kinds)


def modes_of(logs: list[SignalLog]) -> list[str]:
    """Returns the texts that the codes of a joined mode stand for."""
    ordered = sorted(filter(_has_times, logs), key=lambda log: _times(log)[0])
    return list(dict.fromkeys(text for log in ordered for text in log.modes or ()))
