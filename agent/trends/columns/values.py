"""Reads a signal's values, and finds those that its logger says are bad.

Bad are text such as `Bad` or `#N/A`, a lone -9999, and values whose quality column has a word such
as Uncertain, a bad OPC code or a validity of 0. Other quality codes are not interpreted. A column
that is over 80 % bad is refused.
"""

import re
from itertools import compress

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.cells import CellKind
from agent.trends.columns import vocabulary
from agent.trends.columns.channels import Channel
from agent.trends.columns.names import mentions, parsed, tokens_of
from agent.trends.columns.vocabulary import Word
from agent.trends.files.table import CellTable, Column, Mask
from agent.trends.numbers import Numbers, is_empty
from agent.trends.problems import Notes, Unreadable, counted, quoted
from agent.trends.times.stream import ABSENT

_NO_VALUE_CODES = (-999.0, -999.25, -9999.0, -9999.9, -99999.0, -32768.0, 9999.0, 99999.0)
_BAD_QUALITY = re.compile(
    r"bad|uncertain|questionable|invalid|doubtful|stale|fail|timeout|no ?data|schlecht",
    re.I,
)
_OPC_GOOD, _OPC_UA_UNCERTAIN = 192, 2**30


def values_of(channel: Channel, table: CellTable, numbers: Numbers, notes: Notes) -> Array:
    """Returns a value for each row of the table: NaN if bad, and `ABSENT` if not logged."""
    values = numbers.of(channel.column).copy()
    is_logged = rows_of(channel, len(values))
    if np.isnan(values).any():
        if not table.export:
            _refuse_another_header(channel.column, np.isnan(values), table)
        if channel.rows is None:
            is_logged &= ~is_empty(channel.column)
    values[~is_logged] = np.nan
    _refuse_mostly_bad(
        channel, table, is_logged, np.isnan(values), "no number", f"and {Option('decimal')}"
    )
    values[_are_codes(values)] = np.nan
    _note_bad(channel, table, is_logged & np.isnan(values), notes)
    for quality in [] if table.export else _quality_columns(channel, table.columns):
        is_bad = _says_bad(quality, is_logged, notes) & np.isfinite(values)
        values[is_bad] = np.nan
        remedy = f"and {quoted(quality.title)}"
        _refuse_mostly_bad(channel, table, is_logged, np.isnan(values), "of bad quality", remedy)
        if is_bad.any():
            count = counted(is_bad.sum(), "value")
            notes.append(
                f"{quoted(channel.title)} has {count} that {quoted(quality.title)} calls bad."
            )
    values[~is_logged] = ABSENT
    return values


def rows_of(channel: Channel, count: int) -> Mask:
    """Marks the rows of the table that belong to a signal."""
    is_own = np.full(count, channel.rows is None)
    if channel.rows is not None:
        is_own[channel.rows] = True
    return is_own


def _note_bad(channel: Channel, table: CellTable, is_bad: Mask, notes: Notes) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        notes.append(
            f"Found {counted(is_bad.sum(), 'bad cell')} in {quoted(channel.title)}, the first "
            f"{quoted(channel.column.cell(row))} on line {table.line_numbers[row]}."
        )


def _refuse_mostly_bad(
    channel: Channel, table: CellTable, is_logged: Mask, is_nan: Mask, what: str, also: str
) -> None:
    is_bad = is_logged & is_nan
    if not is_logged.any():
        raise Unreadable(f"{quoted(channel.title)} has no values. Export the trend again.")
    if is_bad.sum() > 0.8 * is_logged.sum():
        raise Unreadable(
            f"{table.place(channel.column, int(is_bad.argmax()))}, which is {what}, and so are "
            f"{is_bad.sum()} of its {is_logged.sum()} values. Check the column, {also}."
        )


def _refuse_another_header(column: Column, is_nan: Mask, table: CellTable) -> None:
    """Refuses a second header, below which the columns are reordered or of another loop."""
    headers = {each.header.strip().casefold() for each in table.columns} - {""}
    for text in list(dict.fromkeys(compress(column.cells(), is_nan.tolist())))[:200]:
        folded = text.strip().casefold()
        is_header = folded in headers or parsed(text).word in (Word.SP, Word.PV, Word.OP)
        if is_header and folded != column.header.strip().casefold():
            row = next(row for row, cell in enumerate(column.cells()) if cell == text)
            raise Unreadable(
                f"{table.place(column, row)}, so another table begins there. Split the file."
            )


def _are_codes(values: Array) -> Mask:
    """Marks no-value codes such as -9999, where they are far from every other value."""
    is_code = np.isin(values, _NO_VALUE_CODES)
    rest = values[~is_code & np.isfinite(values)]
    if not is_code.any() or not len(rest):
        return np.zeros(len(values), np.bool_)
    return is_code & (np.abs(values) > 2 * float(np.abs(rest).max()))


def _quality_columns(channel: Channel, columns: list[Column]) -> list[Column]:
    """Returns the signal's quality columns.

    They are those that bear its name, or else an unnamed one after it, or the table's only one.
    """
    every = [c for c in columns if c is not channel.column and _is_quality(c)]
    if channel.rows is not None and not channel.other_labels:
        return every
    own = [c for c in every if _subject(c) and _subject(c) == _subject(channel.column)]
    bare = [c for c in every if not _subject(c)]
    if len(bare) == 1 and not mentions(bare[0].header, frozenset({"status", "sts"})):
        return own or bare
    return own or [c for c in bare if c.number == channel.column.number + 1]


def _is_quality(column: Column) -> bool:
    return column.kind is not CellKind.EMPTY and mentions(column.header, vocabulary.QUALITY)


def _subject(column: Column) -> list[str]:
    ignored = vocabulary.QUALITY | vocabulary.FILLER | {"opc", "code"}
    tokens = [token for token in tokens_of(column.header) if token not in ignored]
    return [] if all(token.isdigit() for token in tokens) else tokens


def _says_bad(quality: Column, is_logged: Mask, notes: Notes) -> Mask:
    texts, rows = quality.coded
    codes = {text: code for text in texts if (code := _code(text)) is not None}
    is_validity = mentions(quality.header, frozenset({"validity", "valid"}))
    is_opc = any(_OPC_GOOD <= code < 256 for code in codes.values())
    bad = {text for text in texts if _BAD_QUALITY.search(text)}
    if "" in texts:  # FactoryTalk leaves it empty, or says error, disabled, stale or unset.
        bad |= {"E", "D", "S", "U"}
    if is_validity:
        bad |= {text for text in texts if codes.get(text) == 0 or text.lower() == "false"}
    elif is_opc:
        bad |= {text for text, code in codes.items() if code < _OPC_GOOD}
    bad |= {text for text, code in codes.items() if abs(code) >= _OPC_UA_UNCERTAIN}
    unknown = {codes.get(texts[at]) for at in np.unique(rows[is_logged]) if texts[at] not in bad}
    if len(unknown - {None}) > 1 and not is_opc and not is_validity:
        notes.append(f"{quoted(quality.title)} changes, but its codes are not known, and unused.")
    return np.array([text in bad for text in texts])[rows]


def _code(text: str) -> int | None:
    if re.fullmatch(r"0x[\da-f]{1,16}", text, re.I):
        return int(text, 16)
    whole = re.fullmatch(r"(-?\d{1,18})([.,]0*)?", text)
    return int(whole[1]) if whole else None
