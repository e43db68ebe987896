"""Finds what a recording shows without a model: its moves, its controller and any loop problems."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from agent.analysis.moves import Move, find_moves, manual_rows
from agent.analysis.oscillation import find_oscillation
from agent.analysis.p_only_step import p_only_step
from agent.analysis.response import rise_s
from agent.analysis.sampling import MIN_ROWS, Sampling
from agent.analysis.saturation import clipped_rows, saturation_of
from agent.analysis.stiction import Stiction, find_stiction
from agent.core.recording import MoveKind, Oscillation, POnlyStep, Saturation
from agent.lti.settings import Settings
from agent.signals.controller_estimation import ImpliedController, estimate_settings
from agent.trends.trend import Trend

_MAX_STEPS = 8
# How long after a setpoint move the law is followed, in rise times.
_RISES_AFTER = 12.0
_ROWS_WITHOUT_A_MOVE = 3000
_SETTINGS_TOLERANCE = 0.25
# The misfit under which a law is believed from noise alone, and can show a change of settings.
_EXACT_LAW_MISFIT, _CLOSE_LAW_MISFIT = 0.001, 0.1


@dataclass(frozen=True)
class Overview:
    """Holds what is known of a recording before any fit."""

    moves: list[Move]
    sampling: Sampling
    controller: ImpliedController | None
    """The last law that is seen. P-only control after integral action is taken for a test."""
    controller_has_changed: bool
    step: POnlyStep | None
    oscillation: Oscillation | None
    saturation: Saturation | None
    stiction: Stiction | None
    is_held: NDArray[np.bool_]
    """For each row, whether the output was in manual or at a limit."""

    @property
    def old_settings(self) -> Settings | None:
        """Returns the controller's settings, if the recording determines them."""
        return self.controller.settings if self.controller and self.controller.is_certain else None


def overview_of(trend: Trend, sampling: Sampling) -> Overview:
    """Surveys a recording."""
    moves = find_moves(trend, sampling.scan_s / sampling.sample_s)
    is_clipped = clipped_rows(trend, moves, sampling)
    is_held = is_clipped | manual_rows(trend)
    laws, steps = [], []
    controlled = [index for index, move in enumerate(moves) if move.is_under_control]
    for index in controlled[-_MAX_STEPS:]:
        move, rows = moves[index], _rows_of(trend, moves, index)
        if found := _law_in(trend, move, rows, is_held, sampling):
            law, rows = found
            laws.append(law)
            if law.is_p_only and move.kind is MoveKind.SETPOINT:
                steps.append(p_only_step(trend, move, rows, law.settings.kc, is_clipped))
    early = _before_any_move(trend, moves)
    # A test changes the settings before it moves the setpoint.
    earliest = slice(early.start, min(early.start + MIN_ROWS, early.stop))
    if (
        before := implied_law(trend, earliest, is_held, sampling)
    ) and before.misfit < _EXACT_LAW_MISFIT:
        laws.insert(0, before)
    elif not laws and (before := implied_law(trend, early, is_held, sampling)):
        laws.append(before)
    # Lines between values that were stored at different times follow no law.
    laws = [] if sampling.is_compressed else laws
    usual = [law for law in laws if not law.is_p_only] or laws
    certain = [law for law in usual if law.is_certain] or usual
    controller = certain[-1] if certain else None
    oscillation = find_oscillation(trend, moves, is_held)
    if oscillation and sampling.is_interpolated:
        oscillation = replace(oscillation, looks_like_stiction=False)
    return Overview(
        moves,
        sampling,
        controller,
        any(_differ(law, laws[-1]) for law in laws if law.misfit < _CLOSE_LAW_MISFIT),
        max(reversed([step for step in steps if step]), key=_usefulness, default=None),
        oscillation,
        saturation_of(trend, is_clipped, sampling.sample_s),
        None if sampling.is_interpolated else find_stiction(trend, controller, oscillation),
        is_held,
    )


def _rows_of(trend: Trend, moves: list[Move], index: int) -> slice:
    """Returns the rows that show the controller's response to one setpoint move."""
    move, time_s = moves[index], trend.time_s
    low = min(moves[index - 1].last + 2, move.first - 1) if index else 0
    high = moves[index + 1].first if index + 1 < len(moves) else len(time_s)
    rising_s, at_s = rise_s(trend, move, low, high), time_s[move.first]
    start, end = np.searchsorted(time_s, [at_s - rising_s, at_s + _RISES_AFTER * rising_s])
    start, end = min(start, move.first - MIN_ROWS), max(end, move.last + 2 * MIN_ROWS)
    return slice(int(max(start, low)), int(min(end, high)))


def implied_law(
    trend: Trend, rows: slice, is_held: NDArray[np.bool_], sampling: Sampling
) -> ImpliedController | None:
    """Returns the law that these rows follow, where the output was not held."""
    if trend.sp is None:
        return None
    time_s, sp, pv, op = (each[rows] for each in (trend.time_s, trend.sp, trend.pv, trend.op))
    return estimate_settings(
        time_s, sp, pv, op, is_held[rows], sample_s=sampling.sample_s, scan_s=sampling.scan_s
    )


def _law_in(
    trend: Trend, move: Move, rows: slice, is_held: NDArray[np.bool_], sampling: Sampling
) -> tuple[ImpliedController, slice] | None:
    """Returns the law around a move, and the rows in which it holds.

    Settings are often changed just before a step, or once it has been watched for a while.
    """
    late = slice(max(move.first - 5, rows.start), rows.stop)
    short = slice(late.start, late.start + 2 * (rows.stop - late.start) // 3)
    found = [
        (law, each)
        for each in (rows, late, short)
        if (law := implied_law(trend, each, is_held, sampling))
    ]
    least = min((law.misfit for law, _ in found), default=0.0)
    return next((pair for pair in found if pair[0].misfit < 3 * least + 0.005), None)


def _before_any_move(trend: Trend, moves: list[Move]) -> slice:
    """Returns the rows around the largest early disturbance: noise may hardly move the output."""
    end = max(moves[0].first, 1) if moves else len(trend.pv)
    worst = int(np.argmax(np.abs(trend.pv[:end] - trend.pv[:end].mean())))
    start = max(min(worst - _ROWS_WITHOUT_A_MOVE // 2, end - _ROWS_WITHOUT_A_MOVE), 0)
    return slice(start, min(start + _ROWS_WITHOUT_A_MOVE, end))


def _differ(one: ImpliedController, other: ImpliedController) -> bool:
    a, b = one.settings, other.settings
    pairs = (a.kc, b.kc), (a.kc / a.ti_s, b.kc / b.ti_s)
    is_alike = all(math.isclose(*pair, rel_tol=_SETTINGS_TOLERANCE) for pair in pairs)
    return one.is_certain and other.is_certain and not is_alike


def _usefulness(step: POnlyStep) -> tuple[bool, bool]:
    return step.settings is not None, step.features is not None
