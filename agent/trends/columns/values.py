"""Reads a signal's values, and finds those that its logger says are bad.

Bad are text such as `Bad` or `#N/A`, a lone -9999, and values whose quality column has a word such
as Uncertain, a bad OPC code or a validity of 0. Other quality codes are not interpreted. A column
that is over 80 % bad is refused, unless the bad values are themselves of interest.
"""

import re
from collections import defaultdict
from itertools import compress

import numpy as np

from agent.core.remedies import Option
from agent.lti.arrays import Array
from agent.trends.cells import CellKind
from agent.trends.columns import vocabulary
from agent.trends.columns.channels import Channel
from agent.trends.columns.names import mentions, parsed, tokens_of
from agent.trends.columns.vocabulary import Word
from agent.trends.files.table import CellTable, Column, Indices, Mask
from agent.trends.numbers import Numbers, is_empty
from agent.trends.problems import Notes, Unreadable, counted, quoted
from agent.trends.times.stream import ABSENT

_NO_VALUE_CODES = (-999.0, -999.25, -9999.0, -9999.9, -99999.0, -32768.0, 9999.0, 99999.0)
_BAD_QUALITY = re.compile(
    r"bad|uncertain|questionable|invalid|doubtful|stale|fail|timeout|no ?data|schlecht",
    re.I,
)
_OPC_GOOD, _OPC_UA_UNCERTAIN = 192, 2**30


class SignalValues:
    """Reads the values of a table's signals. What they have in common is worked out once."""

    def __init__(self, table: CellTable, numbers: Numbers) -> None:
        self._table, self._numbers = table, numbers
        self._checked: set[Column] = set()
        self._qualities = [] if table.export else list(filter(_is_quality, table.columns))
        self._by_subject: dict[tuple[str, ...], list[Column]] = defaultdict(list)
        for column in self._qualities:
            self._by_subject[_subject(column)].append(column)

    def of(self, channel: Channel, notes: Notes) -> Array:
        """Returns a value for each row of the table, and refuses a signal that is mostly bad."""
        own = self.own(channel, notes, may_be_bad=False)
        if channel.rows is None:
            return own
        values = np.full(len(self._table.line_numbers), ABSENT)
        values[channel.rows] = own
        return values

    def own(self, channel: Channel, notes: Notes, *, may_be_bad: bool) -> Array:
        """Returns a value for each of the signal's rows: NaN if bad, and `ABSENT` if not logged."""
        column, rows = channel.column, slice(None) if channel.rows is None else channel.rows
        values = self._numbers.of(column)[rows].copy()
        is_logged = np.ones(len(values), np.bool_)
        if np.isnan(values).any():
            self._check(column)
            if channel.rows is None:
                is_logged = ~is_empty(column)
        if not may_be_bad:
            remedy = f"and {Option('decimal')}"
            self._refuse_mostly_bad(channel, is_logged, np.isnan(values), "no number", remedy)
        values[_are_codes(values)] = np.nan
        self._note_bad(channel, is_logged & np.isnan(values), notes)
        for quality in self._quality_columns(channel):
            is_bad = _says_bad(quality, rows, is_logged, notes) & np.isfinite(values)
            values[is_bad] = np.nan
            if not may_be_bad:
                what, remedy = "of bad quality", f"and {quoted(quality.title)}"
                self._refuse_mostly_bad(channel, is_logged, np.isnan(values), what, remedy)
            if is_bad.any():
                count = counted(is_bad.sum(), "value")
                notes.append(
                    f"{quoted(channel.title)} has {count} that {quoted(quality.title)} calls bad."
                )
        values[~is_logged] = ABSENT
        return values

    def _check(self, column: Column) -> None:
        if not self._table.export and column not in self._checked:
            _refuse_another_header(column, np.isnan(self._numbers.of(column)), self._table)
            self._checked.add(column)

    def _note_bad(self, channel: Channel, is_bad: Mask, notes: Notes) -> None:
        if is_bad.any():
            row = _first_row(channel, is_bad)
            notes.append(
                f"Found {counted(is_bad.sum(), 'bad cell')} in {quoted(channel.title)}, the first "
                f"{quoted(channel.column.cell(row))} on line {self._table.line_numbers[row]}."
            )

    def _refuse_mostly_bad(
        self, channel: Channel, is_logged: Mask, is_nan: Mask, what: str, also: str
    ) -> None:
        is_bad = is_logged & is_nan
        if not is_logged.any():
            raise Unreadable(f"{quoted(channel.title)} has no values. Export the trend again.")
        if is_bad.sum() > 0.8 * is_logged.sum():
            place = self._table.place(channel.column, _first_row(channel, is_bad))
            raise Unreadable(
                f"{place}, which is {what}, and so are {is_bad.sum()} of its {is_logged.sum()} "
                f"values. Check the column, {also}."
            )

    def _quality_columns(self, channel: Channel) -> list[Column]:
        """Returns the signal's quality columns.

        They are those that bear its name or its loop's, or else an unnamed one after it, or the
        table's only one.
        """
        column = channel.column
        if channel.rows is not None and not channel.other_labels:
            return [each for each in self._qualities if each is not column]
        subjects = filter(None, (_subject(column), channel.name.key if channel.name.word else ()))
        named = (self._by_subject.get(subject, []) for subject in subjects)
        own = [each for each in next(filter(None, named), []) if each is not column]
        bare = [each for each in self._by_subject[()] if each is not column]
        if len(bare) == 1 and not mentions(bare[0].header, frozenset({"status", "sts"})):
            return own or bare
        return own or [each for each in bare if each.number == column.number + 1]


def _first_row(channel: Channel, is_marked: Mask) -> int:
    """Returns the table's row for the first of a signal's own that is marked."""
    at = int(is_marked.argmax())
    return at if channel.rows is None else int(channel.rows[at])


def _refuse_another_header(column: Column, is_nan: Mask, table: CellTable) -> None:
    """Refuses a second header, below which the columns are reordered or of another loop."""
    texts = list(filter(None, dict.fromkeys(compress(column.cells(), is_nan.data))))[:200]
    headers = {each.header.strip().casefold() for each in table.columns if texts} - {""}
    for text in texts:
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


def _is_quality(column: Column) -> bool:
    return column.kind is not CellKind.EMPTY and mentions(column.header, vocabulary.QUALITY)


def _subject(column: Column) -> tuple[str, ...]:
    ignored = vocabulary.QUALITY | vocabulary.FILLER | {"opc", "code"}
    tokens = [token for token in tokens_of(column.header) if token not in ignored]
    return () if all(token.isdigit() for token in tokens) else tuple(tokens)


def _says_bad(quality: Column, own: Indices | slice, is_logged: Mask, notes: Notes) -> Mask:
    texts, rows = quality.coded[0], quality.coded[1][own]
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
