"""Encodings, workbooks, limits, and files that are no trend."""

import gzip
import io
import zipfile
from datetime import datetime, timedelta

import openpyxl
import pytest

from agent.site.toml_file import FileError
from agent.trends.files import source, table, workbook
from agent.trends.reader import read_trend
from agent.trends.trend import Hints
from tests.trends.known import COUNT, OP, PV, SP, START, assert_known, plain, read, refusal


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    rows = plain()
    rows[31] = "30,50,Bad,25"
    assert_known(trend := read(tmp_path, end.join(rows).encode(encoding)), without=[30])
    assert "line 32" in trend.notes[0]


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1252", "Zeit,Sollwert °C,Istwert °C,Stellgröße"),
        ("cp850", "Zeit,Sollwert °C,Istwert °C,Stellgröße"),
        ("cp1251", "Время,Уставка,Измерение,Выход"),
        ("gbk", "时间,设定值,测量值,输出"),
        ("cp932", "時刻,設定値,測定値,操作量"),
    ],
)
def test_legacy_code_pages(tmp_path, encoding, header):
    trend = read(tmp_path, "\r\n".join([header, *plain()[1:]]).encode(encoding))
    assert_known(trend)
    assert ",".join(trend.columns.values()) == header


def test_a_named_encoding(tmp_path):
    text = "\n".join(["Time,Ροή.SP,Ροή.PV,Ροή.OP", *plain()[1:]])
    assert read(tmp_path, text.encode("cp1253"), encoding="cp1253").name == "Ροή"


def test_a_loggers_unused_space(tmp_path):
    assert_known(read(tmp_path, "\n".join([*plain(), "\0" * 9000])))


def zipped(name, content):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n", "is empty"),
        (b"Time,SP,PV,OP\n", "no rows of numbers"),
        (b"Time,SP,PV,OP\n0,5,5,3\n", "fewer than two rows"),
        (b"Dear all,\nthe trend follows.\n", "no rows of numbers"),
        (bytes(range(256)) * 20, "binary"),
        (b"%PDF-1.7", "PDF"),
        (gzip.compress(b"1,2", mtime=0), "Unpack"),
        (zipped("trend.csv", "1,2"), "Unpack"),
        (zipped("xl/workbook.xml", "<"), "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged"),
        (b'[{"pv": 1}]', "JSON"),
        (b"1," * 5000, "columns"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_is_no_trend(tmp_path, content, words):
    assert words in refusal(tmp_path, content)


@pytest.mark.parametrize(("name", "words"), [(".", "is a folder"), ("none.csv", "cannot be read")])
def test_what_is_no_file(tmp_path, name, words):
    with pytest.raises(FileError, match=words):
        read_trend(tmp_path / name, Hints())


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    with pytest.raises(FileError, match="over the limit of 250 MB"):
        read_trend(tmp_path / "big.csv", Hints())


def test_too_many_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", COUNT - 1)
    assert "over the limit" in refusal(tmp_path, plain())


def test_a_file_longer_than_a_block(tmp_path):
    rows = [f"{START + timedelta(seconds=at)};{at % 97},5;{at % 89}" for at in range(60_000)]
    trend = read(tmp_path, ["Time;PV;OP", *rows])
    assert trend.time_s.tolist() == list(range(60_000))
    assert trend.pv.tolist() == [at % 97 + 0.5 for at in range(60_000)]


def book(**sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for name, rows in sheets.items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(row)
    made.save(data := io.BytesIO())
    return data.getvalue()


def sheet(time=lambda at: at):
    return [["Time", "SP", "PV", "OP"], *([time(i), SP[i], PV[i], OP[i]] for i in range(COUNT))]


def before_midnight(at):
    return datetime(2024, 3, 5, 23, 59, 30) + timedelta(seconds=at / 2)


@pytest.mark.parametrize(
    "time",
    [
        before_midnight,
        lambda at: before_midnight(at).time(),
        lambda at: before_midnight(at).isoformat(),
        lambda at: timedelta(seconds=86_370 + at / 2),
        lambda at: at / 2,
    ],
    ids=["date", "time", "text", "duration", "number"],
)
def test_a_workbooks_times(tmp_path, time):
    assert_known(read(tmp_path, book(Data=sheet(time))), 0.5)


def test_a_table_in_the_middle_of_a_sheet(tmp_path):
    rows = [[], [None, None, "Step test"], [], *([None, None, *row] for row in sheet())]
    rows[34][4] = "#N/A"
    assert_known(trend := read(tmp_path, book(Data=rows), pv="5"), without=[30])
    assert "line 35" in " ".join(trend.notes)


def test_numbers_that_a_spreadsheet_kept_as_text(tmp_path):
    rows = sheet()
    for row in rows[1::3]:
        row[1:] = [f"{value:.2f}".replace(".", ",") for value in row[1:]]
    assert_known(read(tmp_path, book(Data=rows)))


def test_a_csv_file_in_a_sheets_first_column(tmp_path):
    assert_known(read(tmp_path, book(Data=[[row] for row in plain()])))


def test_the_sheet_with_the_trend_is_found(tmp_path):
    assert_known(read(tmp_path, book(Notes=[["Kc", 2], ["Ti", 9]], Empty=[], Data=sheet())))


def test_two_sheets_with_trends(tmp_path):
    data = book(Before=sheet()[:50], After=sheet())
    assert '"Before", "After". Give --sheet' in refusal(tmp_path, data)
    assert_known(read(tmp_path, data, sheet="after"))
    assert_known(read(tmp_path, data, sheet="2"))
    assert "no sheet" in refusal(tmp_path, data, sheet="Later")


def test_a_workbook_that_unpacks_to_too_much(tmp_path, monkeypatch):
    data = book(Data=sheet())
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 2 * len(data))
    assert "unpacks to over the limit" in refusal(tmp_path, data)


def test_a_stray_cell_far_from_the_table(tmp_path):
    made = openpyxl.Workbook()
    made.active["A1"], made.active["ZZ20000"] = 1, 1
    made.save(data := io.BytesIO())
    assert "ZZ20000" in refusal(tmp_path, data.getvalue())
