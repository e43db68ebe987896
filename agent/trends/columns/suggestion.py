"""Suggests roles for columns that neither names nor values settle. The user has the last word.

A role is suggested only if one column alone passes its test. Under control, PV stays on a stepwise
setpoint and a PI law gives the output. In manual, PV is a lagged response to a stepwise output.
"""

from itertools import product

import numpy as np

from agent.lti.arrays import Array
from agent.trends.columns.behaviour import (
    MIN_ROWS,
    acts_on,
    follower,
    follows,
    is_derived,
    is_stepwise,
    lags_of,
    unexplained,
)
from agent.trends.columns.channels import Channel, Chosen
from agent.trends.columns.names import mentions
from agent.trends.columns.vocabulary import Word

Signals = dict[Channel, Array]

_DRIVES = (Word.ACTUATOR, Word.U, Word.INPUT)
_DRIVE_NAMES = frozenset({"q", "power"})
_MAX_UNEXPLAINED = 0.1
"""Of the output's moves, by a PI law."""
_MAX_RESIDUAL = 0.25
"""Of a step response's squared residual, against that of a parabola, which any drift suits."""
_MAX_UNFITTED = 0.1
"""Of PV's variance, by a step response."""
_RIVAL_MISFIT = 4.0
"""A second signal that comes this near to a step response leaves the choice open."""
_FITTED_ROWS = 500


def suggested(signals: Signals, known: Chosen) -> Chosen:
    """Returns the open roles that these signals, which share their times, bear out."""
    if len(next(iter(signals.values()))) < 2 * MIN_ROWS:
        return {}

    def suits(role: str, channel: Channel) -> bool:
        return known[role] is channel if role in known else channel not in known.values()

    steps = [channel for channel, values in signals.items() if is_stepwise(values)]
    moving = {c: values for c, values in signals.items() if c not in steps}
    # A constant is as likely the bias that the output stays near.
    setpoints = [c for c in steps if suits("sp", c) and ("sp" in known or np.ptp(signals[c]) > 0)]
    ways = [way for sp in setpoints if (way := _closed_loop(sp, signals[sp], moving))]
    if not ways and "sp" not in known:
        ways = [
            {"pv": pv, "op": op}
            for op in steps
            for pv in _responders(op, signals[op], moving)
            if _is_named_a_drive(op) or not _is_controlled(signals[op], pv, moving)
        ]
    ways = [way for way in ways if all(suits(*pair) for pair in way.items())]
    if len(ways) != 1:
        return {}
    return {role: channel for role, channel in ways[0].items() if role not in known}


def _closed_loop(sp: Channel, target: Array, moving: Signals) -> Chosen:
    if (at := follower(target, list(moving.values()))) is None:
        return {}
    pv = list(moving)[at]
    error = target - moving[pv]
    if 0 < np.ptp(target) < 5 * np.median(_offsets(target, moving[pv])):
        return {}  # It passes near the setpoint, and does not settle there.
    others = {
        c: v for c, v in moving.items() if c is not pv and not _is_a_term(v, error, moving[pv])
    }
    outputs = [c for c, values in others.items() if acts_on(error, values)]
    if len(outputs) == 1 and _obeys_a_law(others[outputs[0]], error, moving[pv]):
        return {"sp": sp, "pv": pv, "op": outputs[0]}
    # Without an output that acts on their difference, two signals may agree by chance.
    return {}


def _obeys_a_law(values: Array, error: Array, pv: Array) -> bool:
    """Returns True if a PI controller would give these values, in the same scan or the next."""
    causes = [error[1:], error[:-1], pv[1:], np.cumsum(error)[1:]]
    return any(unexplained(values[1:], causes, lag) < _MAX_UNEXPLAINED for lag in lags_of(values))


def _is_a_term(values: Array, error: Array, pv: Array) -> bool:
    """Returns True for a signal that is derived from PV, or may be a P or an I term alone."""
    lag, total = max(lags_of(values)), np.cumsum(error)
    rest = values - error * (values @ error) / (error @ error)
    is_scaled = np.abs(rest).max() < np.ptp(values) / 20 or unexplained(values, [pv], 1) < 0.01
    by_integral = min(unexplained(values[1:], [each], lag) for each in (total[1:], total[:-1]))
    is_integral = by_integral <= max(2 * unexplained(values, [total, error, pv], lag), 1e-3)
    return bool(is_scaled) or is_integral or is_derived(values, error, pv)


def _is_controlled(steps: Array, pv: Channel, moving: Signals) -> bool:
    """Returns True if the steps may be a setpoint's: a signal rests on them, or acts on them."""
    error = steps - moving[pv]
    return any(
        _rests_on(steps, values) or (channel is not pv and acts_on(error, values))
        for channel, values in moving.items()
    )


def _rests_on(steps: Array, values: Array) -> bool:
    """Returns True if the signal has the steps' own value just before one, or at the end."""
    is_on_them = _offsets(steps, values).min() <= 0.05 * np.ptp(values)
    return follows(steps, values) and bool(is_on_them)


def _offsets(steps: Array, values: Array) -> Array:
    """Returns how far a signal is from the steps' value just before each, and at the end."""
    ends = [*(np.flatnonzero(np.diff(steps)) + 1).tolist(), len(steps)]
    return np.abs([np.median((values - steps)[max(end - MIN_ROWS, 0) : end]) for end in ends])


def _is_named_a_drive(channel: Channel) -> bool:
    return channel.name.word in _DRIVES or mentions(channel.title, _DRIVE_NAMES)


def _responders(op: Channel, drive: Array, moving: Signals) -> list[Channel]:
    """Returns the signals that answer the steps of another as a process would."""
    # Only a name tells a switched heater from a flag, or a step in the first row from a parameter.
    is_constant = np.ptp(drive) == 0
    if (is_constant or np.isin(drive, (0, 1)).all()) and not _is_named_a_drive(op):
        return []
    before = 0.0 if is_constant else float(drive[0])
    every = len(drive) // _FITTED_ROWS + 1
    responses = _responses(drive[::every] - before)
    misfits = {c: _misfit(values[::every], responses) for c, values in moving.items()}
    found = [channel for channel, misfit in misfits.items() if misfit < _RIVAL_MISFIT]
    # Of the sensors T1 and T2, the first belongs to the heater Q1.
    numbers = {part for part in op.name.key if part.isdigit()}
    found = [c for c in found if numbers & set(c.name.key)] or found
    is_clear = len(found) == 1 and misfits[found[0]] < 1 and found[0].name.word not in _DRIVES
    return found if is_clear else []


def _responses(moves: Array) -> Array:
    """Returns FOPDT responses to the moves, for many time constants and dead times."""
    rows = np.arange(len(moves))
    steps = np.diff(moves, prepend=0.0)
    responses = []
    for lag, share in product(
        np.geomspace(1, len(moves), 40), (0, 0.05, 0.1, 0.2, 0.35, 0.6, 1, 2)
    ):
        unit = 1 - np.exp(-np.maximum(rows - share * lag, 0) / lag)
        responses.append(np.convolve(steps, unit)[: len(moves)])
    return np.array(responses)


def _misfit(values: Array, responses: Array) -> float:
    """Returns the best response's squared residual, as a share of the most that is allowed."""
    centred = values - values.mean()
    shapes = responses - responses.mean(axis=1, keepdims=True)
    variance = float(centred @ centred)
    explained = (shapes @ centred) ** 2 / np.maximum((shapes**2).sum(axis=1), 1e-300)
    residual = variance - float(explained.max())
    time = np.linspace(-1, 1, len(values))
    drift = centred - np.polyval(np.polyfit(time, centred, 2), time)
    allowed = min(_MAX_UNFITTED * variance, _MAX_RESIDUAL * float(drift @ drift))
    return residual / allowed if allowed > 0 else np.inf
