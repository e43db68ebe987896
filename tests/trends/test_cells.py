"""Numbers in their spellings, bad cells, and rows that are no data."""

import re

import numpy as np
import pytest

from tests.trends.known import COUNT, PV, assert_known, lines, notes_of, plain, read, refusal


def with_cell(text, column=2, at=(30,)):
    rows = [row.split(",") for row in plain()]
    for row in at:
        rows[row + 1][column] = text
    return [",".join(row) for row in rows]


@pytest.mark.parametrize("column", [1, 2, 3])
@pytest.mark.parametrize(
    "text",
    [
        "Bad",
        "",
        "NaN",
        "inf",
        "#N/A",
        "I/O Timeout",
        "Out of Serv",
        "-9999",
        "3.4e38",
        "5_0",
        "50 psi",
    ],
)
def test_a_bad_cell_leaves_a_gap(tmp_path, text, column):
    assert_known(trend := read(tmp_path, with_cell(text, column)), without=[30])
    assert "Left out 1 of 120 samples" in notes_of(trend) and "line 32" in notes_of(trend)


def test_bad_cells_from_the_first_row_on(tmp_path):
    assert_known(read(tmp_path, with_cell("Bad", at=range(70))), without=range(70))


def test_a_column_that_is_nearly_all_bad(tmp_path):
    assert 'has "Bad" in PV' in refusal(tmp_path, with_cell("Bad", at=range(3, COUNT)))


def test_without_times_a_bad_row_still_takes_its_time(tmp_path):
    rows = ["SP,PV,OP", *lines("{sp},{pv},{op}")]
    rows[11], rows[21], rows[31] = "Bad,Bad,Bad", "#N/A,#N/A,#N/A", "50,49"
    rows[50:50] = ["SP,PV,OP", "", "# paused", "Heater on"]
    assert_known(read(tmp_path, rows, dt_s=1), without=[10, 20, 30])


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("Quality", "Good", "Bad_NotConnected"),
        ("PV Quality", "192", "24"),
        ("PV.Status", "Good", "Uncertain"),
        ("Validity", "1", "0"),
        ("StatusCode", "0x00000000", "0x80000000"),
    ],
)
def test_values_of_bad_quality_are_left_out(tmp_path, header, good, bad):
    rows = [f"Time,SP,PV,{header},OP", *lines(f"{{s}},{{sp}},{{pv}},{good},{{op}}")]
    rows[31] = f"30,50,0,{bad},25"
    assert_known(trend := read(tmp_path, rows), without=[30])
    assert "calls bad" in notes_of(trend)


def test_units_in_cells(tmp_path):
    rows = [row.replace(".", ",") for row in lines("{s} s;{sp}°C;{pv} m³/h;{op} %")]
    assert_known(read(tmp_path, ["Time;SP;PV;OP", *rows]))


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "\N{NO-BREAK SPACE},", "'."])
def test_thousands_separators(tmp_path, marks):
    spelled = str.maketrans(",.", marks)
    rows = [f"{at};{1200:,};{pv * 20:,.1f};40".translate(spelled) for at, pv in enumerate(PV)]
    trend = read(tmp_path, ["Time;SP;PV;OP", *rows])
    np.testing.assert_allclose(trend.pv, PV * 20)
    assert set(trend.sp) == {1200}


@pytest.mark.parametrize(
    ("mark", "word", "other"), [(".", "point", "comma"), (",", "comma", "point")]
)
def test_three_digits_after_a_mark_may_be_either(tmp_path, mark, word, other):
    rows = ["Time;PV;OP", *(f"{at};1{mark}{200 + at};40" for at in range(20))]
    message = refusal(tmp_path, rows)
    assert f'line 2 has "1{mark}200" in PV' in message and "--decimal" in message
    assert read(tmp_path, rows, decimal=word).pv[1] == 1.201
    assert read(tmp_path, rows, decimal=other).pv[1] == 1201


def test_three_decimals_throughout_are_decimals(tmp_path):
    trend = read(tmp_path, ["Time\tSP\tPV\tOP", *lines("{t}\t{sp:.3f}\t{pv:.3f}\t{op:.3f}")])
    assert_known(trend)
    assert "--decimal" in notes_of(trend)


def test_a_decimal_mark_that_the_numbers_rule_out(tmp_path):
    assert "--decimal" in refusal(tmp_path, plain(), decimal="comma")


@pytest.mark.parametrize(
    "template", ["{s};{sp};{pv};{op}", "{i};{sp:g};{pv:g};{op:g}", "{i};{sp:.0f};{pv:.2f};{op:.0f}"]
)
def test_decimal_commas_between_commas_are_refused(tmp_path, template):
    rows = [row.replace(".", ",").replace(";", ",") for row in lines(template)]
    assert "separator" in refusal(tmp_path, ["Time,SP,PV,OP", *rows])


@pytest.mark.parametrize(
    "end", [["Total,6400,6300,3200"], ["", "Min,50,49,25", "Max,55,56,31", "End"], [",,,"]]
)
@pytest.mark.parametrize("hints", [{}, {"dt_s": 1}])
def test_rows_below_the_data(tmp_path, end, hints):
    assert_known(read(tmp_path, [*plain(), *end], **hints))


@pytest.mark.parametrize("last", ["119.0,55.0,5", "119.0,55.0,54.9,2", "11"])
def test_a_last_row_that_is_cut_off(tmp_path, last):
    assert_known(read(tmp_path, "\n".join([*plain()[:-1], last])), without=[COUNT - 1])


@pytest.mark.parametrize("row", ["30.0,50.0,25.0", "30.0,50.0,4,9.9,25.0"])
def test_a_row_that_lost_or_gained_a_cell(tmp_path, row):
    rows = plain()
    rows[31] = row
    assert_known(trend := read(tmp_path, rows), without=[30])
    assert "line 32" in notes_of(trend)


def test_joined_files_repeat_their_header(tmp_path):
    rows = plain()
    assert_known(read(tmp_path, [*rows[:60], "\ufeff" + rows[0], *rows[60:]]))
    assert "another table" in refusal(tmp_path, [*rows[:60], "Time (s),SP,OP,PV", *rows[60:]])


def test_a_quote_that_swallows_the_rest(tmp_path):
    assert "line 32 has a quote" in refusal(tmp_path, with_cell('"50'))


def lines_left_out(trend):
    return sum(map(int, re.findall(r"Left out (\d+) (?:line|row)", notes_of(trend))))


def test_every_line_that_is_not_used_is_counted(tmp_path):
    header, *rows = plain()
    strays = ["# paused", "Heater on", "Heater on,,,", "30.5,,,", "pwm: 1", "30.7,50,49"]
    content = ["Unit 7", "", header, "s,C,C,%", *rows[:31], *strays, header, *rows[31:], "End"]
    assert_known(trend := read(tmp_path, content))
    assert lines_left_out(trend) == len(strays) + 2


def test_the_other_lines_of_a_serial_log_are_counted(tmp_path):
    rows = lines("time={s} SP={sp} PV={pv} OP={op}")
    assert_known(trend := read(tmp_path, ["Booting", *rows[:50], "Kp=2", "", "17", *rows[50:]]))
    assert lines_left_out(trend) == 3
