"""Reads the same three loops from every kind of export."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from agent.cli.wording import for_the_terminal
from agent.trends.files import source, table
from agent.trends.loops.isa_tags import type_by_letters
from agent.trends.loops.reader import ExportFile, files_in, read_loops
from agent.trends.trend import Hints
from tests.trends.known import COUNT, OP, PV, SP, START

NAMES = ("FIC101", "FIC101D", "LIC102")
ROWS = np.arange(COUNT)
START_S = 1_710_498_030
IS_AUTO = ROWS < 100


def signals_of(name):
    shift = 10 * NAMES.index(name)
    modes = np.where(IS_AUTO, "AUTO", "MAN")
    return {
        "PV": (PV + shift).round(2),
        "SP": SP + shift,
        "OP": (OP + shift).round(2),
        "MODE": modes,
    }


def stamp(row, form="%Y-%m-%d %H:%M:%S", late_s=0):
    return (START + timedelta(seconds=10 * int(row) + late_s)).strftime(form)


def tags(title="{}.{}", roles=("PV", "SP", "OP", "MODE")):
    return {
        title.format(name, role): values.astype(object)
        for name in NAMES
        for role, values in zip(roles, signals_of(name).values(), strict=True)
        if role
    }


def wide(columns, rows=ROWS, time=stamp):
    return [["Time", *columns], *([time(r), *(v[r] for v in columns.values())] for r in rows)]


def long(columns):
    cells = (
        [tag, stamp(r), v[r], "Good"] for r in ROWS for tag, v in columns.items() if v[r] != ""
    )
    return [["Tag", "Time", "Value", "Quality"], *cells]


def on_change(values, dead_band=0.0):
    kept, last = values.copy(), None
    for row, value in enumerate(values):
        is_text = isinstance(value, str)
        if last is not None and (value == last if is_text else abs(value - last) <= dead_band):
            kept[row] = ""
        else:
            last = value
    return kept


@pytest.fixture
def read(tmp_path):
    def read_files(files, **hints):
        for name, rows in (files if isinstance(files, dict) else {"unit.csv": files}).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return read_loops([ExportFile(path) for path in files_in([tmp_path])], Hints(**hints))

    return read_files


def assert_all_known(export, title="{}", has_sp=True, has_mode=True):
    assert [each.problem for each in export.unread] == []
    loops = {loop.name: loop for loop in export.loops}
    assert sorted(loops) == sorted(map(title.format, NAMES))
    for name in NAMES:
        loop, known = loops[title.format(name)], signals_of(name)
        np.testing.assert_array_equal(loop.time_s, START_S + 10 * ROWS)
        np.testing.assert_array_equal(loop.pv, known["PV"])
        np.testing.assert_array_equal(loop.op, known["OP"])
        np.testing.assert_array_equal(loop.sp, known["SP"] if has_sp else None)
        np.testing.assert_array_equal(loop.is_auto, IS_AUTO if has_mode else None)


@pytest.mark.parametrize("layout", [wide, long])
@pytest.mark.parametrize(
    ("title", "roles", "name"),
    [
        ("{}.{}", ("PV", "SP", "OP", "MODE"), "{}"),
        ("{}_{}", ("PV", "SV", "MV", "MODE"), "{}"),
        ("{1}_{0}", ("PV", "SP", "OP", "Mode"), "{}"),
        ("{1} ({0})", ("PV", "SP", "OP", "Mode"), "{}"),
        ("{} {}", ("Istwert", "Sollwert", "Stellgrad", "Betriebsart"), "{}"),
        ("{}/PID1/{}", ("PV.CV", "SP.CV", "OUT.CV", "MODE.ACTUAL"), "{}/PID1"),
        ("{}.{}", ("DACA.PV", "PIDA.SP", "PIDA.OP", "PIDA.MODE"), "{}"),
        ("{}/{}", ("AI1/OUT.CV", "PID1/SP.CV", "PID1/OUT.CV", "PID1/MODE.ACTUAL"), "{}"),
        ("{}_{}", ("PV.F_CV", "SP.F_CV", "OUT.F_CV", "MODE.A_CV"), "{}"),
        ("U1:{}.{}", ("MEAS", "SPT", "OUT", "MA"), "U1:{}"),
        ("{}:{}", ("MV", "WSP", "OUT", "Status"), "{}"),
        ("{}.{}", ("PV", "SP", "CV", "Mode"), "{}"),
        ("{}.{}", ("PV - Feed", "SP - Wanted feed", "OP - Feed cock", "MODE"), "{}"),
        ("{}{}", ("", ".SP", ".OP", ".MODE"), "{}"),
    ],
)
def test_every_loop_is_read_under_each_naming(read, layout, title, roles, name):
    columns = tags(title, [role or " " for role in roles])
    assert_all_known(read(layout(columns)), name)


@pytest.mark.parametrize("layout", [wide, long])
def test_setpoint_and_mode_may_be_missing_or_declined(read, layout):
    bare = {"has_sp": False, "has_mode": False}
    assert_all_known(read(layout(tags(roles=("PV", "", "OP", "")))), **bare)
    assert_all_known(read(layout(tags()), sp="none", mode="none"), **bare)


def test_unknown_endings_are_named_by_options(read):
    rows = wide(tags(roles=("AI", "REQ", "AO", "ZST")))
    assert not read(rows).loops
    assert_all_known(read(rows, pv="AI", sp="REQ", op="AO", mode="ZST"))


def test_options_that_name_columns_pick_one_loop(read):
    (loop,) = read(wide(tags()), pv="LIC102.PV", op="FIC101.OP").loops
    assert (loop.pv[0], loop.op[0]) == (signals_of("LIC102")["PV"][0], OP[0])


def test_a_column_of_loop_names(read):
    rows = ([n, stamp(r), *(v[r] for v in signals_of(n).values())] for r in ROWS for n in NAMES)
    assert_all_known(read([["Loop", "Time", "PV", "SP", "OP", "Mode"], *rows]))


def test_a_long_file_may_list_one_tag_after_another_and_newest_first(read):
    header, *rows = long(tags())
    assert_all_known(read([header, *sorted(rows, key=lambda row: row[:2], reverse=True)]))


def test_a_time_column_for_each_tag(read):
    columns = tags()
    late_s = {tag: -tag.endswith(("OP", "MODE")) for tag in columns}
    header = [cell for tag in columns for cell in (f"{tag} Time", tag)]
    rows = [
        [c for t, v in columns.items() for c in (stamp(r, late_s=late_s[t]), v[r])] for r in ROWS
    ]
    assert_all_known(read([header, *rows]))


def test_days_are_joined_whatever_their_order_and_overlap(read):
    files = {"b.csv": wide(tags(), ROWS[:105]), "a.csv": wide(tags(), ROWS[101:])}
    assert_all_known(read(files))


@pytest.mark.parametrize("path", ["{}.{}.csv", "{}/{}.csv", "{}_{}_2024-03-15.csv"])
def test_a_file_for_each_tag(read, path):
    files = {title: wide({"Value": values}) for title, values in tags(path).items()}
    assert_all_known(read(files))


def test_a_file_for_each_role(read):
    roles = ("PV", "SP", "OP", "MODE")
    assert_all_known(read({f"{r}.csv": wide({n: signals_of(n)[r] for n in NAMES}) for r in roles}))


def test_plain_files_are_named_by_their_stems_less_any_date(read):
    days = {"2024-03-15": ROWS[:60], "2024-03-16": ROWS[60:]}
    files = {f"{n}_{d}.csv": wide(signals_of(n), rows) for n in NAMES for d, rows in days.items()}
    assert_all_known(read(files))


def test_files_that_contradict_each_other_are_separate_recordings(read):
    def file(name):
        return wide({f"FIC1.{r}": v for r, v in signals_of(name).items()}, time=int)

    export = read({"before.csv": file("FIC101"), "after.csv": file("LIC102")})
    firsts = {loop.name: loop.pv[0] for loop in export.loops}
    assert firsts == pytest.approx({"FIC1 (before)": PV[0], "FIC1 (after)": PV[0] + 20})


def test_a_workbook_with_a_sheet_for_each_loop(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported by the night shift"])
    for name in NAMES:
        sheet = book.create_sheet(name)
        for row in wide({role: values.tolist() for role, values in signals_of(name).items()}):
            sheet.append(row)
    book.save(tmp_path / "unit.xlsx")
    assert_all_known(read({}))
    assert [loop.pv[0] for loop in read({}, sheet="LIC102").loops] == [PV[0] + 20]


def test_a_large_file_is_read_as_a_stream(read, monkeypatch):
    monkeypatch.setattr(source, "_MAX_BYTES_HELD", 500)
    assert_all_known(read(wide(tags())))


@pytest.mark.parametrize("order", [lambda row: row[1], lambda row: row[0]])
def test_a_large_long_file_is_read_in_parts(read, monkeypatch, order):
    monkeypatch.setattr(table, "_BLOCKS_OF_A_PART", 0)
    header, *rows = long(tags() | {"Ambient": PV, "Wind": PV})
    export = read([header, *sorted(rows, key=order)])
    assert_all_known(export)
    assert len(export.notes) == 1


def test_files_in_different_zones_come_on_one_clock(read):
    first = wide(tags(), ROWS[:60], lambda row: stamp(row) + "+01:00")
    second = wide(tags(), ROWS[60:], lambda row: stamp(row, late_s=-3600) + "Z")
    assert_all_known(read({"a.csv": first, "b.csv": second}))


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S"])
def test_days_whose_dates_can_be_swapped_follow_each_other(read, form):
    files = {
        f"{day}.csv": wide(tags(), time=lambda row, d=day: stamp(row, form, (d - 15) * 86_400))
        for day in (5, 6)
    }
    time_s = read(files).loops[0].time_s
    assert (time_s[0], time_s[COUNT]) == (START_S - 10 * 86_400, START_S - 9 * 86_400)


@pytest.mark.parametrize("layout", [wide, long])
@pytest.mark.parametrize("cell", ["I/O Timeout", "Bad", "NaN", "-9999", ""])
@pytest.mark.parametrize("rows", [ROWS[30:90], ROWS[[7]], ROWS[3::11], ROWS[100:]])
@pytest.mark.parametrize("role", ["PV", "OP"])
def test_bad_and_missing_values_stay_as_nan(read, layout, cell, rows, role):
    columns = tags()
    columns[f"FIC101.{role}"][rows] = cell
    loop, other, _ = read(layout(columns)).loops
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(getattr(loop, role.lower()))), rows)
    assert len(loop.time_s) == COUNT and np.isfinite(other.pv).all()


def test_an_outage_is_missing_data_also_without_a_setpoint(read):
    columns = tags(roles=("PV", "", "OP", ""))
    columns["FIC101.PV"][30:90] = columns["FIC101.OP"][30:90] = ""
    np.testing.assert_array_equal(
        np.isnan(read(wide(columns)).loops[0].pv), (ROWS >= 30) & (ROWS < 90)
    )


def test_values_of_bad_quality_are_nan_even_if_all_are(read):
    header, *rows = long(tags())
    rows = [[*row[:3], "Bad" if row[0] == "LIC102.PV" else "Good"] for row in rows]
    first, _, last = read([header, *rows]).loops
    assert np.isnan(last.pv).all() and np.isfinite(last.op).all() and np.isfinite(first.pv).all()


@pytest.mark.parametrize("roles", [("PV", "SP", "OP", "MODE"), ("PV", "", "OP", "")])
def test_blanks_of_an_export_by_exception_are_held(read, roles):
    columns = {tag: on_change(values, 0.025) for tag, values in tags(roles=roles).items()}
    columns["LIC102.PV"][1:] = ""
    first, _, frozen = read(wide(columns)).loops
    np.testing.assert_array_equal(first.time_s, START_S + 10 * ROWS)
    np.testing.assert_allclose(first.pv, PV, atol=0.025)
    np.testing.assert_allclose(first.op, OP, atol=0.025)
    np.testing.assert_array_equal(frozen.pv, np.full(COUNT, PV[0] + 20))


def test_a_long_export_by_exception_keeps_its_steps_and_a_frozen_pv(read):
    columns = {tag: on_change(values, 0.05) for tag, values in tags().items()}
    columns["LIC102.PV"][1:] = ""
    columns["FIC101.OP"][-1] = OP[-1]
    first, _, frozen = read(long(columns)).loops
    np.testing.assert_array_equal(first.sp, SP)
    np.testing.assert_array_equal(first.is_auto, IS_AUTO)
    assert np.median(np.abs(first.pv - PV)) < 0.05
    assert np.ptp(frozen.pv) == 0 and len(frozen.pv) == COUNT


def test_a_dead_band_holds_and_compression_is_interpolated(read):
    wave = np.interp(ROWS, [0, 7, 50, 53, 119], [50, 57, 14, 20, 53])
    corners = np.where(np.isin(ROWS, [0, 7, 50, 53, 119]), wave.astype(object), "")
    banded = on_change(wave.astype(object), 2.9)
    columns = {"A1.PV": corners, "A1.OP": banded, "B1.PV": banded, "B1.OP": corners, "C1.PV": wave}
    compressed, held = read(long(columns | {"C1.OP": wave})).loops[:2]
    np.testing.assert_allclose(
        compressed.pv, np.interp(compressed.time_s, START_S + 10 * ROWS, wave)
    )
    assert set(held.pv) == set(banded) - {""} and len(held.pv) > len(set(held.pv))


def test_an_output_that_is_logged_when_it_steps_is_not_smoothed(read):
    steps = (40.0 + ROWS // 25).astype(object)
    columns = {"FIC101.PV": 50 + np.sin(ROWS), "FIC101.OP": on_change(steps)}
    np.testing.assert_array_equal(read(long(columns)).loops[0].op, steps)


def test_rows_for_both_sides_of_each_step_are_no_faster_sampling(read):
    rows = [[at, PV[at], SP[at - late], OP[at - late]] for at in ROWS for late in (1, 0)]
    (loop,) = read([["time_s", "pv", "sp", "op"], *rows[1:]]).loops
    np.testing.assert_array_equal([loop.time_s, loop.op], [ROWS, OP])


def test_the_change_to_summer_time_is_taken_out_of_every_loop(read):
    def local(row):
        at = datetime(2024, 3, 31, 1, 50) + timedelta(seconds=10 * int(row))
        return at + timedelta(hours=at.hour == 2)

    assert {np.ptp(loop.time_s) for loop in read(wide(tags(), time=local)).loops} == {1190}


def test_a_loop_in_manual_throughout_gets_its_code_from_its_neighbours(read):
    columns = tags()
    columns |= {f"{name}.MODE": np.full(COUNT, 16) for name in NAMES}
    columns |= {"LIC102.MODE": np.full(COUNT, 8), "LIC102.OP": np.full(COUNT, 40.0)}
    loops = read(wide(columns)).loops
    assert [loop.is_auto.mean() for loop in loops] == [1, 1, 0]


@pytest.mark.parametrize(
    "titles", [("pv", "sp", "op"), ("Temperature", "Setpoint", "Output"), ("CV", "SP", "MV")]
)
@pytest.mark.parametrize("still", [(0,), (2,), (0, 1, 2)])
def test_signals_that_stand_still_keep_their_roles(read, titles, still):
    values = [np.full(COUNT, v[0]) if at in still else v for at, v in enumerate((PV, SP, OP))]
    (loop,) = read(wide(dict(zip(titles, values, strict=True)))).loops
    assert loop.name == "unit"
    np.testing.assert_array_equal([loop.pv, loop.sp, loop.op], values)


def test_swapped_cv_and_mv_are_refused_with_the_options_that_settle_them(read):
    rows = wide(tags(roles=("MV", "SP", "CV", "MODE")))
    assert "--pv MV --op CV" in for_the_terminal(read(rows).unread[0].problem)
    assert_all_known(read(rows, pv="MV", op="CV"))


def test_instruments_of_one_loop_go_together_by_their_letters(read):
    columns = {"FT101.PV": PV, "FIC101.SP": SP, "FV101.OP": OP}
    columns |= {"LT101": PV + 1, "LV101": OP + 2, "TI300.PV": PV, "Ambient": PV}
    export = read(wide(columns))
    assert [(e.name, e.pv[0], e.op[0]) for e in export.loops] == [
        ("FIC101", PV[0], OP[0]),
        ("LT101", PV[0] + 1, OP[0] + 2),
    ]
    assert all(title in export.notes[-1] for title in ("TI300.PV", "Ambient"))


def test_what_cannot_be_read_is_listed_and_costs_the_rest_nothing(read):
    columns = tags() | {"TIC7.PV": PV, "TIC7.SP": SP, "PIC8.PV": [""] * COUNT, "PIC8.OP": OP}
    export = read({"unit.csv": wide(columns), "empty.csv": [], "FIC101.csv": [["Hello"]]})
    problems = {each.name.rpartition("/")[2]: each.problem for each in export.unread}
    assert problems.keys() == {"empty", "FIC101.csv", "TIC7", "PIC8"}
    assert "no output" in problems["TIC7"] and "is empty" in problems["empty"]
    export.unread.clear()
    assert_all_known(export)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *[(name, "flow") for name in ("FIC101", "21-FC-7", "x_2111fic10201_1018", "FFIC2", "FT3")],
        *[(name, "level") for name in ("LIC102", "FCS0101!LICA2/PID1")],
        *[("PDIC5", "pressure"), ("PC1.TRC_9", "temperature"), ("AIC901", "composition")],
        *[(name, "other") for name in ("PLC1", "PID1", "Loop7", "Traffic12", "data", "SIC3")],
    ],
)
def test_the_letters_of_a_tag_give_its_type(name, kind):
    assert type_by_letters(name) == kind
