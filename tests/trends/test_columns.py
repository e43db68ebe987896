"""Which column is which, and what is asked where that is open."""

import numpy as np
import pytest

from agent.cli.wording import for_the_terminal
from agent.core.reasons import Reason, Stop
from tests.trends.known import OP, PV, SP, assert_known, lines, notes_of, plain, read, refusal


def headed(header, template="{s},{sp},{pv},{op}"):
    return [header, *lines(template)]


@pytest.mark.parametrize(
    "names",
    [
        "SV,PV,MV",
        "SP,PV,CV",
        "SP,CV,MV",
        "SP,MV,OP",
        "SP,CV,CO",
        "SETP,MEAS,OUT",
        "Set Point,Process Value,Controller Output",
        "setpoint,input,output",
        "Sollwert,Istwert,Stellgröße",
        "W,X,Y",
        "r,y,u",
        "Consigne,Mesure,Sortie",
        "Уставка,Измерение,Выход",
        "温度设定值,温度测量值,输出",
        "SP_INT,PV_IN,LMN",
        "TIC101_SP,TIC101_PV,TIC101_OP",
        "tic101sp,tic101pv,tic101op",
        "SP_TIC101,PV_TIC101,OP_TIC101",
        "TIC101.SP,TT101.PV,TV101.OP",
        "PV-101.SP,PV-101.PV,PV-101.OP",
        "CV101.SP,CV101.PV,CV101.OUT",
        "HighPressure.SP,HighPressure.PV,HighPressure.OP",
        "Target,Actual,PWM",
        "Temp SP (°C),Temp PV (°C),Heater output (%)",
        "Temperature (SP),Temperature (PV),Valve",
        "SP l/min,PV l/min,OP %",
        "T_set,T_out,Valve",
        "reference,output,control",
        "setpoint,output,control_signal",
        "setpoint,output,u",
        "SP,MV,Q",
    ],
)
def test_the_usual_names(tmp_path, names):
    assert_known(read(tmp_path, headed(f"Time,{names}")))


@pytest.mark.parametrize(
    "other",
    [
        "bOpOFL",
        "F.MODE",
        "PV_HI",
        "High SP",
        "OP limit",
        "CO2",
        "Signal (mV)",
        "Probe_mV",
        "T_out",
        "PV error",
        "FV101.PV",
        "Valve position",
        "Scan time (ms)",
        "T",
    ],
)
def test_other_columns_are_left_alone(tmp_path, other):
    rows = headed(f"Time,F.SP,F.PV,{other},F.OP", "{s},{sp},{pv},7,{op}")
    assert_known(read(tmp_path, rows))


@pytest.mark.parametrize("other", ["bOpOFL", "MODE", "OP quality", "T_out", "Ambient", "Error"])
def test_a_missing_output_is_not_made_up(tmp_path, other):
    drift = np.random.default_rng(1).normal(size=len(PV)).cumsum().round(2)
    rows = [f"{row},{value}" for row, value in zip(lines("{s},{sp},{pv}"), drift, strict=True)]
    assert "--op COLUMN" in refusal(tmp_path, [f"Time,SP,PV,{other}", *rows])


def test_the_setpoint_is_optional(tmp_path):
    assert_known(read(tmp_path, headed("Time,PV,OP", "{s},{pv},{op}")), has_sp=False)
    assert_known(read(tmp_path, plain(), sp="None"), has_sp=False)
    assert_known(read(tmp_path, headed("Time,SP,PV,OP", "{s},,{pv},{op}")), has_sp=False)


@pytest.mark.parametrize(
    "header", ["Time,SP,Oven,OP", "Time,SP,PV,Q", "Time,A,PV,OP", "Time,A,B,C"]
)
def test_values_settle_what_names_leave_open(tmp_path, header):
    assert_known(trend := read(tmp_path, headed(header)))
    assert "by its values" in notes_of(trend)


def test_two_sensors_on_the_setpoint_are_asked_about(tmp_path):
    rows = headed("Time,SP,Top,Bottom,OP", "{s},{sp},{pv},{pv}1,{op}")
    assert '3 "Top", 4 "Bottom"' in refusal(tmp_path, rows)
    assert_known(read(tmp_path, rows, pv="top"))


def test_names_that_the_values_contradict(tmp_path):
    assert "--pv Output --op Input" in refusal(tmp_path, headed("Time,Setpoint,Output,Input"))


@pytest.mark.parametrize(
    "header", ["Time,Input,Output", "Time,MV,Valve", "Time,Voltage,Output", "Time,Q,CV"]
)
def test_names_that_go_either_way(tmp_path, header):
    assert "--pv" in refusal(tmp_path, headed(header, "{s},{op},{pv}"))


def test_a_stepped_column_without_a_name_is_offered_and_not_taken(tmp_path):
    rows = [f"{at},{SP[at] - 30},{PV[at]}" for at in range(len(PV))]
    assert "--pv 3 --op 2" in refusal(tmp_path, rows)
    assert read(tmp_path, rows, op="2").pv.tolist() == PV.tolist()


def test_a_hint_wins_and_the_rest_is_still_guessed(tmp_path):
    trend = read(tmp_path, headed("Time,SP,PV,OP,Raw", "{s},{sp},1,{op},{pv}"), pv="5")
    assert_known(trend)
    assert trend.columns == {"time": "Time", "sp": "SP", "pv": "Raw", "op": "OP"}


def test_a_row_count_is_not_the_time(tmp_path):
    for header in ("Sample,SP,PV,OP", ",SP,PV,OP"):
        rows = headed(header, "{i},{sp},{pv},{op}")
        assert "--dt" in refusal(tmp_path, rows)
        assert_known(read(tmp_path, rows, dt_s=0.5), 0.5)


TWO_LOOPS = {
    "side by side": headed(
        "Time,FIC101.SP,FIC101.PV,FIC101.OP,FIC102.SP,FIC102.PV,FIC102.OP",
        "{s},1,2,3,{sp},{pv},{op}",
    ),
    "named above": [
        ",FIC101,,,FIC102,,",
        *headed("Time,SP,PV,OP,SP,PV,OP", "{s},1,2,3,{sp},{pv},{op}"),
    ],
    "row by row": headed("Time,Loop,SP,PV,OP", "{s},FIC101,1,2,3\n{s},FIC102,{sp},{pv},{op}"),
    "tag by tag": headed(
        "Time,Tag,Value",
        "{s},FIC101.PV,2\n{s},FIC101.OP,3\n{s},FIC102.SP,{sp}\n{s},FIC102.PV,{pv}\n{s},FIC102.OP,{op}",
    ),
}


@pytest.mark.parametrize("layout", TWO_LOOPS)
def test_one_of_several_loops(tmp_path, layout):
    rows = TWO_LOOPS[layout]
    assert '"FIC101", "FIC102". Give --loop' in refusal(tmp_path, rows)
    assert_known(trend := read(tmp_path, rows, loop="fic-102"))
    assert trend.name == "FIC102"
    assert "not in the file" in refusal(tmp_path, rows, loop="FIC10")


def test_a_hint_picks_its_loop(tmp_path):
    assert_known(read(tmp_path, TWO_LOOPS["side by side"], pv="FIC102.PV"))


def test_another_loops_tags_are_not_borrowed(tmp_path):
    assert_known(read(tmp_path, headed("Time,TIC202.SP,FIC101.PV,FIC101.OP")), has_sp=False)
    assert "--op" in refusal(tmp_path, headed("Time,FIC101.PV,FV202.OP", "{s},{pv},{op}"))
    assert "--op" in refusal(tmp_path, headed("Time,TIC101.PV,FIC101.OP", "{s},{pv},{op}"))


def test_loops_mixed_row_by_row_without_a_known_header(tmp_path):
    rows = headed("Time,Zone,SP,PV,OP", "{t},a,1,2,3\n{t},b,{sp},{pv},{op}")
    assert "different tags" in refusal(tmp_path, rows)


def test_tags_without_a_role_in_their_names(tmp_path):
    rows = headed("Time,Tag,Value", "{s},TT101,{pv}\n{s},TY101,{op}")
    assert '1 "TT101", 2 "TY101"' in refusal(tmp_path, rows)
    assert read(tmp_path, rows, pv="TT101", op="2").op.tolist() == OP.tolist()


@pytest.mark.parametrize(
    ("hints", "words"),
    [
        ({"pv": "Flow"}, '2 "SP", 3 "PV", 4 "OP"'),
        ({"pv": "9"}, "--pv"),
        ({"pv": "4", "op": "OP"}, "both name"),
        ({"dt_s": 0.0}, "--dt 0"),
        ({"dt_s": float("nan")}, "--dt nan"),
        ({"dt_s": 1.0, "time": "1"}, "only one"),
        ({"time_unit": "weeks"}, "--time-unit"),
        ({"date_order": "dym"}, "dmy, mdy or ymd"),
        ({"timezone": "Mars/Olympus"}, "--timezone"),
        ({"decimal": ";"}, "point or comma"),
        ({"encoding": "base64"}, "--encoding"),
        ({"sheet": "1"}, "no sheets"),
    ],
)
def test_an_invalid_hint(tmp_path, hints, words):
    with pytest.raises(Stop) as stopped:
        read(tmp_path, plain(), **hints)
    assert stopped.value.reason is Reason.BAD_USAGE and words in for_the_terminal(
        str(stopped.value)
    )
