"""Resamples signals that were logged at different times onto one time axis.

The setpoint and the output hold until they are next logged. PV is interpolated, unless the format
logs it only when it changes.
"""

from dataclasses import replace

import numpy as np

from agent.lti.arrays import Array
from agent.trends.problems import Notes, Unreadable, counted
from agent.trends.times.clock import usual_step
from agent.trends.times.stream import ABSENT, Stream

ROLE_WORDS = {
    "sp": "setpoint",
    "pv": "measured value",
    "op": "output",
    "mode": "mode",
    "disturbance": "disturbance",
}

_SAME_SCAN = 0.2
"""As a share of PV's sample time. Tags that are read in one scan are stamped a little apart."""
_GAP_STEPS = 5
_MAX_FILL = 20
"""The most samples that holding PV may make for each one that was logged."""


def split(stream: Stream, notes: Notes) -> list[Stream]:
    """Splits a stream by signal, unless each row has a PV or is meant to have every signal."""
    absent = {role: np.mean(values == ABSENT) for role, values in stream.signals.items()}
    if not any(absent.values()):
        return [stream]
    if "pv" not in absent or (absent["pv"] > 0 and max(absent.values()) > 0.2):
        return [stream.only(role) for role in stream.signals]
    pv = stream.signals["pv"]
    rows = np.arange(len(pv), dtype=np.float64)
    logged = {role: stream.at(rows).only(role) for role in stream.signals if role != "pv"}
    sparse = {role: each for role, each in logged.items() if len(each.time_s) < len(rows)}
    held = _all_held(logged, rows, 0.99, frozenset())
    for role, each in sparse.items():
        if np.isfinite(held[role]).sum() > np.isfinite(each.signals[role]).sum():
            notes.append(f"Where its cell is empty, the {ROLE_WORDS[role]} holds its last value.")
    return [replace(stream, signals={"pv": np.where(pv == ABSENT, np.nan, pv), **held})]


def merged(streams: list[Stream], on_change: frozenset[str], notes: Notes) -> Stream:
    """Returns all signals at PV's times. The roles `on_change` hold through any silence."""
    [main] = [stream for stream in streams if "pv" in stream.signals]
    others = {role: s for s in streams if s is not main for role in s.signals}
    if "pv" in on_change:
        main = _filled_in(main, list(others.values()), notes)
    if all(np.array_equal(other.time_s, main.time_s) for other in others.values()):
        return replace(main, signals=main.signals | {r: s.signals[r] for r, s in others.items()})
    for role, other in others.items():
        if other.time_s[0] > main.time_s[-1]:
            raise Unreadable(
                f"has no {ROLE_WORDS[role]} until line {other.line_numbers[0]}, after the last "
                "measured value. Export all tags for the same time."
            )
    if "pv" not in on_change:
        notes.append(
            "The tags have their own times: setpoint and output hold between theirs, and the "
            "measured value is interpolated."
        )
    slack_s = same_scan_s(main.time_s)
    if late := sum(int((o.time_s > main.time_s[-1] + slack_s).sum()) for o in others.values()):
        notes.append(f"Left out {counted(late, 'value')} from after the last measured value.")
    time_s = _with_changes(main.time_s, others, slack_s)
    time_s = _once_all_are_known(time_s, others, slack_s, notes)
    before = np.searchsorted(main.time_s, time_s, side="right") - 1
    signals = {role: values[before] for role, values in main.signals.items()}
    signals["pv"] = np.interp(time_s, main.time_s, main.signals["pv"])
    signals |= _all_held(others, time_s + slack_s, 1.5, on_change)
    return Stream(time_s, main.line_numbers[before], signals)


def same_scan_s(time_s: Array) -> float:
    """Returns how far apart the stamps of one scan may be, at these sample times."""
    return _SAME_SCAN * usual_step(time_s)


def output_before(op: Stream, time_s: Array) -> float | None:
    """Returns the output before a step at the first of these times, if the file shows one.

    That takes two values at that time, or a change after a long silence. A value one sample
    earlier does not show that the output had stood there.
    """
    slack_s = same_scan_s(time_s[:1000])
    last = int(np.searchsorted(op.time_s, time_s[0] + slack_s, side="right")) - 1
    if last < 1 or op.time_s[last] < time_s[0] - slack_s:
        return None
    earlier = int(np.searchsorted(op.time_s, op.time_s[last]))
    if earlier == last:
        earlier -= 1
        if op.time_s[last] - op.time_s[earlier] < _GAP_STEPS * usual_step(time_s[:1000]):
            return None
    before, after = op.signals["op"][[earlier, last]].tolist()
    return float(before) if np.isfinite(before) and before != after else None


def load_at(load: Stream, time_s: Array, is_on_change: bool) -> Array:
    """Returns a measured load at other times: held if logged on change, or else interpolated."""
    [(role, values)] = load.signals.items()
    if np.array_equal(load.time_s, time_s):
        return values
    slack_s = same_scan_s(time_s)
    on_change = frozenset({role} if is_on_change else ())
    held = _all_held({role: load}, time_s + slack_s, _GAP_STEPS, on_change)[role]
    if is_on_change or (not is_regular(load.time_s) and len(values) <= len(time_s) / _MAX_FILL + 1):
        return held
    return np.where(np.isnan(held), np.nan, np.interp(time_s, load.time_s, values))


def _filled_in(pv: Stream, others: list[Stream], notes: Notes) -> Stream:
    """Repeats a PV that was logged on change, at about the rate at which the loop was scanned."""
    every = [pv, *others]
    end_s = max(each.time_s[-1] for each in every)
    if end_s <= pv.time_s[0]:
        return pv
    # The shortest steps are those of the scan, but for a few bursts.
    busy = [each for each in every if len(each.time_s) >= 10] or every
    scan_s = min(
        (np.percentile(np.diff(e.time_s), 25) for e in busy if len(e.time_s) > 1), default=0
    )
    count = sum(len(each.time_s) for each in every)
    step_s = max(float(scan_s), (end_s - pv.time_s[0]) / (_MAX_FILL * count))
    gaps_s = np.diff(pv.time_s, append=end_s)
    repeats = np.maximum(np.round(gaps_s / step_s), 1).astype(np.intp)
    places = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    rows = np.repeat(np.arange(len(repeats)), repeats)
    time_s = pv.time_s[rows] + places * (gaps_s / repeats)[rows]
    if gaps_s[-1] > 0:
        rows, time_s = np.append(rows, rows[-1]), np.append(time_s, end_s)
    notes.append(f"Each value holds until it changes, and was sampled about every {step_s:.3g} s.")
    return pv[rows].at(time_s)


def _once_all_are_known(
    time_s: Array, others: dict[str, Stream], slack_s: float, notes: Notes
) -> Array:
    role = max(others, key=lambda role: others[role].time_s[0])
    is_known = time_s + slack_s >= others[role].time_s[0]
    if not is_known.all():
        notes.append(
            f"Left out the first {others[role].time_s[0] - time_s[0]:g} s, before the "
            f"{ROLE_WORDS[role]} was first logged."
        )
    return np.extract(is_known, time_s)


def _with_changes(pv_s: Array, others: dict[str, Stream], slack_s: float) -> Array:
    """Adds the times of steps between PV samples, since the dead time is measured from them."""
    time_s = pv_s
    max_gap_s = _GAP_STEPS * usual_step(pv_s) if is_regular(pv_s) else np.inf
    for role, other in others.items():
        changes_s = other.time_s[np.diff(other.signals[role], prepend=np.nan) != 0]
        changes_s = changes_s[(changes_s > pv_s[0]) & (changes_s < pv_s[-1])]
        after = np.searchsorted(time_s, changes_s)
        left_s, right_s = changes_s - time_s[after - 1], time_s[after] - changes_s
        is_apart = (left_s > slack_s) & (right_s > slack_s) & (left_s + right_s <= max_gap_s)
        time_s = np.union1d(time_s, changes_s[is_apart])
    return time_s


def _all_held(
    logged: dict[str, Stream], time_s: Array, max_steps: float, on_change: frozenset[str]
) -> dict[str, Array]:
    """Holds each signal's last value, but gives NaN where a polled tag has fallen silent."""
    regular = {
        role: role not in on_change and is_regular(each.time_s) for role, each in logged.items()
    }
    held = {}
    for role, each in logged.items():
        values = each.signals[role]
        has_repeats = np.count_nonzero(np.diff(values) == 0) > len(values) / 20
        is_polled = regular[role] and (has_repeats or all(regular.values()))
        last = np.searchsorted(each.time_s, time_s, side="right") - 1
        max_gap_s = max_steps * usual_step(each.time_s) if is_polled else np.inf
        is_known = (last >= 0) & (time_s - each.time_s[last] <= max_gap_s)
        held[role] = np.where(is_known, values[last], np.nan)
    return held


def is_regular(time_s: Array) -> bool:
    """Returns True if most samples come at one rate."""
    step_s = usual_step(time_s)
    is_on_time = np.abs(np.diff(time_s) - step_s) <= 0.3 * step_s
    return len(time_s) >= 10 and bool(is_on_time.mean() > 0.8)
