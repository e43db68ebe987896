"""Opens a trend file, and tells its format by its content and not by its name."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from agent.core.remedies import Option
from agent.trends.files.formats.known import table_in
from agent.trends.files.layout import Rows
from agent.trends.files.table import CellTable
from agent.trends.files.text import lines_of, text_rows
from agent.trends.files.workbook import every_sheet, workbook_rows
from agent.trends.problems import Notes, Unreadable, usage_error
from agent.trends.trend import Hints

MAX_BYTES = 250_000_000

_EXPORT_FACTOR = 10
"""How many times the limits of one loop's file an export of many loops may reach."""
_MAX_BYTES_HELD = 10_000_000
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_FORMATS = {
    b"\x1f\x8b": "is compressed with gzip. Unpack it first.",
    b"7z\xbc\xaf": "is a 7-Zip archive. Unpack it first.",
    b"%PDF": "is a PDF document. Export the trend as CSV or xlsx.",
    b"MATLAB 5": "is a MATLAB data file. Export the trend as CSV, with writetable.",
    b"SQLite format": "is a database. Export the trend as CSV.",
}


def read_table(path: Path, hints: Hints, notes: Notes) -> CellTable:
    with _opened(path, MAX_BYTES) as file:
        data = _all_of(file, MAX_BYTES)
    if _is_a_workbook(path, data, hints):
        return table_in(workbook_rows(data, hints.sheet, notes), notes)
    return table_in(text_rows(lines_of(data, hints.encoding, notes)), notes)


def rows_of_an_export(path: Path, hints: Hints, notes: Notes) -> Iterator[tuple[str, Rows]]:
    """Yields the rows of a file of many loops, or of each sheet. Only one of several is named."""
    with _opened(path, MAX_BYTES * _EXPORT_FACTOR) as file:
        data = file.read(_MAX_BYTES_HELD) if file.seekable() else _all_of(file, MAX_BYTES)
        if _is_a_workbook(path, data, hints):
            sheets = every_sheet(data + _all_of(file, MAX_BYTES), hints.sheet, notes)
        else:
            is_whole = not file.read(1)
            if not is_whole:
                file.seek(0)
            lines = lines_of(data, hints.encoding, notes, None if is_whole else file)
            sheets = [("", text_rows(lines))]
        for name, rows in sheets:
            yield name, replace(rows, size_factor=_EXPORT_FACTOR)


def _is_a_workbook(path: Path, start: bytes, hints: Hints) -> bool:
    """Returns False for text, and refuses any third format."""
    if start.startswith(_WORKBOOKS):
        return True
    for signature, problem in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise Unreadable(problem)
    if hints.sheet:
        raise usage_error(
            f"{path.name} is a text file, and has no sheets.", f"Leave out {Option('sheet')}."
        )
    return False


@contextmanager
def _opened(path: Path, max_bytes: int) -> Iterator[BinaryIO]:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise Unreadable("is a folder. Give one trend file in it.")
        if status.st_size > max_bytes:
            raise _too_large(max_bytes)
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise Unreadable(f"cannot be read ({error.strerror}). Check the name.") from error


def _all_of(file: BinaryIO, max_bytes: int) -> bytes:
    data = file.read(max_bytes + 1)  # A pipe tells no size.
    if len(data) > max_bytes:
        raise _too_large(max_bytes)
    return data


def _too_large(max_bytes: int) -> Unreadable:
    return Unreadable(
        f"is over the limit of {max_bytes // 10**6} MB. Export a shorter time or fewer tags."
    )
