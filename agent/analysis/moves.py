"""Finds the moves that excite the loop: setpoint changes, switches to auto, and manual steps.

Only such a move identifies the process. While a controller merely rejects disturbances, the output
is a function of PV, and a fit would find the controller's inverse. An output that is logged in
whole percent, or more rarely than PV, is not taken for steps. A mode column settles which
changes were the controller's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from agent.analysis.edits import busiest_rows
from agent.analysis.sampling import MIN_ROWS
from agent.core.recording import MoveKind
from agent.lti.arrays import Array
from agent.signals.noise import noise_in_motion
from agent.trends.trend import Trend

_MIN_CHANGE_OVER_MEDIAN = 9.0
# In samples. A historian can spread a step over a few rows.
_MAX_PAUSE_IN_A_MOVE, _ABRUPT_ROWS, _HOLD_ROWS = 2, 3, 4
_SCANS_OF_A_HOLD = 2.5
_MIN_KICK_OVER_RIPPLE = 8.0
# Of the output's whole movement.
_MIN_KICK = 0.1
# A controller's coarsely logged output takes many steps, each a small share of its range.
_FEW_QUANTA, _MANY_QUANTA, _MAX_QUANTUM = 3, 20, 0.3
_MIN_MOVE_IN_QUANTA = 2.5
# Of the largest move of its kind.
_MIN_SIZE = 0.03
_MAX_MOVES = 5000
# A setpoint's range over its usual change: noise alone gives under half of this.
_MIN_WANDER_RATIO = 16.0
_MIN_PIECES, _MIN_ROWS_OF_A_PIECE, _MAX_ROWS_OF_A_PIECE = 16, 10, 150
# Of the error at a switch to auto: how far PV may have moved in manual just before.
_MAX_STEADY_MOVEMENT = 1 / 3
_MIN_SWITCHES, _MAX_EVEN_RATIO = 5, 1.6


@dataclass(frozen=True)
class Move:
    """Locates one change of the setpoint or the output, by its rows."""

    kind: MoveKind
    first: int
    """The first sample that shows it. That is 0 if the output before the recording is known."""
    last: int
    """The first sample that shows all of it."""
    size: float

    @property
    def is_abrupt(self) -> bool:
        return self.last - self.first < _ABRUPT_ROWS

    @property
    def is_under_control(self) -> bool:
        return self.kind in (MoveKind.SETPOINT, MoveKind.TO_AUTO)


def find_moves(trend: Trend, rows_in_a_scan: float) -> list[Move]:
    """Returns the moves in order of time, without the controller's reactions to them."""
    hold = max(_HOLD_ROWS, round(_SCANS_OF_A_HOLD * rows_in_a_scan))
    is_manual = manual_rows(trend)
    controlled = [move for move in _setpoint_moves(trend) if not is_manual[move.last]]
    controlled += _switches_to_auto(trend, is_manual, controlled, hold)
    is_reaction = np.zeros(len(trend.op), dtype=np.bool_)
    for move in controlled:
        is_reaction[max(move.first - _ABRUPT_ROWS, 0) : move.last + _ABRUPT_ROWS + 1] = True
    found = [*_step_in_the_first_row(trend), *_output_moves(trend, hold)]
    of_output = [move for move in found if not is_reaction[move.first]]
    moves = [*controlled, *_with_relays(trend, _not_tiny(of_output))]
    return sorted(moves, key=lambda move: move.first)


def manual_rows(trend: Trend) -> NDArray[np.bool_]:
    """Marks the rows in manual: by the mode column, or else those that end in a switch to auto.

    There the output stands still, with PV steady and away from its setpoint, and then keeps moving.
    """
    if trend.is_auto is not None:
        return ~trend.is_auto
    is_manual = np.zeros(len(trend.op), dtype=np.bool_)
    if trend.sp is None:
        return is_manual
    edges = np.append(0, np.flatnonzero(np.diff(trend.op)) + 1)
    for index in np.flatnonzero(np.diff(edges)[:-MIN_ROWS] >= MIN_ROWS).tolist():
        start, end = edges[index : index + 2].tolist()
        lately = slice((start + end) // 2, end)
        error = float(np.abs(trend.sp[lately] - trend.pv[lately])[-_HOLD_ROWS - 1 :].min())
        keeps_moving = edges[index + MIN_ROWS // 3] - end < end - start
        is_manual[start:end] = (
            keeps_moving and np.ptp(trend.pv[lately]) < _MAX_STEADY_MOVEMENT * error
        )
    return is_manual


def _switches_to_auto(
    trend: Trend, is_manual: NDArray[np.bool_], of_setpoint: list[Move], hold: int
) -> list[Move]:
    """Returns each row in which the controller took over with a clear error, as a move of that."""
    if trend.sp is None:
        return []
    rows = (np.flatnonzero(is_manual[:-1] & ~is_manual[1:]) + 1).tolist()
    is_stepped = not np.ptp(trend.op[: hold + 1]) and trend.is_auto is None
    if trend.op_before is not None and not (is_manual[0] or is_stepped):
        rows.append(0)
    known = {move.first for move in of_setpoint}
    moves = (
        Move(MoveKind.TO_AUTO, row, row, float(trend.sp[row] - trend.pv[row]))
        for row in rows
        if row not in known
    )
    noise_sd = noise_in_motion(trend.pv[busiest_rows(trend.pv)]) if rows else 0.0
    return _not_tiny(
        [move for move in moves if abs(move.size) > _MIN_CHANGE_OVER_MEDIAN * noise_sd]
    )


def _step_in_the_first_row(trend: Trend) -> list[Move]:
    size = 0.0 if trend.op_before is None else float(trend.op[0]) - trend.op_before
    return [Move(MoveKind.OUTPUT, 0, 0, size)] if size else []


def _setpoint_moves(trend: Trend) -> list[Move]:
    if trend.sp is None:
        return []
    follows = _tracks(trend.sp, trend.pv)
    moves = _changes(trend.sp, MoveKind.SETPOINT, ~follows)
    if not moves and follows.mean() <= 0.5:
        moves = _wandering(trend.sp, MoveKind.SETPOINT)
    # In manual, a setpoint moves nothing.
    op_moves_at = np.append(np.flatnonzero(np.diff(trend.op)) + 1, len(trend.op))
    next_op_move = op_moves_at[np.searchsorted(op_moves_at, [move.first - 1 for move in moves])]
    ends = [*(move.first for move in moves[1:]), len(trend.op)]
    answered = zip(moves, next_op_move, ends, strict=False)
    return _not_tiny([move for move, at, end in answered if at < end])


def _tracks(sp: Array, pv: Array) -> NDArray[np.bool_]:
    """Marks each change of the setpoint that only tracks PV."""
    follows = (sp[1:] == pv[1:]) | (sp[1:] == pv[:-1])
    return np.asarray(follows & np.append(follows[1:], True), dtype=np.bool_)


def _output_moves(trend: Trend, hold: int) -> list[Move]:
    """Returns the output's changes in manual. Without a mode column, their shape has to tell."""
    if trend.is_auto is not None and not trend.is_auto.all():
        is_manual = ~trend.is_auto[1:]
        in_manual = np.append(0.0, np.cumsum(np.diff(trend.op) * is_manual))
        steps = _changes(trend.op, MoveKind.OUTPUT, is_manual)
        # Without its column, the setpoint's steps show only as the output's.
        if (found := steps or _wandering(in_manual, MoveKind.OUTPUT)) or trend.sp is not None:
            return found
    quantum, min_kick = _quantum(trend), _MIN_KICK * np.ptp(trend.op)
    return [
        move
        for move in _changes(trend.op, MoveKind.OUTPUT, np.ones(len(trend.op) - 1, dtype=np.bool_))
        if abs(move.size) > _MIN_MOVE_IN_QUANTA * quantum
        if _is_manual_step(trend, move, hold)
        or (abs(move.size) > min_kick and _is_a_kick(trend, move))
    ]


def _changes(signal: Array, kind: MoveKind, counts: NDArray[np.bool_]) -> list[Move]:
    """Returns each run of changes that are far larger than the signal's median change."""
    sizes = np.abs(np.diff(signal)) * counts
    threshold = max(_MIN_CHANGE_OVER_MEDIAN * float(np.median(sizes)), 1e-9 * np.abs(signal).max())
    if not len(changed := np.flatnonzero(sizes > threshold) + 1):
        return []
    breaks = np.flatnonzero(np.diff(changed) > _MAX_PAUSE_IN_A_MOVE)
    firsts, lasts = changed[np.append(0, breaks + 1)], changed[np.append(breaks, -1)]
    totals = signal[lasts] - signal[firsts - 1]
    kept = np.sort(np.argsort(-np.abs(totals), kind="stable")[:_MAX_MOVES])
    rows = zip(firsts[kept].tolist(), lasts[kept].tolist(), totals[kept].tolist(), strict=True)
    return [Move(kind, *row) for row in rows if abs(row[2]) > threshold]


def _quantum(trend: Trend) -> float:
    """Returns the usual change of a controller's output that is logged in coarse steps, or 0."""
    op, sizes = trend.op, np.abs(np.diff(trend.op))
    lone = sizes[(sizes > 0) & (np.roll(sizes, 1) == 0) & (np.roll(sizes, -1) == 0)]
    if len(lone) < _FEW_QUANTA or np.median(lone) > _MAX_QUANTUM * np.ptp(op):
        return 0.0
    # A controller holds PV in one place with many outputs, as no operator at a fixed load could.
    errors = np.abs(trend.pv - (np.median(trend.pv) if trend.sp is None else trend.sp))
    holding = op[errors <= max(0.1 * errors.max(), errors.min())]
    with_many = np.ptp(np.percentile(holding, [1, 99])) > 0.4 * np.ptp(op)
    is_controlled = with_many and len(holding) > 0.4 * len(op)
    is_one_size = len(lone) >= _MANY_QUANTA and np.median(lone) < _MAX_EVEN_RATIO * np.percentile(
        lone, 10
    )
    return float(np.percentile(lone, 80)) if is_controlled or is_one_size else 0.0


def _wandering(signal: Array, kind: MoveKind) -> list[Move]:
    """Cuts a signal that is never steady, as under a master, into pieces that count as moves."""
    usual = np.median(np.abs(np.diff(signal)))
    if not usual or np.ptp(signal) <= _MIN_WANDER_RATIO * usual:
        return []
    rows = int(np.clip(len(signal) // _MIN_PIECES, _MIN_ROWS_OF_A_PIECE, _MAX_ROWS_OF_A_PIECE))
    firsts = range(1, len(signal) - rows, rows)[-_MAX_MOVES:]
    pieces = ((first, signal[first - 1 : first + rows]) for first in firsts)
    return [
        Move(kind, first, first + rows - 1, math.copysign(size, each[-1] - each[0]))
        for first, each in pieces
        if (size := float(np.ptp(each)))
    ]


def _around(signal: Array, move: Move, rows: int = _HOLD_ROWS) -> tuple[Array, Array]:
    return signal[max(move.first - rows, 0) : move.first], signal[move.last : move.last + rows]


def _is_manual_step(trend: Trend, move: Move, hold: int) -> bool:
    """Tells whether the output is constant for `hold` rows on both sides, not just as PV is."""
    before, after = _around(trend.op, move, hold)
    if np.ptp(before) or np.ptp(after) or len(after) < hold:
        return False
    if len(before) < hold and not move.is_abrupt:
        return False
    path = trend.op[move.first - 1 : move.last + 1]
    if np.abs(np.diff(path)).sum() > 1.2 * abs(move.size):
        return False
    came_with_pv = np.ptp(trend.pv[max(move.first - 2, 0) : move.first + 1]) > 0
    if not came_with_pv:
        return True
    # A controller that answered this change of a coarse PV would have answered the others too.
    sides = zip(*(_around(each, move, MIN_ROWS) for each in (trend.op, trend.pv)), strict=True)
    return any(np.any((np.diff(op) == 0) & (np.diff(pv) != 0)) for op, pv in sides)


def _is_a_kick(trend: Trend, move: Move) -> bool:
    """Tells whether the output jumped while PV did not: a noisy step, or an unlogged setpoint's."""
    before, after = _around(trend.op, move)
    if not move.is_abrupt or min(len(before), len(after)) < _HOLD_ROWS:
        return False
    largest = np.abs(np.diff(trend.op[move.first - 1 : move.last + 1])).max()
    if largest < max(_MIN_KICK_OVER_RIPPLE * np.ptp(before), np.ptp(after), 0.7 * abs(move.size)):
        return False
    if not np.ptp(before) and not _was_steady(trend.pv, move):
        return False  # It comes off a limit.
    earlier = np.abs(np.diff(trend.pv[max(move.first - 20, 0) : move.first - 1]))
    with_it = np.abs(np.diff(trend.pv[move.first - 2 : move.first + 1]))
    return bool(with_it.max() <= 2 * earlier.max())


def _was_steady(pv: Array, move: Move) -> bool:
    """Tells whether PV stood still before a move, compared with what it did after."""
    before, after = _around(pv, move, min(move.first, 10 * MIN_ROWS))
    return not np.ptp(before[-_HOLD_ROWS:]) or bool(
        len(before) >= MIN_ROWS and np.ptp(before) < _MAX_STEADY_MOVEMENT * np.ptp(after)
    )


def _not_tiny(moves: list[Move]) -> list[Move]:
    largest = max((abs(move.size) for move in moves), default=0.0)
    return [move for move in moves if abs(move.size) > _MIN_SIZE * largest]


def _with_relays(trend: Trend, moves: list[Move]) -> list[Move]:
    """Marks as a relay's those moves that alternate at even intervals and by similar sizes."""
    is_switch = np.zeros(len(moves), dtype=np.bool_)
    times_s = trend.time_s[[move.first for move in moves]]
    sizes = np.array([move.size for move in moves])
    for start in range(len(moves) - _MIN_SWITCHES + 1):
        run = slice(start, start + _MIN_SWITCHES)
        periods_s, spans = times_s[run][2:] - times_s[run][:-2], np.abs(sizes[run])
        is_even = (
            periods_s.max() < _MAX_EVEN_RATIO * periods_s.min() and spans.max() < 2.2 * spans.min()
        )
        is_switch[run] |= is_even and (sizes[run][1:] * sizes[run][:-1] < 0).all()
    pairs = zip(moves, is_switch, strict=True)
    return [replace(move, kind=MoveKind.RELAY) if switch else move for move, switch in pairs]
