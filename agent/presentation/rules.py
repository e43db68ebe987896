"""Tabulates the settings and predictions of several tuning rules side by side."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

from agent.controller.profile import Profile
from agent.core.goals import Goal, GoalKind
from agent.core.results import Result
from agent.core.samples import Values
from agent.lti.prediction import Prediction
from agent.lti.settings import Settings
from agent.presentation.goals import goal_cells
from agent.presentation.predictions import predicted_cell, predicted_unit
from agent.presentation.settings import (
    IDEAL_HEADING,
    NATIVE_HEADING,
    block_name,
    block_unit,
    ideal_terms,
    old_heading,
    setting_figure,
    terms_in_use,
)
from agent.presentation.table import Row, Table
from agent.presentation.units import labelled
from agent.site.schema import Loop

_FIGURES = ("Ms", "Gain margin", "Phase margin", "Load IAE", "Setpoint overshoot", "Output noise")
# Beside a goal's own figures, there is room for fewer.
_BESIDE_A_GOAL = {
    GoalKind.SETPOINT: ("Ms", "Gain margin", "Load IAE", "Output noise"),
    GoalKind.LAMBDA: ("Ms", "Load IAE", "Setpoint overshoot", "Output noise"),
    GoalKind.LEVEL: ("Ms", "Phase margin", "Output noise"),
}
_IN_SECONDS = ("Ti", "Td", "L")
_PID_TAGS = ("gain", "integral", "derivative")


@dataclass(frozen=True)
class RuleSettings:
    """Holds one rule's settings, and their prediction if a model is trusted."""

    name: str
    settings: Settings
    predicted: Prediction | None
    native: Values | None = None
    """What the block's tags held or will hold, where that is on record."""
    is_this_run: bool = False


def rule_tables(result: Result, loop: Loop | None, others: Sequence[RuleSettings]) -> list[Table]:
    """Returns a table in the block's units and one in ideal form; the first has the predictions.

    The first is left out where the block is unknown, and the second where it would repeat it.
    """
    if not (entries := _entries(result, others)):
        return []
    ideal, present = _ideal_table(entries), result.old.native or result.native
    goal = result.goal or Goal()
    if not (loop and present):
        return [_with_predictions(ideal, entries, goal, loop)]
    profile = Profile(loop)
    natives = [each.native or profile.to_native(each.settings, present) for each in entries]
    native = _with_predictions(_native_table(entries, natives, loop), entries, goal, loop)
    return [native] if all(map(_is_ideal, entries, natives)) else [native, ideal]


def _entries(result: Result, others: Sequence[RuleSettings]) -> list[RuleSettings]:
    old, predicted, own = result.old, result.predicted, []
    if old.settings:
        name = f"{old_heading(result)} settings"
        old_prediction = predicted.old if predicted else None
        own.append(RuleSettings(name, old.settings, old_prediction, old.native))
    if result.settings:
        new_prediction = predicted.new if predicted else None
        name = result.rule or "Own numbers"
        new = RuleSettings(name, result.settings, new_prediction, result.native, is_this_run=True)
        own.append(new)
        others = [entry for entry in others if not _are_alike(entry, new)]
    return [*own, *others] if others else []


def _ideal_table(entries: list[RuleSettings]) -> Table:
    terms = [each for each in terms_in_use([entry.settings for entry in entries]) if each != "N"]
    rows = [_row(each, [ideal_terms(each.settings)[term] for term in terms]) for each in entries]
    headings = [f"{term}, s" if term in _IN_SECONDS else term for term in terms]
    return Table([IDEAL_HEADING, *headings], rows)


def _native_table(entries: list[RuleSettings], natives: list[Values], loop: Loop) -> Table:
    tags = [
        tag
        for tag in natives[-1]
        if tag in _PID_TAGS or len({native.get(tag) for native in natives}) > 1
    ]
    rows = [
        _row(entry, [_held(tag, native, entry.settings) for tag in tags])
        for entry, native in zip(entries, natives, strict=True)
    ]
    names = ((block_name(tag, loop.profile), block_unit(tag, loop.profile)) for tag in tags)
    return Table([NATIVE_HEADING, *(", ".join(filter(None, each)) for each in names)], rows)


def _with_predictions(
    table: Table, entries: list[RuleSettings], goal: Goal, loop: Loop | None
) -> Table:
    if not any(entry.predicted for entry in entries):
        return table
    names = _BESIDE_A_GOAL.get(goal.kind or GoalKind.LOAD, _FIGURES)
    figures = [
        goal_cells(goal, loop, entry.predicted)
        | {labelled(x, predicted_unit(x, loop)): predicted_cell(x, entry.predicted) for x in names}
        for entry in entries
    ]
    rows = [
        replace(row, cells=[*row.cells, *cells.values()])
        for row, cells in zip(table.rows, figures, strict=True)
    ]
    return Table([*table.headings, *figures[0]], rows)


def _row(entry: RuleSettings, cells: list[str]) -> Row:
    note = _controller_type(entry.settings) + ", this run" * entry.is_this_run
    return Row(entry.name, cells, note, entry.is_this_run)


def _are_alike(one: RuleSettings, other: RuleSettings) -> bool:
    pairs = zip(astuple(one.settings), astuple(other.settings), strict=True)
    return one.name == other.name and all(math.isclose(*pair, rel_tol=1e-3) for pair in pairs)


def _is_ideal(entry: RuleSettings, native: Values) -> bool:
    pairs = zip((native[tag] for tag in _PID_TAGS), astuple(entry.settings), strict=False)
    return all(math.isclose(*pair, rel_tol=1e-3) for pair in pairs)


def _held(tag: str, native: Values, settings: Settings) -> str:
    if tag not in native or (tag == "derivative" and not settings.td_s):
        return "off"
    return setting_figure(native[tag])


def _controller_type(settings: Settings) -> str:
    if settings.dead_time_s:
        return "PPI"
    return "P" + "I" * math.isfinite(settings.ti_s) + "D" * bool(settings.td_s)
