"""Reads a time that is a plain number: elapsed, from an epoch, or a spreadsheet's days.

A time without a unit is read as seconds, with a note, if its steps suit seconds, as 0.1, 5 and 60
do. Steps such as 250 and 0.01667 are refused, and so are whole numbers that behave like a
microcontroller's count of milliseconds: it starts when the program does, and its steps jitter.
"""

import math
import re
from datetime import UTC

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.columns.names import is_time
from agent.trends.files.table import CellTable, Column
from agent.trends.numbers import unit_of
from agent.trends.problems import Notes, Unreadable, quoted
from agent.trends.times.clock import (
    DAY_S,
    HOUR_S,
    MINUTE_S,
    Clock,
    unit_in_header_s,
    unit_s,
    usual_step,
)
from agent.trends.trend import Hints

_UNIX_S = (6e8, 4.2e9)
_TICKS_1970_S = {(1.2e17, 1.5e17): 11_644_473_600.0, (6.2e17, 6.5e17): 62_135_596_800.0}
"""Windows and .NET count 100 ns from 1601 and from the year 1."""
_DAYS_1970 = {(30_000, 75_000): 25_569, (725_000, 770_000): 719_529}
"""Excel's serial dates, and MATLAB's."""
_USUAL_STEPS_S = (20, 30, 60, 120, 180, 300, 600, 900, 1800, 3600)


def count_clock(
    table: CellTable,
    column: Column,
    values: Array,
    hints: Hints,
    notes: Notes,
    *,
    is_in_microdays: bool,
) -> Clock:
    known, title = values[np.isfinite(values)], quoted(column.title)
    if not usual_step(known):
        return Clock(values)
    if is_in_microdays:
        return _spreadsheet_days(values / 1e6, known / 1e6)
    unit = unit_s(hints.time_unit) if hints.time_unit else _stated_unit_s(column)
    if clock := _from_an_epoch(values, known, unit):
        return clock
    if unit == DAY_S or (unit is None and _are_days(known)):
        notes.append(f"The times in {title} were read as days, as a spreadsheet counts.")
        return _spreadsheet_days(values, known)
    if unit is None and (packed := _packed_clock(values, known)):
        notes.append(f"The times in {title} were read as hhmmss.")
        return packed
    if unit is None:
        _refuse_unlikely_seconds(table, column, values, known)
        notes.append(
            f"The times in {title} state no unit and were read as seconds, with "
            f"{usual_step(known):.4g} s between rows; {Option('time_unit')} names another."
        )
        return Clock(values, assumes_seconds=True)
    return Clock(values / round(1 / unit) if unit <= 1e-3 else values * unit)


def _stated_unit_s(column: Column) -> float | None:
    stated = (unit_s(unit_of(column)), unit_in_header_s(column.header))
    labels = [label for label in column.other_labels if not re.search(r"\d", label)]
    below = (unit_s(label) or (is_time(label) and unit_in_header_s(label)) for label in labels)
    return next(filter(None, (*stated, *below)), None)


def _packed_clock(values: Array, known: Array) -> Clock | None:
    """Reads hhmmss, if the numbers jump where a time of day does not: 105959 to 110000."""
    values, known = values % 1e6, known % 1e6  # Any date stands before it.
    if known.max() >= 240_000 or (known % 100 >= 60).any():
        return None
    seconds = values // 10_000 * HOUR_S + values // 100 % 100 * MINUTE_S + values % 100
    raw, read = np.diff(known), np.diff(seconds[np.isfinite(values)])
    leaps = (raw != read) & (raw > 0)
    is_smoother = leaps.any() and np.abs(read[leaps] - usual_step(known)).max() <= 1
    return Clock(seconds, period_s=DAY_S) if is_smoother else None


def _refuse_unlikely_seconds(table: CellTable, column: Column, values: Array, known: Array) -> None:
    step = usual_step(known)
    is_even = np.mean(np.abs(np.diff(known)) == step) > 0.9
    is_usual = step in _USUAL_STEPS_S and (is_even or step % 60 == 0)
    units = ["ms", "us"] if (step >= 20 and not is_usual) or _is_tick_count(known, step) else []
    if step < 1 and not _is_round(step):
        whole = {"min": step * MINUTE_S, "h": step * HOUR_S}
        units = [unit for unit, step_s in whole.items() if step_s > 0.99 and _is_round(step_s)]
    if units:
        place = table.place(column, int(np.isfinite(values).argmax()))
        raise Unreadable(
            f"{place}, which moves by {step:g} a row and states no unit. "
            f"Give {Option('time_unit', units[0])}, or {', or '.join([*units[1:], 's'])}, "
            "or another unit."
        )


def _is_tick_count(known: Array, step: float) -> bool:
    """Returns True if whole numbers look more like millis() than like a logger's seconds.

    A logger's seconds start at 0, or keep to multiples of their step. The smaller the step, the
    more usual it is in seconds, and the more it takes to doubt them.
    """
    if step < 2 or step == MINUTE_S or (known % 1).any() or not _is_steady(known, step):
        return False
    steps = np.abs(np.diff(known))
    has_jitter = np.mean(steps[steps > 0] % step != 0) > 0.05
    first = known.min()
    is_late = first > 2 * step
    if has_jitter:
        keeps_to_the_clock = first == 0 and np.abs((known + step / 2) % step - step / 2).max() <= 2
        return bool(is_late or (step >= 10 and not keeps_to_the_clock))
    return bool(is_late and (step == 20 or (step >= 5 and first % step != 0)))


def _is_steady(known: Array, step: float) -> bool:
    """Returns True if the rows come at a fixed rate, and not whenever a value changes."""
    steps = np.abs(np.diff(known))
    return bool(np.mean(np.abs(steps[steps > 0] - step) <= max(0.2 * step, 1)) > 0.8)


def are_dates(known: Array) -> bool:
    if not usual_step(known):
        return False
    is_serial = _days_at_1970(known) is not None and _are_days(
        known[:20] if usual_step(known[:20]) else known
    )
    return is_serial or _from_an_epoch(known, known[:20], None) is not None


def _from_an_epoch(values: Array, known: Array, unit: float | None) -> Clock | None:
    middle = float(np.median(known))
    for per_second in (1 / unit,) if unit else (1.0, 1e3, 1e6, 1e9):
        if _UNIX_S[0] < middle / per_second < _UNIX_S[1]:
            # A controller's micros() passes through the same numbers, in far larger steps.
            if not unit and _is_too_slow(known / per_second):
                return None
            is_labview = middle / per_second > 3e9  # It counts from 1904.
            return Clock(values / per_second - is_labview * 2_082_844_800, True, UTC)
    for (low, high), epoch_s in _TICKS_1970_S.items():
        if low < middle < high and not unit:
            return Clock(np.round(values / 1e7 - epoch_s, 4), True, is_wall_clock=True)
    return None


def _is_too_slow(known_s: Array) -> bool:
    """Returns True for steps of over an hour, or for long and steady ones of no whole minutes."""
    step_s = usual_step(known_s)
    is_odd = step_s >= 500 and abs(step_s - MINUTE_S * round(step_s / MINUTE_S)) > 2
    return step_s > HOUR_S or (is_odd and _is_steady(known_s, step_s))


def _days_at_1970(known: Array) -> int | None:
    middle = np.median(known)
    return next((days for (low, high), days in _DAYS_1970.items() if low < middle < high), None)


def _are_days(known: Array) -> bool:
    """Returns True if the step is round in seconds only when read as days, like 0.00001157."""
    is_serial = _days_at_1970(known) is not None
    if not is_serial and not 0 <= known.min() <= known.max() <= 31:
        return False
    steps = np.abs(np.diff(known))
    step = float(steps[(steps > 0) & (steps < 2.5 * usual_step(known))].mean())
    if is_serial and step < 5e-4:
        return True
    is_round_in_s = _is_round(step * DAY_S) or round(step * DAY_S) in _USUAL_STEPS_S
    return step < (0.05 if is_serial else 1e-3) and is_round_in_s and not _is_round(step)


def _is_round(number: float) -> bool:
    leading = number / 10 ** math.floor(math.log10(number))
    return any(abs(leading / each - 1) < 0.004 for each in (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 10))


def _spreadsheet_days(values: Array, known: Array) -> Clock:
    """Converts days to seconds, rounded to whole ones if the decimals allow no finer step."""
    days_at_1970 = _days_at_1970(known)
    seconds = (values - (days_at_1970 or 0)) * DAY_S
    decimals = next((n for n in range(5, 9) if np.abs(known - known.round(n)).max() < 2e-10), 9)
    is_whole = np.nanmax(np.abs(seconds - seconds.round())) <= 0.51 * DAY_S / 10**decimals
    seconds = seconds.round(0 if is_whole else 3)
    if days_at_1970:
        return Clock(seconds, is_dated=True, is_wall_clock=True)
    return Clock(seconds, period_s=DAY_S if known.max() <= 1 else None)
