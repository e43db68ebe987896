"""Reads the cells of an xlsx, xlsb, xls or ods workbook."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from agent.core.remedies import Option
from agent.trends.files.layout import Heading, Line, Rows, count_roles, find_heading, head_of
from agent.trends.files.text import text_rows
from agent.trends.problems import Notes, Unreadable, listed, quoted, usage_error

MAX_UNPACKED_BYTES = 400_000_000
MAX_CELLS = 10_000_000

_CONTENTS = ("xl/workbook.xml", "xl/workbook.bin", "content.xml")
_LAST_CELL = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')


def workbook_rows(data: bytes, wanted: str | None, notes: Notes) -> Rows:
    with _opened(data) as book:
        return _rows(_named_sheet(book, wanted) if wanted else _only_trend(book, notes))


def every_sheet(data: bytes, wanted: str | None, notes: Notes) -> list[tuple[str, Rows]]:
    """Returns the rows of each sheet that has a table, with its name if there are several."""
    with _opened(data) as book:
        sheets = [_named_sheet(book, wanted)] if wanted else _filled_sheets(book)
        tables = [sheet for sheet in sheets if _heading(sheet)] or sheets[:1]
        if others := [quoted(sheet.name) for sheet in sheets if sheet not in tables]:
            notes.append(f"Left out the sheets without a table of numbers: {listed(others)}.")
        return [(sheet.name if len(tables) > 1 else "", _rows(sheet)) for sheet in tables]


@contextmanager
def _opened(data: bytes) -> Iterator[CalamineWorkbook]:
    try:
        if data.startswith(b"PK"):
            _check_size(data)
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            yield book
    except PasswordError as error:
        raise Unreadable("is protected by a password. Save a copy without one.") from error
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, OSError) as error:
        problem = f"is a damaged workbook, or none ({error}). Save it again as xlsx or CSV."
        raise Unreadable(problem) from error


def _check_size(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not set(_CONTENTS) & set(archive.namelist()):
            raise Unreadable("is a zip archive, and no workbook. Unpack it first.")
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            limit = f"{MAX_UNPACKED_BYTES // 10**6} MB"
            raise Unreadable(f"unpacks to over the limit of {limit}. Save the sheet as CSV.")
        for name in archive.namelist():
            with archive.open(name) as part:
                _check_area(part.read(4096))


def _check_area(start_of_sheet: bytes) -> None:
    """Refuses a huge sheet, which takes memory for every cell up to its last, even if empty."""
    if last := _LAST_CELL.search(start_of_sheet):
        width = sum((letter - 64) * 26**place for place, letter in enumerate(last[1][::-1]))
        if width * int(last[2]) > MAX_CELLS:
            raise Unreadable(
                f"has a sheet that reaches to cell {(last[1] + last[2]).decode()}, over the limit "
                f"of {MAX_CELLS // 10**6} million cells. Save the trend's sheet as CSV."
            )


def _named_sheet(book: CalamineWorkbook, wanted: str) -> CalamineSheet:
    by_number = {str(number): name for number, name in enumerate(book.sheet_names, start=1)}
    known = by_number | {name.strip().casefold(): name for name in book.sheet_names}
    if (name := known.get(wanted.strip().casefold())) is None:
        remedy = f"Give one of {listed(map(quoted, book.sheet_names))}."
        raise usage_error(f"The workbook has no sheet {quoted(wanted)}.", remedy)
    return book.get_sheet_by_name(name)


def _filled_sheets(book: CalamineWorkbook) -> list[CalamineSheet]:
    sheets = [
        book.get_sheet_by_name(each.name)
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
    ]
    sheets = [sheet for sheet in sheets if sheet.height]
    if not sheets:
        raise Unreadable("is an empty workbook. Export the trend again.")
    return sheets


def _only_trend(book: CalamineWorkbook, notes: Notes) -> CalamineSheet:
    sheets = _filled_sheets(book)
    if len(sheets) == 1:
        return sheets[0]
    ranks = [_rank(sheet) for sheet in sheets]
    best = [sheet for sheet, rank in zip(sheets, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1:
        names = listed(quoted(sheet.name) for sheet in best)
        raise Unreadable(
            f"has several sheets that may hold the trend: {names}. Give {Option('sheet', 'NAME')}."
        )
    notes.append(f"Sheet {quoted(best[0].name)} was read; {Option('sheet')} names another.")
    return best[0]


def _rank(sheet: CalamineSheet) -> tuple[bool, bool]:
    """Returns whether the sheet has a table of some length, and whether it has a loop's headers."""
    if (heading := _heading(sheet)) is None:
        return False, False
    return sheet.height - heading.first_row >= 10, count_roles(heading.headers) >= 2


def _heading(sheet: CalamineSheet) -> Heading | None:
    try:
        return find_heading(head_of(_rows(sheet).lines), None)
    except Unreadable:
        return None


def _rows(sheet: CalamineSheet) -> Rows:
    if sheet.width == 1:  # A CSV file that was opened with the wrong separator.
        return text_rows("".join(row) + "\n" for _, row in _lines(sheet))
    return Rows(_lines(sheet), None)


def _lines(sheet: CalamineSheet) -> Iterator[Line]:
    if sheet.start is None:
        return
    # Column numbers count from A, as the user sees them.
    margin = [""] * sheet.start[1]
    for number, row in enumerate(sheet.iter_rows(), start=1):
        yield number, [*margin, *map(str, row)]
