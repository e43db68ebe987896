"""Measures the loop's mean response to its setpoint steps, and to its most abrupt loads.

After a setpoint step, a sluggish loop's output creeps with PV close behind it. After a load, its
error takes many times longer to go than it took to come. An aggressive loop swings after either.
"""

import math

import numpy as np

from agent.lti.arrays import Array
from agent.monitoring.indices.controller import ControllerFit
from agent.monitoring.indices.signals import TINY, LoopSignals, log_ratio

_MAX_EVENTS = 16
_MIN_STANDARD_SCORE = 4.0
# The edges of the bins of time after an event, in samples.
_LAGS = np.unique(np.geomspace(1, 1024, 21).round().astype(int))
_LAGS = np.append(0, _LAGS)
_MIDDLES = (_LAGS[1:] + _LAGS[:-1]) / 2
_MULTIPLES = (0.06, 0.12, 0.25, 0.5, 1.0, 2.0, 4.0)


def event_indices(signals: LoopSignals, controller: ControllerFit) -> dict[str, float]:
    """Returns the indices of both responses. They are zeros if there is no such event."""
    op = controller.sign * signals.op
    steps, step_score = _events(_setpoint_changes(signals, op), 2)
    sums = np.append(0.0, np.cumsum(signals.pv))
    widths = [2**octave for octave in range(7) if 2**octave * 16 <= len(op)]
    candidates = [(*_events(_load_changes(sums, w, steps), 3 * w), w) for w in widths]
    loads, load_score, width = max(candidates, key=lambda each: each[1])
    ends = np.sort(np.append(list(steps) + list(loads), len(op))).astype(int)
    found = {
        "step score": math.log1p(step_score),
        "steps": math.log1p(len(steps)),
        "load score": math.log1p(load_score),
        "loads": math.log1p(len(loads)),
        "load width": math.log(width) * bool(loads),
    }
    step_ends = np.sort(np.append(list(steps), len(op))).astype(int)
    pv_curve, op_curve = (_mean_response(each, steps, step_ends, 0, 8) for each in (signals.pv, op))
    for name, value in _after_a_step(pv_curve, op_curve).items():
        found[f"step {name}"] = value * bool(steps)
    # The load began about its width before PV was at its steepest.
    error, op_curve = (
        _mean_response(each, loads, ends, width, 2 * width + 2) for each in (-signals.error, -op)
    )
    for name, value in _after_a_load(error, op_curve, width).items():
        found[f"load {name}"] = value * bool(loads)
    return found


def _setpoint_changes(signals: LoopSignals, op: Array) -> Array:
    """Returns the setpoint's changes, or without one, the output's kicks that PV did not cause."""
    if signals.has_sp:
        changes = np.diff(signals.error + signals.pv, prepend=signals.error[0] + signals.pv[0])
        return np.where(np.abs(changes) > TINY, changes, 0.0)
    moves, rises = np.diff(op, prepend=op[0]), np.diff(signals.pv, prepend=signals.pv[0])
    is_usual = np.abs(moves) <= np.quantile(np.abs(moves), 0.98)
    gain = float(moves[is_usual] @ rises[is_usual] / (rises[is_usual] @ rises[is_usual] + TINY))
    return np.asarray(moves - min(gain, 0.0) * rises)


def _load_changes(sums: Array, width: int, steps: dict[int, float]) -> Array:
    changes = np.pad(
        sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width], (width, width - 1)
    )
    for step in steps:
        # PV's answer to the setpoint is no load.
        changes[max(step - width, 0) : step + len(sums) // 50 + 4 * width] = np.nan
    return changes


def _events(changes: Array, apart: int) -> tuple[dict[int, float], float]:
    """Returns the largest changes by their samples, and the standard score of the first few."""
    sizes = np.abs(changes)
    usual = sizes[np.isfinite(sizes)]
    if not usual.any():
        return {}, 0.0
    spread = max(float(np.median(usual)) / 0.6745, 0.01 * float(usual.max()))
    sizes = np.nan_to_num(sizes)
    found: dict[int, float] = {}
    least = max(_MIN_STANDARD_SCORE * spread, 0.2 * float(sizes.max()))
    while len(found) < _MAX_EVENTS and sizes[at := int(sizes.argmax())] > least:
        found[at] = float(changes[at])
        sizes[max(at - apart, 0) : at + apart + 1] = 0.0
    return found, math.hypot(*list(found.values())[:3]) / spread


def _mean_response(
    values: Array, events: dict[int, float], ends: Array, lead: int, before: int
) -> Array:
    """Returns the mean change in each bin of time, for a unit event, until the next event."""
    if not events:
        return np.zeros(len(_MIDDLES))
    at, sizes = np.array(list(events)), np.array(list(events.values()))[:, np.newaxis]
    starts = np.maximum(at - lead, 1)[:, np.newaxis]
    stops = np.maximum(ends[np.searchsorted(ends, at, "right")][:, np.newaxis] - lead, starts + 1)
    sums = np.append(0.0, np.cumsum(values))
    first = np.maximum(starts - before, 0)
    levels = (sums[starts] - sums[first]) / (starts - first)
    edges = np.minimum(starts + _LAGS, stops)
    counts = np.diff(edges)
    weights = (counts * sizes**2).sum(axis=0)
    totals = ((np.diff(sums[edges]) - counts * levels) * sizes).sum(axis=0)
    # Late bins that few events reach keep the last value that most did.
    reached = np.flatnonzero(weights >= 0.3 * np.diff(_LAGS) * (sizes**2).sum())
    return np.asarray(np.interp(_MIDDLES, _MIDDLES[reached], totals[reached] / weights[reached]))


def _time_to(curve: Array, level: float) -> float:
    """Returns the time at which a curve first rises to a level, or else the last time."""
    highest = np.maximum.accumulate(curve)
    index = int(np.searchsorted(highest, level))
    if index in (0, len(curve)):
        return float(_MIDDLES[min(index, len(curve) - 1)])
    return float(np.interp(level, highest[index - 1 : index + 1], _MIDDLES[index - 1 : index + 1]))


def _shape(name: str, curve: Array, time: float) -> dict[str, float]:
    values = np.clip(np.interp(time * np.array(_MULTIPLES), _MIDDLES, curve), -3.0, 3.0)
    return {
        f"{name} at {multiple}": float(each)
        for multiple, each in zip(_MULTIPLES, values, strict=True)
    }


def _after_a_step(pv: Array, op: Array) -> dict[str, float]:
    pv = pv / (float(np.median(pv[-6:])) or 1.0)
    time = _time_to(pv, 0.63)
    # The output is taken soon after PV has arrived, before loads have moved it.
    settled = float(np.interp(3 * time, _MIDDLES, op))
    op = op / (max(abs(settled), 0.1 * float(np.abs(op[3 * time >= _MIDDLES]).max())) + TINY)
    return (
        {
            "time": math.log(time),
            "start": log_ratio(_time_to(pv, 0.15), time),
            "op time": log_ratio(_time_to(op, 0.63), time),
            "overshoot": min(float(pv[6 * time >= _MIDDLES].max()), 3.0),
        }
        | _shape("pv", pv, time)
        | _shape("op", op, time)
    )


def _after_a_load(error: Array, op: Array, width: int) -> dict[str, float]:
    peak = int(np.argmax(np.where(8 * width + 8 >= _MIDDLES, error, -np.inf)))
    error = error / (abs(float(error[peak])) + TINY)
    fall = np.where(np.arange(len(error)) >= peak, 1 - error, 0.0)
    time, rise = _time_to(fall, 0.6), _time_to(error, 0.7)
    op = op / (float(np.abs(op[4 * time >= _MIDDLES]).max()) + TINY)
    return (
        {
            "time": math.log(time),
            "rise": log_ratio(rise, time),
            "undershoot": min(float(fall[4 * time >= _MIDDLES].max()), 3.0),
        }
        | _shape("error", error, time)
        | _shape("op", op, time)
    )
