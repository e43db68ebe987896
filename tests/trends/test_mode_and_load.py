"""The mode column, and a measured load."""

import numpy as np
import pytest

from tests.trends.known import COUNT, OP, PV, SP, assert_known, lines, notes_of, read, refusal

IS_AUTO = np.arange(COUNT) >= 35
HELD_OP = np.where(IS_AUTO, OP, 25.0)
LOAD = (10 + np.sin(np.arange(COUNT) / 7)).round(3)


def with_columns(headers, *columns, loop="FIC101.", op=OP):
    rows = zip(range(COUNT), SP, PV, op, *columns, strict=True)
    header = f"Time (s),{loop}SP,{loop}PV,{loop}OP,{headers}"
    return [header, *(",".join(map(str, row)) for row in rows)]


def modes(auto, manual):
    return [auto if each else manual for each in IS_AUTO]


def by_tag(*extra):
    rows = lines("{s},FIC101.SP,{sp}\n{s},FIC101.PV,{pv}\n{s},FIC101.OP,{op}")
    return ["Time (s),Tag,Value", *rows, *extra]


@pytest.mark.parametrize(
    ("auto", "manual"),
    [
        ("AUTO", "MAN"),
        ("AUT", "IMAN"),
        ("Automatic", "Manual"),
        ("CAS", "CAS IMAN"),
        ("RCas", "ROut"),
        ("Cascade", "LO"),
        ("Auto", "O/S"),
        ("BCAS", "OOS"),
        ("Automatik", "Hand"),
        ("Program Auto", "Track"),
        ("A", "M"),
        ("auto", "off"),
        ("自动", "手动"),
    ],
)
def test_the_vendors_words(tmp_path, auto, manual):
    assert_known(trend := read(tmp_path, with_columns("FIC101.MODE", modes(auto, manual))))
    assert trend.is_auto.tolist() == IS_AUTO.tolist()
    assert (trend.columns["mode"], trend.notes) == ("FIC101.MODE", ())


@pytest.mark.parametrize(
    ("header", "auto", "manual"),
    [
        ("Auto", 1, 0),
        ("bManual", "FALSE", "TRUE"),
        ("FIC101.MAN_ON", 0.0, 1.0),
        ("ManualEnable", "off", "on"),
        ("Auto mode", -1, 0),
        ("Mode (0=auto)", 0, 1),
        ("Mode [3: Auto 4: Manual]", 3, 4),
        ("A/M", "A", "M"),
        ("FIC101/MODE.ACTUAL", "CAS", "MAN"),
        ("FIC101.Status", "Auto", "Manual"),
        ("Control mode", "Auto", "Manual"),
    ],
)
def test_the_usual_headers(tmp_path, header, auto, manual):
    assert_known(trend := read(tmp_path, with_columns(header, modes(auto, manual))))
    assert trend.is_auto.tolist() == IS_AUTO.tolist()


@pytest.mark.parametrize(("auto", "manual"), [(0, 1), (1, 0), (8, 16), ("run", "service")])
@pytest.mark.parametrize("header", ["Mode", "Auto/Man mode"])
def test_codes_are_known_by_the_output(tmp_path, header, auto, manual):
    trend = read(tmp_path, with_columns(header, modes(auto, manual), op=HELD_OP))
    assert trend.is_auto.tolist() == IS_AUTO.tolist()
    assert f'"{manual}" as manual' in notes_of(trend)


@pytest.mark.parametrize("codes", [modes(3, 4), [3] * COUNT, modes("AUTO", "Folgen")])
def test_codes_that_nothing_explains_are_not_used(tmp_path, codes):
    assert_known(trend := read(tmp_path, with_columns("Mode", codes)))
    assert trend.is_auto is None and "mode" not in trend.columns
    assert "is not used" in notes_of(trend)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("FIC102.MODE", modes("AUTO", "MAN")),
        ("Pump auto", modes(1, 0)),
        ("FIC101.MODE.TARGET", modes("AUTO", "MAN")),
        ("Manual", modes(0, 42.5)),
        ("FIC101.Status", modes("Good", "Off")),
        ("Mode", LOAD),
        ("Mode", [""] * COUNT),
        ("Mode", ["Bad"] * COUNT),
    ],
)
def test_what_is_no_mode_of_the_loop_changes_nothing(tmp_path, header, cells):
    assert_known(trend := read(tmp_path, with_columns(header, cells)))
    assert trend.is_auto is None


def test_a_manual_value_of_zero_is_no_flag(tmp_path):
    rows = with_columns("MAN,MAN_ON", [0] * COUNT, [1] * COUNT)
    assert not read(tmp_path, rows).is_auto.any()
    assert read(tmp_path, with_columns("MAN", [0] * COUNT, op=SP - 20)).is_auto is None


def test_empty_and_bad_modes_cost_no_rows(tmp_path):
    cells = [{1: "MAN", 35: "AUTO", 60: "Bad"}.get(at, "") for at in range(COUNT)]
    assert_known(trend := read(tmp_path, with_columns("Mode", cells)))
    assert trend.is_auto.tolist() == IS_AUTO.tolist()


def test_a_mode_that_is_logged_on_change(tmp_path):
    assert_known(trend := read(tmp_path, by_tag("-900,FIC101.MODE,MAN", "35,FIC101.MODE,AUT")))
    assert trend.is_auto.tolist() == IS_AUTO.tolist()
    for late in ("500,FIC101.MODE,AUT", "never,FIC101.MODE,AUT\n120,Other,1"):
        assert_known(trend := read(tmp_path, by_tag(late)))
        assert trend.is_auto is None and "is not used" in notes_of(trend)


@pytest.mark.parametrize("hints", [{}, {"dt_s": 1}])
def test_the_mode_stays_with_its_row(tmp_path, hints):
    header, *rows = with_columns("Mode,Feed", modes("AUTO", "MAN"), LOAD)
    rows[20] = rows[20].replace(str(PV[20]), "Bad", 2)
    trend = read(tmp_path, [header, *rows[::-1]], disturbance="Feed", **hints)
    assert trend.is_auto.tolist() == np.delete(IS_AUTO, 20).tolist()
    assert trend.disturbance.tolist() == np.delete(LOAD, 20).tolist()


def test_each_loop_has_its_own_mode(tmp_path):
    rows = with_columns("FIC102.PV,FIC102.OP,FIC102.MODE,Mode", PV, OP, *[modes("CAS", "MAN")] * 2)
    assert read(tmp_path, rows, loop="FIC101").is_auto is None
    assert read(tmp_path, rows, loop="FIC102").columns["mode"] == "FIC102.MODE"
    rows = lines("{s},A1,1,2,MAN\n{s},B2,{pv},{op},AUTO")
    assert read(tmp_path, ["Time,Loop,PV,OP,Mode", *rows], loop="B2").is_auto.all()


def test_a_mode_by_its_option(tmp_path):
    rows = with_columns("Switch,Feed,Mode", modes("Auto", "Hand"), LOAD, ["AUTO"] * COUNT)
    assert read(tmp_path, rows, mode="switch").is_auto.tolist() == IS_AUTO.tolist()
    assert read(tmp_path, rows, mode="none").is_auto is None
    assert "holds no modes" in refusal(tmp_path, rows, mode="Feed")
    assert "names none of the columns" in refusal(tmp_path, rows, mode="Key")


@pytest.mark.parametrize("header", ["Feed", "FI200.PV", "Feed valve"])
def test_a_load_is_read_only_if_named(tmp_path, header):
    rows = with_columns(header, LOAD)
    assert read(tmp_path, rows).disturbance is None
    assert_known(trend := read(tmp_path, rows, disturbance=header))
    assert (trend.disturbance.tolist(), trend.columns["disturbance"]) == (LOAD.tolist(), header)


def test_a_load_that_is_another_loops_pv(tmp_path):
    rows = with_columns("FIC200.PV,FIC200.OP", LOAD, LOAD)
    assert_known(trend := read(tmp_path, rows, disturbance="FIC200.PV"))
    assert trend.disturbance.tolist() == LOAD.tolist()


def test_a_load_with_its_own_times_is_interpolated(tmp_path):
    times = [4 * at - 2 if at < 32 else "" for at in range(COUNT)]
    rows = with_columns("Time (s),Feed", times, [each and each / 2 for each in times])
    assert_known(trend := read(tmp_path, rows, disturbance="Feed"))
    np.testing.assert_allclose(trend.disturbance, np.arange(COUNT) / 2)


def test_a_load_that_is_logged_on_change_holds(tmp_path):
    trend = read(tmp_path, by_tag("10,Feed,3", "70,Feed,5"), disturbance="Feed")
    assert_known(trend, without=range(10))
    assert trend.disturbance.tolist() == [3] * 60 + [5] * 50
    assert "same time" in refusal(tmp_path, by_tag("900,Feed,3"), disturbance="Feed")


@pytest.mark.parametrize(
    ("hints", "words"),
    [
        ({"disturbance": "Steam"}, "names none of the columns"),
        ({"disturbance": "Time (s)"}, "names none of the columns"),
        ({"disturbance": "FIC101.PV"}, "is the loop's measured value"),
        ({"disturbance": "FIC101.SP"}, "is the loop's setpoint"),
        ({"disturbance": "4", "loop": "FIC101"}, "is the loop's output"),
        ({"disturbance": "Feed", "pv": "Feed"}, "both name"),
        ({"disturbance": "Feed", "mode": "Feed"}, "both name"),
        ({"mode": "FIC101.OP"}, "is the loop's output"),
    ],
)
def test_a_column_that_is_absent_or_has_another_role(tmp_path, hints, words):
    assert words in refusal(tmp_path, with_columns("Feed", LOAD), **hints)


def test_a_load_is_never_a_signal_of_the_named_loop(tmp_path):
    rows = with_columns("FIC200.PV,FIC200.OP", LOAD, LOAD)
    assert "the loop's setpoint" in refusal(tmp_path, rows, loop="FIC101", disturbance="FIC101.SP")
