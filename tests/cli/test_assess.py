"""Tests `assess` and `api.assess`, on exports and on what a service has recorded."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from agent import api
from agent.cli.app import app
from agent.monitoring.findings import (
    Confidence,
    FindingKind,
    HealthFinding,
    HealthStatus,
    LoopHealth,
)
from agent.monitoring.recording import LoopRecording
from agent.service import assessment_workers, loop_pasts
from agent.service.monitor.comparison import BeforeAndAfter
from agent.service.monitor.indices import Sums
from agent.simulation.unit import unit_site_text
from agent.site.loader import SiteFile
from agent.store.history import RAW, IndexRow, history_to_write
from agent.store.watched import StoredAlert

TIME_S = 10.0 * np.arange(1200)
NOISE = np.random.default_rng(0).normal(0, 0.1, (2, len(TIME_S)))
CALM = {"PV": 50 + NOISE[0], "SP": 0 * TIME_S + 50, "OP": 40 + NOISE[1]}
FROZEN = CALM | {"PV": 0 * TIME_S + 48, "OP": 20 + TIME_S / 200}


def bumpless(*args):
    return CliRunner().invoke(app, [str(arg) for arg in args], catch_exceptions=False)


def columns_of(**loops):
    tags = {f"{name}.{role}": v for name, own in loops.items() for role, v in own.items()}
    return {"time_s": TIME_S, **tags}


def export(path="unit.csv", **loops):
    columns = columns_of(**loops)
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    Path(path).write_text("\n".join([",".join(columns), *rows]) + "\n")
    return path


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def seen(monkeypatch):
    """Collects what the assessment is given, and has it find every loop frozen."""
    recordings = {}

    def health_of(recording):
        recordings[recording.name] = recording
        finding = HealthFinding(FindingKind.FROZEN, "It stands.", "Look.", Confidence.HIGH, 1.0)
        return LoopHealth(recording.name, HealthStatus.POOR, {}, (finding,), (), recording.facts)

    monkeypatch.setattr(assessment_workers, "health_of", health_of)
    monkeypatch.setattr(assessment_workers, "MAX_WORKERS", 0)
    return recordings


def test_the_worst_loop_comes_first_and_the_status_is_0():
    run = bumpless(
        "assess", export(FIC101=CALM, TIC104=FROZEN), "missing.csv", "--report", "r.html"
    )
    assert run.exit_code == 0
    assert run.stdout.startswith("3 loops: 1 poor")
    assert "1. TIC104: poor\n   Frozen PV (" in run.stdout and "     Next: " in run.stdout
    assert "missing.csv: cannot be read" in run.stdout and "⟦" not in run.stdout
    assert Path("r.html").read_text().count('<section class="loop') == 3


def test_the_command_and_python_give_the_same_for_a_file_and_for_columns():
    loops = {"FIC101": CALM, "TIC104": FROZEN}
    printed = json.loads(bumpless("assess", export(**loops), "--json").stdout)
    nested = {name: {"time_s": TIME_S, **own} for name, own in loops.items()}
    assert [(e["loop"], e["rank"], e["type"]) for e in printed["loops"]] == [
        ("TIC104", 1, "temperature"),
        ("FIC101", 2, "flow"),
    ]
    for source in ("unit.csv", [Path("unit.csv")], ".", columns_of(**loops), nested):
        result = api.assess(source)
        assert [(e["loop"], e["metrics"]) for e in result["loops"]] == [
            (e["loop"], e["metrics"]) for e in printed["loops"]
        ]


def test_one_loops_columns_keep_their_gaps_and_their_mode(seen):
    pv, is_auto = np.where(TIME_S < 11_000, CALM["PV"], np.nan), TIME_S > 3000
    modes = np.where(is_auto, "auto", "manual")
    api.assess({"time_s": TIME_S, "pv": pv, "op": CALM["OP"], "mode": modes}, loop="LIC7")
    np.testing.assert_array_equal(seen["LIC7"].pv, pv)
    np.testing.assert_array_equal(seen["LIC7"].in_normal_mode, is_auto)
    assert seen["LIC7"].facts.type == "level"


@pytest.mark.parametrize(
    ("args", "reason", "words"),
    [
        (["missing.csv"], "bad-file", "missing.csv: cannot be read"),
        (["missing.csv", "gone.csv"], "bad-file", "gone.csv: cannot be read"),
        (["unit.csv", "--loop", "PIC9"], "bad-usage", 'Give one of "FIC101"'),
        (["unit.csv", "--pv", "nothing"], "bad-usage", "names none of the columns"),
        (["unit.csv", "--from", 20_000], "bad-usage", "the last is at 11990"),
        (["unit.csv", "--from", 9, "--to", 3], "bad-usage", "--from is not before --to"),
        (["unit.csv", "--report", "unit.csv"], "bad-usage", "this command reads that file"),
        (["unit.csv", "site.toml"], "bad-usage", "--site FILE"),
        (["site.toml", "--dt", 1], "bad-usage", "do not apply"),
        (["site.toml"], "bad-file", "site.toml"),
    ],
)
def test_it_fails_only_if_nothing_can_be_assessed(args, reason, words):
    export(FIC101=CALM)
    run = bumpless("assess", *args, "--json")
    result = json.loads(run.stdout)
    assert (run.exit_code, result["reason"]) == (2, reason) and words in result["message"]


@pytest.mark.parametrize(
    ("source", "error"),
    [(7, TypeError), ([], ValueError), ({"a": [1, 2], "b": [3, 4]}, ValueError)],
)
def test_a_mistake_in_the_call_raises(source, error):
    with pytest.raises(error):
        api.assess(source)


def test_loop_and_period_select(seen):
    export(FIC101=CALM, FIC101A=CALM, FIC102=CALM, LIC101=CALM)
    bumpless("assess", "unit.csv", "--loop", "fic-101", "--from", 100, "--to", 300)
    assert list(seen) == ["FIC101"] and seen["FIC101"].time_s[[0, -1]].tolist() == [100, 300]
    bumpless("assess", "unit.csv", "--loop", "FIC*")
    assert list(seen) == ["FIC101", "FIC101A", "FIC102"]


def test_a_site_file_adds_facts_and_makes_cascade_a_slaves_normal_mode(seen):
    Path("site.toml").write_text(unit_site_text())
    slave = CALM | {"MODE": np.where(TIME_S < 6000, "CAS", "AUTO")}
    loops = {"U1/TIC-105": slave, "LIC102": slave, "FIC101A": CALM}
    run = bumpless("assess", export(**loops), "--site", "site.toml")
    assert (seen["TIC105"].facts.master, seen["TIC105"].in_normal_mode.mean()) == ("TIC104", 0.5)
    assert (seen["LIC102"].facts.type, seen["LIC102"].in_normal_mode.mean()) == ("surge-level", 1)
    assert 'site.toml lacks 1 loop: "FIC101A"' in run.stdout and "Worst loop" in run.stdout


def test_many_loops_take_a_line_each_after_the_worst_ten(seen):
    export(**{f"FIC{number}": CALM for number in range(100, 155)})
    brief, full = (bumpless("assess", "unit.csv", *more).stdout for more in ([], ["--all"]))
    assert (brief.count("Next:"), full.count("Next:")) == (10, 55)
    assert "50    FIC149  poor    frozen PV (high)\nAnd 5 loops: 5 poor." in brief


def test_a_site_is_assessed_from_its_record():
    Path("site.toml").write_text(unit_site_text())
    empty = bumpless("assess", "site.toml")
    assert empty.exit_code == 0 and "`bumpless serve` records every loop" in empty.stdout
    time_s = 1_710_460_800 + TIME_S
    rows = np.column_stack([time_s, FROZEN["PV"], FROZEN["SP"], FROZEN["OP"], 1 + 0 * time_s])
    state_dir = SiteFile.load(Path("site.toml")).state_dir
    state_dir.mkdir(exist_ok=True)
    with history_to_write(state_dir, 0) as history, history.transaction():
        history.add_batch(RAW, time_s[0], time_s[-1], [("FIC101", rows)])
    worst, *rest = api.assess("site.toml", report="r.html")["loops"]
    assert (worst["loop"], worst["findings"][0]["kind"]) == ("FIC101", "frozen")
    assert {each["status"] for each in rest} == {"unknown"} and worst["after_apply"] is None
    assert "2024-03-15 03:19:50 UTC" in Path("r.html").read_text()
    assert [each["loop"] for each in api.assess("site.toml", loop="fic101")["loops"]] == ["FIC101"]


def test_a_site_shows_its_days_its_hours_and_what_an_apply_changed(monkeypatch):
    Path("site.toml").write_text(unit_site_text())
    day_s, state_dir = 1_710_460_800, SiteFile.load(Path("site.toml")).state_dir
    rows = np.column_stack([day_s + TIME_S, CALM["PV"], CALM["SP"], CALM["OP"], 1 + 0 * TIME_S])
    sums = [3600.0] * len(Sums._fields)
    state_dir.mkdir(exist_ok=True)
    with history_to_write(state_dir, 0) as history, history.transaction():
        history.add_batch(RAW, day_s, rows[-1, 0], [("FIC101", rows)])
        for period_s, start_s in ((3600, day_s), (3600, day_s + 3600), (86_400, day_s)):
            history.put_indices("FIC101", period_s, IndexRow(start_s, sums, "fair", ["manual"]))
    alert = StoredAlert("oscillation", "2024-03-15T02:00:00+00:00", "It has begun to cycle.")
    spread = [{"duration_s": 3600.0, "error_sd": sd} for sd in (2.0, 0.5)]
    applied = {"FIC101": BeforeAndAfter("FIC101", "run7", day_s, *spread, (alert,))}
    monkeypatch.setattr(loop_pasts, "recorded_comparisons", lambda _: applied)
    shown = bumpless("assess", "site.toml", "--loop", "FIC101", "--report", "r.html").stdout
    for text in (shown, Path("r.html").read_text()):
        assert all(w in text for w in ("Day (UTC)", "from 2 to 0.5", "02:00:00 UTC: It has begun"))
    assert "For each hour" in Path("r.html").read_text()
    (loop,) = api.assess("site.toml", loop="FIC101")["loops"]
    assert (len(loop["daily"]), len(loop["hourly"]), loop["after_apply"]["run"]) == (1, 2, "run7")


def test_a_loop_whose_assessment_fails_is_unknown(monkeypatch):
    monkeypatch.setattr(assessment_workers, "health_of", lambda _: 1 / 0)
    (loop,) = api.assess(export(FIC101=CALM))["loops"]
    assert loop["status"] == "unknown" and "ZeroDivisionError" in loop["notes"][0]


@pytest.mark.slow
@pytest.mark.parametrize("python", [sys.executable, "no-such-program", "false"])
def test_workers_change_no_result_even_if_they_fail(monkeypatch, python):
    first = LoopRecording("", TIME_S, FROZEN["PV"], FROZEN["OP"])
    recordings = [replace(first, name=str(at), op=first.op + at) for at in range(12)]
    alone = [health for _, health in assessment_workers.assessed(recordings, 0)]
    if python == sys.executable:
        monkeypatch.setattr(assessment_workers, "health_of", None)
    monkeypatch.setattr(sys, "executable", python)
    assert [health for _, health in assessment_workers.assessed(recordings, 2)] == alone


@pytest.mark.slow
def test_a_script_without_a_guard_runs_once():
    export(**{f"FIC{number}": FROZEN for number in range(100, 140)})
    code = "from agent.api import assess\nprint('start')\nprint(len(assess('unit.csv')['loops']))\n"
    Path("script.py").write_text(f"import sys\nsys.path[:] = {sys.path!r}\n{code}")
    run = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    assert (run.stdout, run.stderr) == ("start\n40\n", "")
