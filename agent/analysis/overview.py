"""What a recording shows without any model: its moves, its controller, and its troubles."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.analysis.implied_settings import ImpliedController, implied_law
from agent.analysis.moves import Move, find_moves
from agent.analysis.oscillation import find_oscillation
from agent.analysis.p_only_step import p_only_step
from agent.analysis.response import rise_s
from agent.analysis.sampling import Sampling, sampling_of
from agent.analysis.saturation import clipped_rows, saturation_of
from agent.core.recording import MoveKind, Oscillation, POnlyStep, Saturation
from agent.trends.trend import Trend

_MOST_STEPS = 8
# In times of a move's rise, and in rows.
_BEFORE, _AFTER, _LEAST_BEFORE, _LEAST_AFTER = 1.0, 12.0, 20, 60
_LEAST_ROWS_OF_A_LAW, _ROWS_WITHOUT_A_MOVE = 28, 3000
_ANOTHER_SETTING = 0.25
# Of the output's changes: what a law may leave to be taken from noise alone, or to tell a change.
_EXACT, _CLOSE = 0.001, 0.1


@dataclass(frozen=True)
class Overview:
    moves: list[Move]
    sampling: Sampling
    law: ImpliedController | None
    """The last that is seen. P-only control after integral action is taken for a test."""
    law_has_changed: bool
    step: POnlyStep | None
    oscillation: Oscillation | None
    saturation: Saturation | None


def overview_of(trend: Trend, scan_s: float | None) -> Overview:
    sampling = sampling_of(trend, scan_s)
    moves = find_moves(trend, sampling.scan_s / sampling.sample_s)
    is_clipped = clipped_rows(trend, moves, sampling)
    laws, steps = [], []
    of_setpoint = [index for index, move in enumerate(moves) if move.kind is MoveKind.SETPOINT]
    for index in of_setpoint[-_MOST_STEPS:]:
        rows = _rows_of(trend, moves, index)
        if found := _law_in(trend, moves[index], rows, is_clipped, sampling):
            law, rows = found
            laws.append(law)
            if law.is_p_only:
                steps.append(p_only_step(trend, moves[index], rows, law.settings.kc, is_clipped))
    early = _before_any_move(trend, moves)
    # A test changes the settings before it moves the setpoint.
    earliest = slice(early.start, min(early.start + _LEAST_ROWS_OF_A_LAW, early.stop))
    if (before := implied_law(trend, earliest, is_clipped, sampling)) and before.misfit < _EXACT:
        laws.insert(0, before)
    elif not laws and (before := implied_law(trend, early, is_clipped, sampling)):
        laws.append(before)
    usual = [law for law in laws if not law.is_p_only] or laws
    return Overview(
        moves,
        sampling,
        usual[-1] if usual else None,
        any(_differ(law, laws[-1]) for law in laws if law.misfit < _CLOSE),
        max(reversed([step for step in steps if step]), key=_worth, default=None),
        find_oscillation(trend, moves, is_clipped),
        saturation_of(trend, is_clipped, sampling.sample_s),
    )


def _rows_of(trend: Trend, moves: list[Move], index: int) -> slice:
    move, time_s = moves[index], trend.time_s
    low = min(moves[index - 1].last + 2, move.first - 1) if index else 0
    high = moves[index + 1].first if index + 1 < len(moves) else len(time_s)
    rising_s, at_s = rise_s(trend, move, low, high), time_s[move.first]
    start, end = np.searchsorted(time_s, [at_s - _BEFORE * rising_s, at_s + _AFTER * rising_s])
    start, end = min(start, move.first - _LEAST_BEFORE), max(end, move.last + _LEAST_AFTER)
    return slice(int(max(start, low)), int(min(end, high)))


def _law_in(
    trend: Trend, move: Move, rows: slice, is_clipped: NDArray[np.bool_], sampling: Sampling
) -> tuple[ImpliedController, slice] | None:
    """Settings are often changed just before a step, or once it has been watched for a while."""
    late = slice(max(move.first - 5, rows.start), rows.stop)
    short = slice(late.start, late.start + 2 * (rows.stop - late.start) // 3)
    found = [
        (law, each)
        for each in (rows, late, short)
        if (law := implied_law(trend, each, is_clipped, sampling))
    ]
    least = min((law.misfit for law, _ in found), default=0.0)
    return next((pair for pair in found if pair[0].misfit < 3 * least + 0.005), None)


def _before_any_move(trend: Trend, moves: list[Move]) -> slice:
    """Around the worst upset there, since noise alone may hardly move the output."""
    end = moves[0].first if moves else len(trend.pv)
    worst = int(np.argmax(np.abs(trend.pv[:end] - trend.pv[:end].mean())))
    start = max(min(worst - _ROWS_WITHOUT_A_MOVE // 2, end - _ROWS_WITHOUT_A_MOVE), 0)
    return slice(start, min(start + _ROWS_WITHOUT_A_MOVE, end))


def _differ(one: ImpliedController, other: ImpliedController) -> bool:
    a, b = one.settings, other.settings
    pairs = (a.kc, b.kc), (a.kc / a.ti_s, b.kc / b.ti_s)
    return not all(math.isclose(*pair, rel_tol=_ANOTHER_SETTING) for pair in pairs)


def _worth(step: POnlyStep) -> tuple[bool, bool]:
    return step.settings is not None, step.features is not None
