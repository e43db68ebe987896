"""Numbers that are dates: counts from an epoch, and a spreadsheet's days."""

import math
from datetime import UTC

import numpy as np

from agent.lti.arrays import Array
from agent.trends.times.clock import Clock, usual_step
from agent.trends.times.units import DAY_S, HOUR_S

_UNIX_S = (6e8, 4.2e9)
_TICKS_1970_S = {(1.2e17, 1.5e17): 11_644_473_600.0, (6.2e17, 6.5e17): 62_135_596_800.0}
"""Windows and .NET count 100 ns from 1601 and from the year 1."""
_DAYS_1970 = {(30_000, 75_000): 25_569, (725_000, 770_000): 719_529}
"""Excel's serial dates, and MATLAB's."""
USUAL_STEPS_S = (20, 30, 60, 120, 180, 300, 600, 900, 1800, 3600)


def are_dates(known: Array) -> bool:
    if not usual_step(known):
        return False
    is_serial = _days_at_1970(known) is not None and are_days(
        known[:20] if usual_step(known[:20]) else known
    )
    return is_serial or from_an_epoch(known, known[:20], None) is not None


def from_an_epoch(values: Array, known: Array, unit: float | None) -> Clock | None:
    middle = float(np.median(known))
    for per_second in (1 / unit,) if unit else (1.0, 1e3, 1e6, 1e9):
        if _UNIX_S[0] < middle / per_second < _UNIX_S[1]:
            # A controller's micros() passes through the same numbers, in far larger steps.
            if not unit and usual_step(known) / per_second > HOUR_S:
                return None
            is_labview = middle / per_second > 3e9  # It counts from 1904.
            return Clock(values / per_second - is_labview * 2_082_844_800, True, UTC)
    for (low, high), epoch_s in _TICKS_1970_S.items():
        if low < middle < high and not unit:
            return Clock(np.round(values / 1e7 - epoch_s, 4), True, is_wall_clock=True)
    return None


def _days_at_1970(known: Array) -> int | None:
    middle = np.median(known)
    return next((days for (low, high), days in _DAYS_1970.items() if low < middle < high), None)


def are_days(known: Array) -> bool:
    """A second is 0.00001157 days, and nobody samples at such a number of seconds."""
    is_serial = _days_at_1970(known) is not None
    if not is_serial and not 0 <= known.min() <= known.max() <= 31:
        return False
    steps = np.abs(np.diff(known))
    step = float(steps[(steps > 0) & (steps < 2.5 * usual_step(known))].mean())
    if is_serial and step < 5e-4:
        return True
    is_round_in_s = is_round(step * DAY_S) or round(step * DAY_S) in USUAL_STEPS_S
    return step < (0.05 if is_serial else 1e-3) and is_round_in_s and not is_round(step)


def is_round(number: float) -> bool:
    leading = number / 10 ** math.floor(math.log10(number))
    return any(abs(leading / each - 1) < 0.004 for each in (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 10))


def spreadsheet_days(values: Array, known: Array) -> Clock:
    """Whole seconds come back whole, where only the number of decimals has moved them."""
    days_at_1970 = _days_at_1970(known)
    seconds = (values - (days_at_1970 or 0)) * DAY_S
    decimals = next((n for n in range(5, 9) if np.abs(known - known.round(n)).max() < 2e-10), 9)
    is_whole = np.nanmax(np.abs(seconds - seconds.round())) <= 0.51 * DAY_S / 10**decimals
    seconds = seconds.round(0 if is_whole else 3)
    if days_at_1970:
        return Clock(seconds, is_dated=True, is_wall_clock=True)
    return Clock(seconds, period_s=DAY_S if known.max() <= 1 else None)
