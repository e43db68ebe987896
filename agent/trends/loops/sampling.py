"""Brings the signals of a loop to common times, and tells a missing value from a held one.

A signal is polled, or logged on change. Where a polled one has no value although the file goes on,
the value is missing. One that is logged on change holds. Which it is shows in the log: a polled
signal keeps its rate and repeats its values, and the other kind does neither. Uneven entries
without a dead band are what a historian's compression leaves, and are joined by straight lines.
"""

from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.trends.problems import Notes
from agent.trends.times.clock import usual_step
from agent.trends.times.merge import is_regular, same_scan_s

_MAX_STEPS_APART = 1.5
"""Neighbouring samples of a polled signal are no further apart."""
_MAX_FILL = 50
"""The most samples that holding may make for each one that was logged."""
_MIN_FILL = 1000
_MIN_AT_THE_DEAD_BAND = 20


@dataclass(frozen=True)
class JoinedSignal:
    """Holds a signal from all its files. Time only rises."""

    time_s: Array
    values: Array
    has_blanks: bool = False
    """True if it has empty cells in rows that it shares with other signals."""
    is_on_change: bool = False
    """True if its format says that it is logged only on change."""


def on_common_times(
    signals: dict[str, JoinedSignal], row_times_s: list[Array], notes: Notes
) -> tuple[Array, dict[str, Array]]:
    """Returns the loop's times, and each signal at them.

    `row_times_s` has, for each of the loop's files, the times at which it logged anything.
    """
    pv = signals["pv"]
    are_alike = all(np.array_equal(each.time_s, pv.time_s) for each in signals.values())
    if are_alike and not pv.is_on_change and (not pv.has_blanks or not _has_a_dead_band(pv)):
        time_s = _with_the_missing(pv.time_s, [pv], row_times_s) if pv.has_blanks else pv.time_s
        if time_s is pv.time_s:
            return time_s, {role: each.values for role, each in signals.items()}
    polled = _polled_roles(signals)
    if "pv" in polled:
        time_s = _with_the_missing(pv.time_s, [signals[role] for role in polled], row_times_s)
    else:
        time_s = _scan_times(signals, row_times_s)
    time_s = _once_all_are_known(time_s, signals, polled)
    is_compressed = "pv" not in polled and _is_compressed(signals)
    if is_compressed:
        notes.append(
            "The measured value seems compressed, so it and the output are interpolated. Raw "
            "values would show the shape of a cycle better."
        )
    elif not {"pv", "op"} <= polled:
        notes.append("A value that is logged only on change holds until the next.")
    smooth = {"pv", "op"} - polled if is_compressed else set()
    return time_s, {
        role: _interpolated(time_s, each)
        if role in smooth
        else _held(time_s, each, is_polled=role in polled - {"mode"})
        for role, each in signals.items()
    }


def _polled_roles(signals: dict[str, JoinedSignal]) -> set[str]:
    regular = {role for role, each in signals.items() if is_regular(each.time_s)}
    repeating = {role for role in regular if _share_repeated(signals[role]) > 1 / 20}
    # An export that writes down a steady setpoint in each scan would not leave out PV.
    steady = [r for r in repeating & {"sp", "mode"} if _share_repeated(signals[r]) > 1 / 2]
    scan_s = min((usual_step(signals[role].time_s) for role in steady), default=0.0)

    def is_polled(role: str, signal: JoinedSignal) -> bool:
        if role in repeating:
            return True
        if role in ("pv", "op") and signal.has_blanks and scan_s:
            return role in regular or abs(usual_step(signal.time_s) - scan_s) <= 0.3 * scan_s
        return regular == signals.keys() and not _has_a_dead_band(signal)

    return {r for r, each in signals.items() if not each.is_on_change and is_polled(r, each)}


def _is_compressed(signals: dict[str, JoinedSignal]) -> bool:
    """Returns True if PV seems to lack the points on a line, and not those that did not change."""
    pv = signals["pv"]
    if pv.is_on_change or any(each.has_blanks for each in signals.values()):
        return False
    return not is_regular(pv.time_s) and not _has_a_dead_band(pv)


def _share_repeated(signal: JoinedSignal) -> float:
    return float(np.mean(signal.values[1:] == signal.values[:-1]))


def _has_a_dead_band(signal: JoinedSignal) -> bool:
    """Returns True if many moves are just over some size, and none is under it.

    A few may be 0, where a logger repeats a value after a long time. A coarse sensor that is
    polled stands still at least half as often as it moves by one step.
    """
    moves = np.abs(np.diff(signal.values))
    sizes = moves[moves > 0]
    count = np.count_nonzero(sizes < 1.99 * sizes.min(initial=np.inf))
    return bool(count >= _MIN_AT_THE_DEAD_BAND and count >= 5 * np.count_nonzero(moves == 0))


def _with_the_missing(pv_s: Array, polled: list[JoinedSignal], row_times_s: list[Array]) -> Array:
    """Adds the times at which PV was due and missing, while other signals were logged."""
    step_s = usual_step(pv_s)
    start_s, end_s = min(e.time_s[0] for e in polled), max(e.time_s[-1] for e in polled)
    rows_s = np.concatenate(row_times_s)
    rows_s = rows_s[(rows_s >= start_s) & (rows_s <= end_s)]
    edges_s = np.concatenate([[-np.inf], pv_s, [np.inf]])
    after = np.searchsorted(edges_s, rows_s)
    apart_s = np.minimum(rows_s - edges_s[after - 1], edges_s[after] - rows_s)
    missing_s = rows_s[apart_s > _MAX_STEPS_APART / 2 * step_s]
    if not len(missing_s) or not step_s:
        return pv_s
    firsts = np.unique(np.round((missing_s - pv_s[0]) / step_s), return_index=True)[1]
    return np.union1d(pv_s, missing_s[firsts])


def _scan_times(signals: dict[str, JoinedSignal], row_times_s: list[Array]) -> Array:
    """Returns times at about the loop's scan rate, for as long as its files go on."""
    start_s = max(signals[role].time_s[0] for role in ("pv", "op"))
    # The shortest steps are those of the scan, but for a few bursts.
    busy = [each.time_s for each in signals.values() if len(each.time_s) >= 10] or row_times_s
    scan_s = min((np.percentile(np.diff(e), 25) for e in busy if len(e) > 1), default=0.0)
    spans = [each for each in row_times_s if each[-1] >= start_s]
    total_s = sum(each[-1] - max(each[0], start_s) for each in spans)
    count = max(_MAX_FILL * sum(len(each.time_s) for each in signals.values()), _MIN_FILL)
    step_s = max(float(scan_s), total_s / count) or 1.0
    has_rows = any(each.has_blanks for each in signals.values())
    parts = [
        each[each >= start_s]
        if is_regular(each)
        and (has_rows or usual_step(each) >= step_s / 2)
        and usual_step(each) >= total_s / count / _MAX_FILL
        else np.arange(max(each[0], start_s), each[-1] + step_s / 2, step_s)
        for each in spans
    ]
    return np.unique(np.concatenate(parts))


def _once_all_are_known(time_s: Array, signals: dict[str, JoinedSignal], polled: set[str]) -> Array:
    """Leaves out the times before a signal could first be logged, at which nothing is wrong."""
    firsts_s = [
        each.time_s[0]
        for role, each in signals.items()
        if role != "mode"
        and (role not in polled or each.time_s[0] - time_s[0] < 0.99 * usual_step(each.time_s))
    ]
    start = np.searchsorted(time_s, max(firsts_s, default=-np.inf) - same_scan_s(time_s))
    return time_s[start:]


def _held(time_s: Array, signal: JoinedSignal, *, is_polled: bool) -> Array:
    """Returns the last value at each time, or NaN where a polled one is overdue."""
    if np.array_equal(time_s, signal.time_s):
        return signal.values
    now_s = time_s + same_scan_s(time_s)
    last = np.searchsorted(signal.time_s, now_s, "right") - 1
    held = np.where(last >= 0, signal.values[last], np.nan)
    if not is_polled:
        return held
    step_s, silence_s = usual_step(signal.time_s), np.diff(signal.time_s, append=np.inf)[last]
    is_due = (silence_s > _MAX_STEPS_APART * step_s) & (now_s - signal.time_s[last] >= step_s)
    return np.where(is_due, np.nan, held)


def _interpolated(time_s: Array, signal: JoinedSignal) -> Array:
    held = _held(time_s, signal, is_polled=False)
    between = np.interp(time_s, signal.time_s, signal.values)
    return np.where(np.isfinite(between + held), between, held)
