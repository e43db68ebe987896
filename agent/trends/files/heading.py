"""Finds the header and the start of the data, below any titles and above any units."""

import re
from dataclasses import dataclass
from itertools import accumulate
from statistics import mode

from agent.trends.cells import VALUES, CellKind, kind_of, usual_kind
from agent.trends.columns.names import is_time, parsed
from agent.trends.files.rows import Line, Row
from agent.trends.problems import Unreadable
from agent.trends.times.units import unit_s

_SAMPLE_ROWS = 100
_MOST_LABEL_ROWS = 8
_NO_VALUE = re.compile(r"bad.*|nan|n/?a|null|none|no data|i/o timeout|#[\w/]+[!?]?|[-?:=]+", re.I)


@dataclass(frozen=True)
class Heading:
    headers: Row
    """One for each column, and empty where it has none."""
    label_rows: list[Row]
    """The header row and its neighbours, such as units and descriptions, as they were written."""
    first_row: int
    kinds: list[CellKind]
    """Of each cell in a usual row of data."""

    @property
    def width(self) -> int:
        return len(self.kinds)


def find_heading(head: list[Line], separator: str | None) -> Heading:
    rows = [row for _, row in head]
    kinds = _column_kinds(rows)
    is_data = [_is_data(row, kinds) for row in rows]
    if not any(is_data):
        raise Unreadable(_why_no_data(rows))
    at = _header_row(rows, is_data, kinds)
    if at is None:
        return Heading([""] * len(kinds), [], is_data.index(True), kinds)
    first_row = is_data.index(True, at + 1)
    near = [*range(at + 1, first_row), *range(at - 1, -1, -1)][:_MOST_LABEL_ROWS]
    others = [rows[index] for index in near if not is_data[index]]
    headers = _aligned(head[at], kinds, rows[first_row:], separator)
    headers = _completed(headers, others, rows[at - 1] if at else [])
    return Heading(headers, [rows[at], *others], first_row, kinds)


def count_roles(row: Row) -> int:
    return len({parsed(cell).word for cell in row} - {None})


def _column_kinds(rows: list[Row]) -> list[CellKind]:
    with_values = [row for row in rows if any(kind_of(cell) in VALUES for cell in row)]
    sample = with_values[len(with_values) // 2 :][:_SAMPLE_ROWS]
    if not sample:
        return []
    width = mode(map(len, sample))
    sample = [row for row in sample if len(row) == width]
    # Columns that each have their own times may end long before the sample.
    early = [row for row in with_values[:_SAMPLE_ROWS] if len(row) >= width]
    late_kinds = map(usual_kind, zip(*sample, strict=True))
    return [
        usual_kind(row[at] for row in early[1:]) if kind is CellKind.EMPTY and at else kind
        for at, kind in enumerate(late_kinds)
    ]


def _is_data(row: Row, kinds: list[CellKind]) -> bool:
    pairs = [(c, kind) for c, kind in zip(row, kinds, strict=False) if kind in VALUES and c.strip()]
    if len(row) < len(kinds) or not pairs or _counts_columns(row):
        return False
    matches = [kind_of(cell) is kind for cell, kind in pairs]
    leads_well = matches[0] or bool(_NO_VALUE.fullmatch(pairs[0][0].strip()))
    return leads_well and sum(matches) >= min(2, sum(kind in VALUES for kind in kinds))


def _counts_columns(row: Row) -> bool:
    """What pandas writes over columns without names."""
    cells = row[1:] if not row[0] else row
    return len(cells) > 2 and cells == [str(number) for number in range(len(cells))]


def _why_no_data(rows: list[Row]) -> str:
    if not any(cell.strip() for row in rows for cell in row):
        return "is empty. Export the trend again."
    return "has no rows of numbers near its start. Export a trend with times and values."


def _header_row(rows: list[Row], is_data: list[bool], kinds: list[CellKind]) -> int | None:
    last = max(at for at, data in enumerate(is_data) if data)
    run = next((at for at in range(last) if all(is_data[at : at + 3])), last)
    filled = sum(kind is not CellKind.EMPTY for kind in kinds)
    scores = {at: _score(rows[at], len(kinds)) for at in range(last) if not is_data[at]}
    # A table of pens or limits may stand above the header. Only a loop's names prove that.
    candidates = [
        at
        for at, (is_wide, roles, names) in scores.items()
        if (roles >= 2 and is_wide)
        or (at < run and (roles >= 2 or (is_wide and names > filled / 2)))
    ]
    return max(candidates, key=scores.__getitem__, default=None)


def _score(row: Row, width: int) -> tuple[bool, int, float]:
    words = {cell.strip() for cell in row if kind_of(cell) is CellKind.TEXT}
    names = [word for word in words if not _NO_VALUE.fullmatch(word) and not _is_unit(word)]
    values = sum(kind_of(cell) in VALUES for cell in row)
    is_wide = len(row) >= width - 1 and values <= len(names)
    return is_wide, count_roles(row), len(names) + any(map(is_time, names)) / 2


def _is_unit(cell: str) -> bool:
    return bool(re.fullmatch(r"[(\[].*[)\]]|%|°.|deg ?.", cell)) or cell in ("s", "ms", "min", "h")


def _aligned(header: Line, kinds: list[CellKind], data: list[Row], separator: str | None) -> Row:
    number, row = header
    row = [re.sub(r"^(#|%|//|;) *(?=\w)", "", row[0]), *row[1:]]
    used = max(at for at, kind in enumerate(kinds, start=1) if kind is not CellKind.EMPTY)
    if len(row) == used - 1 and _starts_with_row_names(row, data):
        row = ["", *row]
    elif len(row) == used - 1 and kinds[:2] == [CellKind.STAMP] * 2 and is_time(row[0]):
        row = [row[0], *row]  # The separator also stands between date and time.
    if len(row) < used or (separator == " " and len(row) != len(kinds)):
        cause = "Decimal commas need quotes or another separator. " if separator == "," else ""
        raise Unreadable(
            f"line {number} has {len(row)} headers, but the rows below have {used} cells. "
            f"{cause}Give each column one header, or delete that line."
        )
    return row + [""] * (len(kinds) - len(row))


def _starts_with_row_names(headers: Row, data: list[Row]) -> bool:
    """As R writes them. A time column with decimal commas further on must not pass for that."""
    counts_up = [row[0] for row in data[:3] if row] == ["1", "2", "3"]
    return counts_up and any("." in cell for cell in data[0]) and bool(headers)


def _own_or_left(left: str, cell: str) -> str:
    return cell or left


def _completed(headers: Row, others: list[Row], above: Row) -> Row:
    """A loop's name may stand once over its columns, and the time's header in another row."""
    named = [header.strip() for header in headers if parsed(header).word]
    if len(set(named)) < len(named) and above:
        padded = [cell.strip() for cell in above] + [""] * len(headers)
        groups = list(accumulate(padded, _own_or_left))
        headers = [f"{g} {h}".strip() if h else h for g, h in zip(groups, headers, strict=False)]
    for row in others:
        for at, cell in enumerate(row[: len(headers)]):
            if not headers[at].strip() and is_time(cell) and not unit_s(cell):
                headers[at] = cell
    return headers
