"""Reads the heattest.txt that Klipper writes for `PID_CALIBRATE WRITE_FILE=1`.

A line `pwm: time duty` stands for each change of the heater, which is off until the first. A line
`time temperature` follows for each reading. Times are in seconds, and the duty is from 0 to 1.
"""

import re
from collections.abc import Iterator

import numpy as np

from agent.trends.cells import CellKind, kind_of
from agent.trends.columns.names import Name
from agent.trends.columns.vocabulary import Word
from agent.trends.files.layout import Line, Row, Rows
from agent.trends.files.table import CellTable, Column, Export, Series, fill
from agent.trends.problems import Notes, SkippedLines, Unreadable

SEPARATOR = r"pwm:( )\s*[\d.,]+ +[\d.,]+\s*$"

_PWM = "pwm:"


def matches(head: list[Row]) -> bool:
    return any(words[:1] == [_PWM] and _are_a_sample(words[1:]) for words in map(_words, head))


def table_of(rows: Rows, notes: Notes) -> CellTable:
    skipped = SkippedLines()
    times, values = Column(1, "Time (s)", []), Column(2, "Value", [])
    is_pwm: list[bool] = []
    numbers = fill([times, values], _samples(rows.lines, is_pwm, skipped))
    skipped.refuse_many(len(numbers), "a time and a value")
    skipped.report(notes)
    if all(is_pwm):
        raise Unreadable("is a Klipper heat test without temperatures. Run the test again.")
    readings, duties = np.flatnonzero(np.logical_not(is_pwm)), np.flatnonzero(is_pwm)
    note = "The pwm: lines are the output, from 0 to 1. The heater was off before the first."
    series = [
        Series(2, "temperature", values, times, readings, Name(Word.PV)),
        Series(3, "pwm", values, times, duties, Name(Word.OP), note=note),
    ]
    export = Export(series, on_change=frozenset({"op"}), initial_op=0.0)
    return CellTable([times, values], numbers, rows.separator, export)


def _samples(lines: Iterator[Line], is_pwm: list[bool], skipped: SkippedLines) -> Iterator[Line]:
    for number, row in lines:
        words = _words(row)
        is_duty = words[:1] == [_PWM]
        if _are_a_sample(words[is_duty:]):
            is_pwm.append(is_duty)
            yield number, words[is_duty:]
        elif re.search(r"pwm.*\d", " ".join(words)) or (words and is_pwm[-1:] == [True]):
            # If a switch were left out, the heater would seem to stay as it was.
            raise Unreadable(f"line {number} is no `pwm: time duty`. Fix or delete that line.")
        elif words:
            skipped.add(number)


def _words(row: Row) -> Row:
    """Splits a row at white space, since a spreadsheet may have kept a line in one cell."""
    return " ".join(row).lower().rstrip(",; ").split()


def _are_a_sample(cells: Row) -> bool:
    return len(cells) == 2 and all(kind_of(cell) is CellKind.NUMBER for cell in cells)
