"""Reads a time that is a plain number: elapsed, from an epoch, or a spreadsheet's days."""

import re

import numpy as np

from agent.lti.arrays import Array
from agent.trends.columns.names import is_time
from agent.trends.files.table import CellTable
from agent.trends.numbers import unit_of
from agent.trends.problems import Notes, Unreadable, quoted
from agent.trends.times.clock import Clock, usual_step
from agent.trends.times.epochs import (
    USUAL_STEPS_S,
    are_days,
    from_an_epoch,
    is_round,
    spreadsheet_days,
)
from agent.trends.times.sources import TimeSource
from agent.trends.times.units import DAY_S, HOUR_S, MINUTE_S, unit_in_header_s, unit_s
from agent.trends.trend import Hints


def count_clock(
    table: CellTable, source: TimeSource, values: Array, hints: Hints, notes: Notes
) -> Clock:
    known, title = values[np.isfinite(values)], quoted(source.column.title)
    if not usual_step(known):
        return Clock(values)
    if source.is_in_microdays:
        return spreadsheet_days(values / 1e6, known / 1e6)
    unit = unit_s(hints.time_unit) if hints.time_unit else _stated_unit_s(source)
    if clock := from_an_epoch(values, known, unit):
        return clock
    if unit == DAY_S or (unit is None and are_days(known)):
        notes.append(f"The times in {title} were read as days, as a spreadsheet counts.")
        return spreadsheet_days(values, known)
    if unit is None and (packed := _packed_clock(values, known)):
        notes.append(f"The times in {title} were read as hhmmss.")
        return packed
    if unit is None:
        _refuse_unlikely_seconds(table, source, values, known)
        notes.append(
            f"The times in {title} state no unit and were read as seconds, with "
            f"{usual_step(known):.4g} s between rows; --time-unit names another."
        )
    return Clock(values / round(1 / unit) if unit and unit <= 1e-3 else values * (unit or 1.0))


def _stated_unit_s(source: TimeSource) -> float | None:
    column = source.column
    stated = (unit_s(unit_of(column)), unit_in_header_s(column.header))
    labels = [label for label in column.other_labels if not re.search(r"\d", label)]
    below = (unit_s(label) or (is_time(label) and unit_in_header_s(label)) for label in labels)
    return next(filter(None, (*stated, *below)), None)


def _packed_clock(values: Array, known: Array) -> Clock | None:
    """105959 is followed by 110000: as a number it leaps, and as a time of day it does not."""
    values, known = values % 1e6, known % 1e6  # Any date stands before it.
    if known.max() >= 240_000 or (known % 100 >= 60).any():
        return None
    seconds = values // 10_000 * HOUR_S + values // 100 % 100 * MINUTE_S + values % 100
    raw, read = np.diff(known), np.diff(seconds[np.isfinite(values)])
    leaps = (raw != read) & (raw > 0)
    is_smoother = leaps.any() and np.abs(read[leaps] - usual_step(known)).max() <= 1
    return Clock(seconds, period_s=DAY_S) if is_smoother else None


def _refuse_unlikely_seconds(
    table: CellTable, source: TimeSource, values: Array, known: Array
) -> None:
    step = usual_step(known)
    is_even = np.mean(np.abs(np.diff(known)) == step) > 0.9
    is_usual = step in USUAL_STEPS_S and (is_even or step % 60 == 0)
    units = ["ms"] if step >= 20 and not is_usual else []
    if step < 1 and not is_round(step):
        whole = {"min": step * MINUTE_S, "h": step * HOUR_S}
        units = [unit for unit, step_s in whole.items() if step_s > 0.99 and is_round(step_s)]
    if units:
        place = table.place(source.column, int(np.isfinite(values).argmax()))
        raise Unreadable(
            f"{place}, which moves by {step:g} a row and states no unit. "
            f"Give --time-unit {units[0]}, or s, or another unit."
        )
