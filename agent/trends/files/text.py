"""Decodes a text file and splits its lines into cells.

Cells are separated by a delimiter or by spaces, or labelled on each line as in a serial log: "SP:50
PV:48.2 OP:31".
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice, repeat
from statistics import median, mode
from typing import BinaryIO

from charset_normalizer import from_bytes

from agent.core.remedies import Option
from agent.site.toml_file import wide_encoding
from agent.trends.cells import VALUES, kind_of
from agent.trends.columns.names import count_known_words
from agent.trends.files.formats.known import stated_separator
from agent.trends.files.layout import HEAD_LINES, Line, Row, Rows
from agent.trends.problems import Notes, Unreadable

_HEAD_BYTES = 65_536
_CHUNK_BYTES = 1 << 20
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "big5", "cp850")
_CONTROL_CODES = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


_Splitter = Callable[[list[str], int], list[Line]]
"""Takes lines, and the number of the first."""

_SAMPLE_LINES = 60
_BATCH_CHARS = 500_000
_MAX_LINES_IN_A_CELL = 5
_ARROW = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> ")
_DATE = r"(?:\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\d\d? [^\W\d]{3,9} \d{4})"
_SPACED_CELL = re.compile(
    rf'"([^"]*)"|((?:{_DATE} +)?\d+:[\d:.,+Z-]+(?: [AaPp][Mm]\b)?(?!\S)'
    r"|(?i:date +time|datum +(?:uhr)?zeit)\b"
    r"|[^\s(\[]+ ?[(\[][^)\]]*[)\]](?!\S)|\S+)"
)
_SINGLE_SPACED_CELL = re.compile(r'("[^"]*"|[^ ]+| )(?: |$)')

_PAIR = re.compile(
    r"(?<![\w.])(?!T\d\d:)((?:[A-Za-z]{3,12} )?[^\W\d][\w.]*(?: ?[(\[][^)\]]*[)\]])?) ?[:=][ \t]*"
    r"([+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?(?![\d:])|nan|inf|ovf)"
)
_LEADING_STAMP = re.compile(r"\[?((?:[\d/.-]{8,10}[ T])?\d+:\d\d:\d\d(?:\.\d+)?|\d[\d.]*)")
_MAX_LINE_CHARS = 2000


def lines_of(
    data: bytes, encoding: str | None, notes: Notes, whole: BinaryIO | None = None
) -> Iterator[str]:
    """Decodes the data. Or they are only the start of the `whole`, which is read as needed."""
    encoding = encoding or wide_encoding(data)
    if encoding is None:
        data = data.rstrip(b"\x00\x1a")  # A logger's unused space, and the end mark of DOS.
        _refuse_what_is_no_text(data[:_HEAD_BYTES].decode("latin-1"))
        encoding = "utf-8" if _is_utf8(data) else _code_page(data, notes)
    try:
        head = codecs.getincrementaldecoder(encoding)("replace").decode(data[:_HEAD_BYTES])
    except UnicodeError as error:
        raise Unreadable(f"is not in {encoding} ({error}). Check {Option('encoding')}.") from error
    _refuse_what_is_no_text(head)
    # CR CR LF would otherwise count as two lines.
    newline = "\n" if head.count("\r\r\n") == head.count("\n") > 0 else ""
    text = io.TextIOWrapper(whole or io.BytesIO(data), encoding, "replace", newline)
    # Files that were joined have a byte-order mark at each seam.
    return map(str.lstrip, text, repeat("\ufeff"))


def _refuse_what_is_no_text(head: str) -> None:
    if len(_CONTROL_CODES.findall(head)) > max(len(head) / 50, 2):
        raise Unreadable(
            "is a binary file. Export the trend as CSV or xlsx; "
            f"if it is text, give {Option('encoding')}."
        )
    if re.match(r"""[\s\ufeff]*(<\?xml|<!doctype|<html|<table|\[?\s*\{\s*")""", head, re.I):
        raise Unreadable("holds XML, HTML or JSON. Export the trend as CSV or xlsx.")


def _is_utf8(data: bytes) -> bool:
    if data.startswith(codecs.BOM_UTF8) or data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _CHUNK_BYTES):
            decoder.decode(data[start : start + _CHUNK_BYTES])
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes, notes: Notes) -> str:
    """Guesses the code page. Only words depend on it: digits and separators are the same in all."""
    words = b"\n".join(line for line in data[:_HEAD_BYTES].splitlines() if not line.isascii())
    words = words[:4096]
    known = {page: count_known_words(words.decode(page, "replace")) for page in _CODE_PAGES}
    likely = [page for page, count in known.items() if count == max(known.values())]
    page = likely[0]
    # A lone degree sign or umlaut is too little for statistics.
    if len(likely) > 1 and re.search(rb"[\x80-\xff]{4}", words):
        best = from_bytes(words, cp_isolation=likely).best()
        page = best.encoding if best else page
    notes.append(
        f"The file is not UTF-8, and was read as {page}; {Option('encoding')} names another."
    )
    return page


def text_rows(lines: Iterator[str]) -> Rows:
    head = list(islice(lines, HEAD_LINES))
    sample = [line for line in head if re.search(r"\d", line)][-_SAMPLE_LINES:]
    every: Iterator[str] = chain(head, lines)
    if _mostly(sample, r'"([^"]|"")*[,;\t]([^"]|"")*"[,;]*\s*$'):
        return text_rows(line.strip(",;\r\n")[1:-1].replace('""', '"') + "\n" for line in every)
    if stated := stated_separator(head):
        split = _single_spaced if stated == " " else partial(_delimited, stated)
        return Rows(_in_batches(every, split), stated)
    if labels := _labels_of(head, sample):
        return Rows(_labelled_lines(every, labels), None)
    separator = _separator([_ARROW.sub("", line) for line in sample])
    if _mostly(sample, _ARROW.pattern):  # The Arduino serial monitor's own time stamps.
        every = (line.replace(" -> ", separator, 1) for line in every)
    if separator != " ":
        return Rows(_in_batches(every, partial(_delimited, separator)), separator)
    width = mode(len(_spaced(line)) for line in sample)
    usual = next(row for line in sample[::-1] if len(row := _spaced(line)) == width)
    return Rows(_in_batches(every, partial(_spaced_lines, usual)), separator)


def _mostly(sample: list[str], pattern: str) -> bool:
    return sum(bool(re.match(pattern, line)) for line in sample) > 0.8 * len(sample)


def _separator(sample: list[str]) -> str:
    """Returns the separator that leaves the fewest digits outside numbers and time stamps."""
    rows = {each: [_split(line, each) for line in sample] for each in "\t;|, "}
    plausible = [each for each in rows if sample and median(map(_count_values, rows[each])) >= 2]
    if set(plausible) & set("\t;|"):  # Spaces also stand within names and time stamps.
        plausible = [each for each in plausible if each != " "]
    present = [each for each in "\t;|," if _mostly(sample, f".*[{each}]")]
    return min(plausible or present or ",", key=lambda each: _stray_digits(rows[each]))


def _split(line: str, separator: str) -> Row:
    if separator == " ":
        return _spaced(line[:10_000])
    text = line[:10_000].replace("\r", "")
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])


def _count_values(row: Row) -> int:
    return sum(kind_of(cell) in VALUES for cell in row)


def _stray_digits(rows: list[Row]) -> int:
    strays = (cell for row in rows for cell in row if kind_of(cell) not in VALUES)
    return sum(map(str.isdigit, "".join(strays)))


def _spaced(line: str) -> Row:
    return [in_quotes or bare for in_quotes, bare in _SPACED_CELL.findall(line)]


def _in_batches(lines: Iterator[str], split: _Splitter) -> Iterator[Line]:
    """Splits many lines at a time, since a Python call for each of a million takes seconds."""

    def batches() -> Iterator[list[Line]]:
        first, size = 1, HEAD_LINES
        while batch := list(islice(lines, size)):
            for _ in range(_MAX_LINES_IN_A_CELL):
                if "".join(batch).count('"') % 2:
                    batch += islice(lines, 1)
            rows = split(batch, first)
            yield rows if batch[-1].endswith(("\n", "\r")) else _without_a_cut_end(rows)
            first += len(batch)
            size = min(max(_BATCH_CHARS // (len(batch[-1]) + 1), _SAMPLE_LINES), HEAD_LINES)

    return chain.from_iterable(batches())


def _spaced_lines(usual: Row, batch: list[str], first: int) -> list[Line]:
    words = [len(cell.split()) for cell in usual]
    at = words.index(max(words))
    end, count = at + words[at], sum(words)
    is_plain = first > 1 and count - words[at] == len(usual) - 1 and '"' not in "".join(batch)
    rows = list(map(str.split, batch))
    for row, line in zip(rows, batch, strict=True):
        if is_plain and len(row) == count:
            row[at:end] = [" ".join(row[at:end])]
        else:
            row[:] = _as_a_header(line, len(usual)) or _spaced(line)
    return list(enumerate(rows, start=first))


def _single_spaced(batch: list[str], first: int) -> list[Line]:
    """Splits lines at single spaces. A further space stands for a cell without a value."""
    rows = (_SINGLE_SPACED_CELL.findall(line.rstrip()) for line in batch)
    return [(at, [cell.strip('"') for cell in row]) for at, row in enumerate(rows, start=first)]


def _as_a_header(line: str, width: int) -> Row | None:
    """Splits a header, which may have spaces in its names or other separators than the data."""
    text = re.sub(r"(?i)\b(date|datum) +(?=time|zeit|uhrzeit)", r"\1 ", line.strip().lstrip("#% "))
    for row in (_spaced(text), re.split(r"\s{2,}|\t", text), re.split(r"\s*[,;]\s*", text)):
        if len(row) == width and not _count_values(row):
            return row
    return None


def _delimited(separator: str, batch: list[str], first: int) -> list[Line]:
    reader = csv.reader(batch, delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        if len(rows := list(reader)) == len(batch):
            return list(enumerate(rows, start=first))
    return _with_cells_over_lines(separator, batch, first)


def _with_cells_over_lines(separator: str, batch: list[str], first: int) -> list[Line]:
    reader = csv.reader(batch, delimiter=separator, skipinitialspace=True)
    lines, number = [], first
    try:
        for row in reader:
            if _swallowed_rows(row):
                raise csv.Error
            lines.append((number, row))
            number = first + reader.line_num
    except csv.Error as error:
        problem = "has a quote that is never closed, or a cell of no sensible length"
        raise Unreadable(f"line {number} {problem}. Fix or delete that line.") from error
    return lines


def _swallowed_rows(row: Row) -> bool:
    lines = (line for cell in row for line in cell.splitlines()[1:])
    return sum(bool(re.search(r"\d[,;|\t]", line)) for line in lines) >= _MAX_LINES_IN_A_CELL


def _without_a_cut_end(lines: list[Line]) -> list[Line]:
    """Drops a truncated last cell: in a file still being written, 45.27 may end as 4."""
    number, row = lines[-1]
    above = lines[-2][1] if len(lines) > 1 else []
    if len(row) == len(above) > 0 and _is_cut(row[-1], above[-1]):
        return [*lines[:-1], (number, row[:-1])]
    return lines


def _is_cut(cell: str, above: str) -> bool:
    """Returns True if the cell lost digits before the decimal mark. Lost decimals do no harm."""
    whole, whole_above = (re.match(r"[+-]?\d*", text.strip()) for text in (cell, above))
    assert whole and whole_above
    return whole[0] == cell.strip() and 0 < len(whole[0]) < len(whole_above[0])


def _labels_of(head: list[str], sample: list[str]) -> list[str]:
    """Returns the labels of a serial log, or nothing if the file is no such log."""
    if sum(len(_pairs(line)) >= 2 for line in sample) <= 0.8 * len(sample):
        return []
    counts = Counter(label for line in head for label in _pairs(line))
    return [label for label, count in counts.items() if count >= max(counts.values()) / 2]


def _labelled_lines(lines: Iterable[str], labels: list[str]) -> Iterator[Line]:
    """Yields a serial log's rows. What precedes the first label, usually a stamp, is column 1."""
    yield 0, ["", *labels]
    for number, line in enumerate(lines, start=1):
        pairs = _pairs(line)
        if len(pairs.keys() & labels) >= 2:
            stamp = _LEADING_STAMP.match(line)
            yield number, [stamp[1] if stamp else "", *map(pairs.get, labels, repeat(""))]
        elif line.strip():
            yield number, ["#"]  # It is counted as a comment.


def _pairs(line: str) -> dict[str, str]:
    return dict(_PAIR.findall(line[:_MAX_LINE_CHARS]))
