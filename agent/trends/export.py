"""Writes a trend as a plain CSV file, which reads back to the same values and name.

The file has commas, decimal points and every digit. It is UTF-8, with a byte-order mark unless it
is plain ASCII. A name or phase that a spreadsheet would run as a formula gets an apostrophe before
it, which reading takes off the name again.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from agent.trends.trend import Trend

Phases = Sequence[tuple[float, str]]
"""The start time and the name of each phase."""

_TIME, _PHASE = "Time (s)", "Phase"
# A spreadsheet that is set to another separator starts a cell after any of these.
_CELL_START = r"(^|[,;\t\r\n])"
_FORMULA = re.compile(_CELL_START + r"""(?=\s*['"=+\-@])""")
_GUARD = re.compile(_CELL_START + "'")


def write_csv(path: Path, trend: Trend, phases: Phases = ()) -> None:
    path.write_text(csv_text(trend, phases), encoding="utf-8", errors="replace", newline="")


def csv_text(trend: Trend, phases: Phases = ()) -> str:
    prefix = f"{_as_text(trend.name)}." if trend.name else ""
    signals = {"SP": trend.sp, "PV": trend.pv, "OP": trend.op}
    columns: dict[str, Iterable[object]] = {_TIME: trend.time_s.tolist()}
    columns |= {prefix + role: v.tolist() for role, v in signals.items() if v is not None}
    if phases:
        columns[_PHASE] = _phase_of_each_sample(trend, phases)
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))
    text = file.getvalue()
    # Without the mark, Excel takes UTF-8 for the local code page.
    return text if text.isascii() else "\N{ZERO WIDTH NO-BREAK SPACE}" + text


def exported_name(headers: Sequence[str]) -> str | None:
    """Returns the loop's name, if these are the headers that `csv_text` writes for a named loop."""
    signals = [header for header in headers[1:] if header != _PHASE]
    if not signals or headers[0] != _TIME:
        return None
    name = signals[-1].removesuffix(".OP")
    with_sp = [f"{name}.{role}" for role in ("SP", "PV", "OP")]
    return _GUARD.sub(r"\1", name) if signals in (with_sp, with_sp[1:]) else None


def _as_text(words: str) -> str:
    """Adds the apostrophes that keep a spreadsheet from running the text as a formula."""
    return _FORMULA.sub(r"\1'", words)


def _phase_of_each_sample(trend: Trend, phases: Phases) -> list[str]:
    ordered = sorted(phases, key=lambda phase: phase[0])
    names = ["", *(_as_text(name) for _, name in ordered)]
    begun = np.searchsorted([start_s for start_s, _ in ordered], trend.time_s, side="right")
    return [names[count] for count in begun.tolist()]
