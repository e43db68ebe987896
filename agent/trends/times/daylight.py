"""Removes the jumps of daylight saving from local time stamps.

Without a zone, a jump is removed only if it has the right size and falls on the very hour at which
some zone changes its clocks. A near match is refused.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.problems import Notes, Unreadable
from agent.trends.times.clock import DAY_S, EPOCH, HOUR_S, Clock, usual_step
from agent.trends.times.stream import Stream

_MAX_JUMPS = 40
_QUARTER_S = HOUR_S / 4
_TIMEZONE_REMEDY = (
    f"Give {Option('timezone')}, such as Europe/Berlin, or UTC for a clock that never changes."
)


@dataclass(frozen=True, order=True)
class ClockChange:
    """Marks the wall-clock time from `start_s` to `end_s` as skipped, or as passed twice."""

    start_s: float
    end_s: float
    is_forward: bool

    def __str__(self) -> str:
        at = EPOCH + timedelta(seconds=self.start_s if self.is_forward else self.end_s)
        return f"{'forward' if self.is_forward else 'back'} at {at:%Y-%m-%d %H:%M}"


def find_changes(pv: Stream, clock: Clock, zone: str | None, notes: Notes) -> list[ClockChange]:
    if not clock.is_wall_clock:
        return []
    shifts_s = (0.0, *clock.other_readings_s)
    readings = [_changes(pv.at(pv.time_s + shift_s), zone) for shift_s in shifts_s]
    if zone and len(readings) > 1 and any(readings):
        raise Unreadable(
            f"may span a change of the clocks in {zone}, but its day and month can be swapped. "
            f"Give {Option('date_order', 'dmy')} or {Option('date_order', 'mdy')}."
        )
    changes, shift_s = max(zip(readings, shifts_s, strict=True), key=lambda pair: len(pair[0]))
    for change in changes:
        hint = "" if zone else f"; {Option('timezone', 'UTC')} takes the stamps as they are"
        notes.append(f"The clocks went {change} for daylight saving, which was taken out{hint}.")
    return [ClockChange(c.start_s - shift_s, c.end_s - shift_s, c.is_forward) for c in changes]


def without_changes(stream: Stream, changes: list[ClockChange]) -> Stream:
    """Returns the stream on the clock as it was before the first change."""
    if not changes:
        return stream
    local_s, corrected_s = stream.time_s, stream.time_s.copy()
    for change in changes:
        within = (local_s >= change.start_s) & (local_s < change.end_s)
        after = local_s >= change.end_s
        if within.any():
            after[_first_row_after(stream, np.flatnonzero(within), change) :] = True
        corrected_s[after] += (change.end_s - change.start_s) * (-1 if change.is_forward else 1)
    return stream.at(corrected_s)


def _first_row_after(stream: Stream, within: np.ndarray, change: ClockChange) -> int:
    line = stream.line_numbers[within[0]]
    if change.is_forward:
        raise Unreadable(
            f"line {line} has a time that was skipped when the clocks went {change}. "
            f"Check {Option('timezone')}; it is UTC for a clock that never changes."
        )
    steps_s = np.diff(stream.time_s[within])
    if len(steps_s) and steps_s.min() < -60:
        return int(within[steps_s.argmin() + 1])
    if within[-1] == len(stream.time_s) - 1 and within[0] > 0:
        return len(stream.time_s)
    if within[0] == 0:
        return 0
    raise Unreadable(
        f"line {line} is in the hour that came twice when the clocks went {change}, and nothing "
        "tells which of the two it is. Export in UTC, or leave that hour out."
    )


def _changes(pv: Stream, zone: str | None) -> list[ClockChange]:
    if zone:
        return sorted(_changes_between(pv.time_s.min(), pv.time_s.max(), [ZoneInfo(zone)]))
    if len(pv.time_s) < 2:
        return []
    _refuse_a_folded_hour(pv)
    steps_s, step_s = np.diff(pv.time_s), usual_step(pv.time_s)
    is_gap = (steps_s > HOUR_S) & (steps_s < 2 * HOUR_S) & (steps_s > 3 * step_s)
    is_back = (steps_s < -max(60, 5 * min(step_s, 120))) & (steps_s >= -HOUR_S)
    rows = np.flatnonzero(is_gap | is_back)
    mismatch_s = np.abs(np.abs(steps_s[rows] - step_s) - HOUR_S)
    likeliest = rows[np.argsort(mismatch_s)[:_MAX_JUMPS]]
    return sorted({c for row in likeliest if (c := _change_at(pv, int(row), step_s))})


def _change_at(pv: Stream, row: int, step_s: float) -> ClockChange | None:
    before_s, after_s = pv.time_s[row : row + 2].tolist()
    is_forward = after_s > before_s
    known = _changes_between(min(before_s, after_s), max(before_s, after_s), _all_zones())
    fitting = [
        change
        for change in sorted(known)
        if change.is_forward == is_forward
        and change.end_s - change.start_s == HOUR_S
        and (
            before_s < change.start_s and change.end_s <= after_s
            if is_forward
            else change.start_s <= after_s and before_s < change.end_s
        )
    ]
    if not fitting:
        return None
    true_step_s = after_s - before_s + (-HOUR_S if is_forward else HOUR_S)
    nearby_s = np.abs(np.diff(pv.time_s[max(row - 20, 0) : row + 22]))
    if true_step_s <= 2.5 * max(step_s, float(np.median(nearby_s))):
        return fitting[0]
    raise Unreadable(
        f"time jumps by {(after_s - before_s) / 60:+.0f} minutes on line {pv.line_numbers[row + 1]}"
        f", just when some zones' clocks went {fitting[0]}. {_TIMEZONE_REMEDY}"
    )


def _refuse_a_folded_hour(pv: Stream) -> None:
    """Refuses a file in which sorting by local time has interleaved the repeated hour."""
    hours, counts = np.unique(pv.time_s // HOUR_S, return_counts=True)
    step_s = max(float(np.median(np.abs(np.diff(pv.time_s)))), usual_step(pv.time_s) / 100)
    usual = np.median(counts[1:-1]) if len(counts) > 4 else HOUR_S / max(_edge_step_s(pv), step_s)
    for hour in hours[(counts > 1.7 * usual) & (counts < 2.3 * usual)][:_MAX_JUMPS].tolist():
        rows = np.flatnonzero(pv.time_s // HOUR_S == hour)
        if (np.diff(pv.time_s[rows]) < -60).any():
            continue
        middle_s = (hour + 0.5) * HOUR_S
        for change in _changes_between(middle_s, middle_s, _all_zones()):
            if not change.is_forward:
                raise Unreadable(
                    f"has twice the rows in the hour from line {pv.line_numbers[rows[0]]}, when "
                    f"the clocks went {change}, so two hours are mixed there. Export in UTC, or "
                    "leave that hour out."
                )


def _edge_step_s(pv: Stream) -> float:
    edges: list[Array] = [pv.time_s[:20], pv.time_s[-20:]]
    return max(float(np.ptp(edge)) / max(len(edge) - 1, 1) for edge in edges) or HOUR_S


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(key) for key in available_timezones()]


def _changes_between(first_s: float, last_s: float, zones: Iterable[ZoneInfo]) -> set[ClockChange]:
    days = np.arange(first_s // DAY_S - 1, last_s // DAY_S + 2) * DAY_S
    changes = set()
    for zone in zones:
        offsets_s = np.array([_offset_s(zone, day_s) for day_s in days.tolist()])
        for day in np.flatnonzero(np.diff(offsets_s)):
            changes.add(_change_on(zone, float(days[day]), offsets_s[day + 1] - offsets_s[day]))
    return {change for change in changes if change.end_s > first_s and change.start_s <= last_s}


def _change_on(zone: ZoneInfo, day_s: float, shift_s: float) -> ClockChange:
    """Finds a day's clock change. Within the hour itself, Python gives the earlier offset."""
    quarters_s = (day_s + quarter * _QUARTER_S for quarter in range(97))
    end_s = next(at_s for at_s in quarters_s if _offset_s(zone, at_s) != _offset_s(zone, day_s))
    return ClockChange(end_s - abs(float(shift_s)), end_s, bool(shift_s > 0))


def _offset_s(zone: ZoneInfo, local_s: float) -> float:
    local: datetime = EPOCH + timedelta(seconds=local_s)
    return (zone.utcoffset(local) or timedelta()).total_seconds()
