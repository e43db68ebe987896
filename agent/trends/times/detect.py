"""Whether a column, by its header and a sample of its cells, looks like part of a time."""

from collections import Counter

import numpy as np

from agent.lti.arrays import Array
from agent.trends.cells import CellKind
from agent.trends.columns import vocabulary
from agent.trends.columns.names import is_among, is_time, parsed, tokens_of
from agent.trends.files.table import Column
from agent.trends.numbers import sampled
from agent.trends.times.epochs import are_dates
from agent.trends.times.forms import TO_SHAPE, Form, form_of
from agent.trends.times.units import unit_in_header_s, unit_s


def usual_form(column: Column) -> Form:
    shapes = Counter(cell.translate(TO_SHAPE) for cell in column.sample)
    return next(filter(None, (form_of(shape) for shape, _ in shapes.most_common())), Form())


def tells_time(column: Column) -> bool:
    if column.kind is not CellKind.NUMBER:
        return column.kind is CellKind.STAMP
    if column.header.strip().startswith("T") and tokens_of(column.header) == ["t"]:
        return bool(unit_in_header_s(column.header))  # Else as likely a temperature.
    if tokens_of(column.header) in (["x"], ["sample"]) and unit_in_header_s(column.header):
        return _runs_one_way(column)
    if not is_time(column.header) or parsed(column.header).word:
        return False
    if is_among(column.header, vocabulary.TIME) and not holds_milliseconds(column):
        return len(set(column.sample)) > 1
    return _runs_one_way(column)


def is_counter(column: Column) -> bool:
    values = sampled(column)[:20] if column.kind is CellKind.NUMBER else np.empty(0)
    return len(values) > 2 and bool((np.diff(values) == 1).all()) and values[0] % 1 == 0


def _runs_one_way(column: Column) -> bool:
    steps = np.diff(sampled(column))
    signs = np.sign(steps[steps != 0])
    return len(signs) > 0 and abs(signs.mean()) > 0.8 and not holds_milliseconds(column)


def is_unnamed_time(column: Column, columns: list[Column]) -> bool:
    """It moves on steadily from each row to the next, as no signal does for long."""
    if column.kind is not CellKind.NUMBER:
        return False
    if tokens_of(column.header) not in ([], ["t"]):
        is_first = column is columns[0] and not parsed(column.header).word
        return is_first and are_dates(sampled(column)) and _is_steady(sampled(column))
    if is_counter(column) and not column.header.strip():
        has_headers = any(each.header.strip() for each in columns)
        following = columns[columns.index(column) + 1 :][:1]
        if has_headers or any(is_unnamed_time(each, columns) for each in following):
            return False
    return _is_steady(sampled(column))


def _is_steady(values: Array) -> bool:
    steps = np.diff(values) * np.sign(values[-1:] - values[:1])
    if len(steps) < 2 or np.mean(steps > 0) < 0.95:
        return False
    early, late = np.median(steps[:19]), np.median(steps[-19:])
    spread = np.median(np.abs(steps[:19] - early))
    middle = np.median(steps[20:39]) if len(steps) > 40 else early
    return bool(spread <= 0.3 * early and 0.5 * middle < late < 2 * middle)


def is_date_only(column: Column) -> bool:
    form = usual_form(column)
    if not form.clock or not form.date:
        return not form.clock
    return len({cell[cell.find(":") - 2 :] for cell in column.sample}) == 1


def holds_milliseconds(column: Column) -> bool:
    if column.kind is not CellKind.NUMBER or unit_s(column.header) != 1e-3:
        return False
    values = sampled(column)
    return bool(((values >= 0) & (values < 1000)).all() and not (np.diff(values) > 0).all())
