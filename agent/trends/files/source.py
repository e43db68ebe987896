"""Opens a trend file, and tells its format by its content and not by its name."""

import stat
from pathlib import Path

from agent.core.remedies import Option
from agent.trends.files.formats.known import table_in
from agent.trends.files.table import CellTable
from agent.trends.files.text import lines_of, text_rows
from agent.trends.files.workbook import workbook_rows
from agent.trends.problems import Notes, Unreadable, usage_error
from agent.trends.trend import Hints

MAX_BYTES = 250_000_000

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_FORMATS = {
    b"\x1f\x8b": "is compressed with gzip. Unpack it first.",
    b"7z\xbc\xaf": "is a 7-Zip archive. Unpack it first.",
    b"%PDF": "is a PDF document. Export the trend as CSV or xlsx.",
    b"MATLAB 5": "is a MATLAB data file. Export the trend as CSV, with writetable.",
    b"SQLite format": "is a database. Export the trend as CSV.",
}


def read_table(path: Path, hints: Hints, notes: Notes) -> CellTable:
    try:
        data = _read_bytes(path)
    except OSError as error:
        raise Unreadable(f"cannot be read ({error.strerror}). Check the name.") from error
    if data.startswith(_WORKBOOKS):
        return table_in(workbook_rows(data, hints.sheet, notes), notes)
    for signature, problem in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise Unreadable(problem)
    if hints.sheet:
        raise usage_error(
            f"{path.name} is a text file, and has no sheets.", f"Leave out {Option('sheet')}."
        )
    return table_in(text_rows(lines_of(data, hints.encoding, notes)), notes)


def _read_bytes(path: Path) -> bytes:
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise Unreadable("is a folder. Give one trend file in it.")
    if status.st_size <= MAX_BYTES:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # A pipe tells no size.
        if len(data) <= MAX_BYTES:
            return data
    raise Unreadable(
        f"is over the limit of {MAX_BYTES // 10**6} MB. Export a shorter time or fewer tags."
    )
