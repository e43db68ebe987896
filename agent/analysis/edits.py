"""Applies the user's edits to a recording before it is analysed."""

from dataclasses import replace

import numpy as np

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.trends.trend import Trend

_MIN_ROWS = 10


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
        trend,
        time_s=time_s[start:end] - time_s[start],
        pv=trend.pv[start:end],
        op=trend.op[start:end],
        sp=None if trend.sp is None else trend.sp[start:end],
        started_at=None if start else trend.started_at,
        notes=(*trend.notes, f"{kept}, and times count from the first of them."),
    )


def with_the_output_before(trend: Trend, op: float) -> Trend:
    """Prepends one steady row with this output, for a recording that starts with its step."""
    step_s = float(np.median(np.diff(trend.time_s)))
    note = f"A row with an output of {op:g} was put before the first, and times count from it."
    return replace(
        trend,
        time_s=np.append(0.0, trend.time_s + step_s),
        pv=np.append(trend.pv[0], trend.pv),
        op=np.append(op, trend.op),
        sp=None if trend.sp is None else np.append(trend.sp[0], trend.sp),
        notes=(*trend.notes, note),
    )
