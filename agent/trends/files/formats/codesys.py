"""Reads a CODESYS trace that was saved as CSV.

Lines of `key; value` describe the trace. The variables follow each other: `0.Variable; name`, more
keys, and then a line `; time; value` for each sample.
"""

import re
from collections.abc import Iterator

import numpy as np

from agent.core.remedies import Option
from agent.trends.files.layout import Line, Row, Rows, trimmed
from agent.trends.files.table import CellTable, Column, Export, Series, fill
from agent.trends.problems import Notes, SkippedLines, Unreadable

SEPARATOR = r'"?\d+\.Variable"?([;,|\t])'

_VARIABLE = re.compile(r"\d+\.Variable")
_KEY = re.compile(r"\[key\]|[\w.]+")
_KEY_OF_A_VARIABLE = re.compile(r"\d+\.[A-Za-z][\w.]*")
_IN_MILLISECONDS, _IN_MICROSECONDS = 0x10, 0x20
"""Bits of the key Flags."""


def matches(head: list[Row]) -> bool:
    return any(_VARIABLE.fullmatch(row[0].strip()) for row in head)


def table_of(rows: Rows, notes: Notes) -> CellTable:
    trace = _Trace()
    times, values = Column(2, "Time", []), Column(3, "Value", [])
    numbers = fill([times, values], trace.samples(rows.lines))
    trace.skipped.refuse_many(len(numbers), "`; time; value`")
    trace.skipped.report(notes)
    times.header = f"Time ({_time_unit(trace.keys.get('Flags', ''), notes)})"
    ends = [*(start for _, start in trace.variables[1:]), len(numbers)]
    series = [
        Series(number, name, values, times, np.arange(start, end))
        for number, ((name, start), end) in enumerate(zip(trace.variables, ends, strict=True), 1)
        if end > start
    ]
    if not series:
        raise Unreadable("is a CODESYS trace without samples. Run the trace, and save it again.")
    return CellTable([times, values], numbers, rows.separator, Export(series))


class _Trace:
    """Collects a trace's keys and variables while its samples are read."""

    def __init__(self) -> None:
        self.keys: dict[str, str] = {}
        self.variables: list[tuple[str, int]] = []
        """The name of each, and the index of its first sample."""
        self.skipped = SkippedLines()

    def samples(self, lines: Iterator[Line]) -> Iterator[Line]:
        count = 0
        for number, whole in lines:
            key, *cells = trimmed(whole) or [""]
            if not key and len(cells) == 2 and self.variables:
                count += 1
                yield number, cells
            elif _VARIABLE.fullmatch(key):
                self.variables.append((",".join(cells) or key, count))  # As in Matrix[1,2].
            elif not self.variables and _KEY.fullmatch(key):
                self.keys[key] = "".join(cells)
            elif (key or cells) and not _KEY_OF_A_VARIABLE.fullmatch(key):
                self.skipped.add(number)


def _time_unit(flags: str, notes: Notes) -> str:
    found = re.fullmatch(r"0x([\da-fA-F]+)|(\d+)([.,]0*)?", flags)
    bits = 0 if not found else int(found[1], 16) if found[1] else int(found[2])
    if bits & _IN_MICROSECONDS:
        return "us"
    if not bits & _IN_MILLISECONDS:
        notes.append(
            "The trace's Flags state no unit of time, and the usual one is milliseconds; "
            f"{Option('time_unit')} names another."
        )
    return "ms"
