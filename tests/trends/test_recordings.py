"""The real recordings that SOURCES.md beside them describes, against numpy's plain reading."""

import numpy as np
import pytest

from agent.core.remedies import Option
from agent.site.toml_file import FileError
from agent.trends.reader import read_trend
from agent.trends.trend import Hints
from tests.needs import SHARED, needs_shared

FOLDER = SHARED / "recordings"
pytestmark = needs_shared


def assert_columns(trend, name, *, skip, separator=",", **places):
    for signal, place in places.items():
        rows = (FOLDER / name).read_text(encoding="utf-8").split("\n")[skip:]
        column = np.loadtxt(rows, delimiter=separator, usecols=place)
        expected = column - column[0] if signal == "time_s" else column
        np.testing.assert_allclose(getattr(trend, signal), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "run", ["p_only_run3", "p_only_run4", "p_only_run11", "p_only_run28", "pi_run40"]
)
def test_the_peltier_runs_need_only_their_sample_time(run):
    name = f"tec_{run}.csv"
    with pytest.raises(FileError, match=str(Option("dt", 1))):
        read_trend(FOLDER / name, Hints())
    trend = read_trend(FOLDER / name, Hints(dt_s=1))
    assert_columns(trend, name, skip=1, sp=0, pv=1, op=2)


@pytest.mark.parametrize(
    ("loop", "tag"),
    [
        ("flow_sp_steps", "2111FIC10201"),
        ("flow_sluggish", "2411FIC90204"),
        ("flow_stiction", "2411FIC20102"),
        ("level_stiction", "2411LIC30501"),
    ],
)
def test_the_refinerys_files_need_no_flags(loop, tag):
    name = f"refinery_{loop}.txt"
    trend = read_trend(FOLDER / name, Hints())
    assert_columns(trend, name, skip=5, separator="\t", op=1, pv=2, sp=3)
    assert trend.time_s.tolist() == list(range(0, 7510, 10))
    assert trend.name == tag and trend.is_auto.all()
    assert trend.notes == (
        "Left out 2 lines of titles, comments or other text, the first on line 1.",
    )


def test_a_closed_loop_without_a_header_is_known_by_its_shape():
    name = "airflow_closed_sintesis.csv"
    assert_columns(read_trend(FOLDER / name, Hints()), name, skip=0, time_s=0, sp=1, pv=2, op=3)


@pytest.mark.parametrize(
    ("name", "pv", "op", "layout"),
    [
        ("airflow_open_step.csv", "3", "2", {"skip": 0, "pv": 2, "op": 1}),
        ("tclab_step_dowling.csv", "T1", "Q1", {"skip": 1, "pv": 1, "op": 3}),
    ],
)
def test_the_open_loop_steps_are_offered_their_flags(name, pv, op, layout):
    with pytest.raises(FileError, match=f"{Option('pv', str(pv))} {Option('op', str(op))}"):
        read_trend(FOLDER / name, Hints())
    trend = read_trend(FOLDER / name, Hints(pv=pv, op=op))
    assert_columns(trend, name, time_s=0, **layout)
    assert trend.sp is None
