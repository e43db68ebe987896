"""Reads the history that Home Assistant offers for download.

It has a row for each entity and change of state. A thermostat's rows have further cells for its
attributes, which other rows lack. Before the states may come hourly means of older times.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from agent.trends.columns.names import Name, parsed, tokens_of
from agent.trends.columns.vocabulary import OUTPUTS, QUANTITIES, Word
from agent.trends.files.layout import Line, Row, Rows, trimmed
from agent.trends.files.table import CellTable, Column, Export, Indices, Series, fill
from agent.trends.problems import Notes, SkippedLines, Unreadable, counted, quoted

SEPARATOR = r'"?entity_id"?([;,|\t])'

_ENTITY, _STATE, _TIME = "entity_id", "state", "last_changed"
_ENTITY_ID = re.compile(r"\w+\.\w+")
_NO_STATE = ("unavailable", "unknown")
_SWITCHED = {"on": "1", "off": "0"}
_ACTIONS = dict.fromkeys(("heating", "preheating", "humidifying"), "1")
_ACTIONS |= dict.fromkeys(("cooling", "drying"), "-1")
_ACTIONS |= dict.fromkeys(("idle", "off", "fan"), "0")
_ACTION_NOTE = "1 stands for heating or humidifying, -1 for cooling or drying, and 0 for neither"
_ATTRIBUTES: dict[str, dict[str, Word | None]] = {
    "climate": {
        "current_temperature": Word.ACTUAL,
        "temperature": Word.TARGET,
        "hvac_action": Word.ACTUATOR,
        "target_temp_low": None,
        "target_temp_high": None,
    },
    "water_heater": {"current_temperature": Word.ACTUAL, "temperature": Word.TARGET},
    "humidifier": {
        "current_humidity": Word.ACTUAL,
        "humidity": Word.TARGET,
        "action": Word.ACTUATOR,
    },
}
_ON_THE_HOUR = re.compile(r"[T ]\d\d?:00:00(\.0+)?(Z|\+00:?00)?$")
_MIN_HOURLY_MEANS = 3


def matches(head: list[Row]) -> bool:
    return any(map(_is_header, head))


def table_of(rows: Rows, notes: Notes) -> CellTable:
    skipped = SkippedLines()
    header = _header(rows.lines, skipped)
    columns = [Column(at + 1, name, []) for at, name in enumerate(header)]
    numbers = fill(columns, _states(rows.lines, header, skipped))
    skipped.refuse_many(len(numbers), "an entity, a state and a time")
    skipped.report(notes)
    if not len(numbers):
        raise Unreadable("is a Home Assistant history without states. Download a longer time.")
    history = _History(columns)
    series = [each for entity in history.entities() for each in history.series_of(entity)]
    series = [replace(each, number=at) for at, each in enumerate(_ranked(series), start=1)]
    export = Export(series, on_change=frozenset({"sp", "pv", "op", "disturbance"}))
    return CellTable(columns, numbers, rows.separator, export)


def _keys(row: Row) -> Row:
    return [re.sub(r"\W+", "_", cell.lower()) for cell in trimmed(row)]


def _is_header(row: Row) -> bool:
    return {_ENTITY, _STATE, _TIME} <= set(_keys(row))


def _header(lines: Iterator[Line], skipped: SkippedLines) -> Row:
    for number, row in lines:
        if _is_header(row):
            return _keys(row)
        if trimmed(row):
            skipped.add(number)
    raise AssertionError("`matches` has seen a header.")


def _states(lines: Iterator[Line], header: Row, skipped: SkippedLines) -> Iterator[Line]:
    """Yields the rows at the header's width, with numbers for the words that stand for them."""
    entity_at, state_at, time_at = map(header.index, (_ENTITY, _STATE, _TIME))
    for number, whole in lines:
        row = trimmed(whole)
        cells = row + [""] * (len(header) - len(row))
        if len(row) <= len(header) and _ENTITY_ID.fullmatch(cells[entity_at]) and cells[time_at]:
            state = cells[state_at].lower()
            if attributes := _ATTRIBUTES.get(cells[entity_at].partition(".")[0]):
                for at, key in enumerate(header):
                    if key in attributes:
                        cells[at] = (
                            state if state in _NO_STATE else _ACTIONS.get(cells[at], cells[at])
                        )
                # In every state but off, such as heat or eco, a thermostat controls.
                cells[state_at] = state if state in (*_NO_STATE, "off", "") else "auto"
            else:
                cells[state_at] = _SWITCHED.get(state, cells[state_at])
            yield number, cells
        elif _is_header(row) and _keys(row) != header:
            raise Unreadable(f"line {number} begins a table of other columns. Split the file.")
        elif row and not _is_header(row):
            skipped.add(number)


@dataclass(frozen=True)
class _Entity:
    id: str
    rows: Indices


class _History:
    """Finds the signals that each entity's rows hold."""

    def __init__(self, columns: list[Column]) -> None:
        self._columns = {column.header: column for column in columns[::-1]}
        self._all = columns
        stamps = self._columns[_TIME].cells()
        self._is_on_the_hour = np.array([bool(_ON_THE_HOUR.search(each)) for each in stamps])

    def entities(self) -> list[_Entity]:
        ids, codes = self._columns[_ENTITY].coded
        order = np.argsort(codes, kind="stable")
        return list(map(_Entity, ids, np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)))

    def series_of(self, entity: _Entity) -> Iterator[Series]:
        # The domain says nothing of a role: input_number is no input.
        domain, _, label = entity.id.partition(".")
        state = Series(0, entity.id, self._columns[_STATE], self._columns[_TIME], entity.rows)
        if domain not in _ATTRIBUTES:
            state = replace(state, name=parsed(label), aliases=(label,), label=label)
            yield self._without_means(state) if domain == "sensor" else state
            return
        key = tuple(tokens_of(label))
        for column in self._all:
            if column.header in _ATTRIBUTES[domain] and len(rows := _filled(column, entity.rows)):
                word, title = _ATTRIBUTES[domain][column.header], f"{entity.id}.{column.header}"
                name = Name(word, label, key, is_auxiliary=word is None)
                note = f"In {quoted(title)}, {_ACTION_NOTE}." if word is Word.ACTUATOR else ""
                yield Series(0, title, column, state.times, rows, name, (column.header,), note)
        yield replace(state, name=Name(is_auxiliary=True), label=f"{label} mode")

    def _without_means(self, series: Series) -> Series:
        """Leaves out the hourly means that stand for states which Home Assistant has purged."""
        assert series.rows is not None
        count = sum(takewhile(bool, self._is_on_the_hour[series.rows].tolist()))
        if count < _MIN_HOURLY_MEANS:
            return series
        title = quoted(series.title)
        if count == len(series.rows):
            note = f"{title} seems to hold only hourly means. Download the last few days instead."
            return replace(series, note=note)
        note = f"Left out {counted(count, 'row')} of hourly means at the start of {title}."
        return replace(series, rows=series.rows[count:], note=note)


def _filled(column: Column, rows: Indices) -> Indices:
    """Returns the rows that have this attribute, or none if it never has a value."""
    texts, codes = column.coded
    if all(texts[code] in ("", *_NO_STATE) for code in np.unique(codes[rows])):
        return rows[:0]
    return np.compress(np.array([bool(text) for text in texts])[codes[rows]], rows)


def _ranked(series: list[Series]) -> list[Series]:
    """Sets a thermostat's on and off aside if an entity of its own may hold the output."""
    names = [each.name for each in series if each.name and each.values.header == _STATE]
    if not any(name.word in OUTPUTS and QUANTITIES.isdisjoint(name.key) for name in names):
        return series
    return [
        replace(each, name=replace(each.name, word=None, is_auxiliary=True))
        if each.name and each.name.word is Word.ACTUATOR and each.values.header != _STATE
        else each
        for each in series
    ]
