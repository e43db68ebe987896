"""Selects rows of a recording, and applies the user's edits to it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.trend import Trend

_MIN_ROWS = 10
_MAX_ROWS_OF_A_SURVEY = 4000


def taken(trend: Trend, rows: slice | NDArray[np.intp]) -> Trend:
    """Returns some of the rows, with their times unchanged."""
    return replace(
        trend,
        time_s=trend.time_s[rows],
        pv=trend.pv[rows],
        op=trend.op[rows],
        sp=None if trend.sp is None else trend.sp[rows],
        is_auto=None if trend.is_auto is None else trend.is_auto[rows],
        disturbance=None if trend.disturbance is None else trend.disturbance[rows],
    )


def busiest_rows(signal: Array, count: int = _MAX_ROWS_OF_A_SURVEY) -> slice:
    """Returns up to `count` rows, around where a signal of any length moves most."""
    if len(signal) <= count:
        return slice(0, len(signal))
    block = max(count // 8, 1)
    blocks = signal[: len(signal) // block * block].reshape(-1, block)
    middle = block * int(np.argmax(blocks.std(axis=1)))
    start = min(max(middle - count // 3, 0), len(signal) - count)
    return slice(start, start + count)


def between(trend: Trend, from_s: float | None, to_s: float | None) -> Trend:
    """Keeps the rows between two times, which count in seconds from the first row."""
    if from_s is None and to_s is None:
        return trend
    time_s = trend.time_s
    start = int(np.searchsorted(time_s, -np.inf if from_s is None else from_s))
    end = int(np.searchsorted(time_s, np.inf if to_s is None else to_s, "right"))
    if end - start < _MIN_ROWS:
        raise Stop(
            Reason.BAD_USAGE,
            f"{Option('from_s')} and {Option('to_s')} leave {max(end - start, 0)} rows.",
            f"They are in seconds from the first row, and the last is at {time_s[-1]:.10g}.",
        )
    kept = f"Only the rows from {time_s[start]:.10g} s to {time_s[end - 1]:.10g} s were taken"
    return replace(
        taken(trend, slice(start, end)),
        time_s=time_s[start:end] - time_s[start],
        started_at=None if start else trend.started_at,
        op_before=None if start else trend.op_before,
        notes=(*trend.notes, f"{kept}, and times count from the first of them."),
    )


def with_the_output_before(trend: Trend, op: float) -> Trend:
    """States the output until the first row, for a recording that starts with its step."""
    note = f"The process is taken as steady at an output of {op:g} until the first row."
    return replace(trend, op_before=op, notes=(*trend.notes, note))
