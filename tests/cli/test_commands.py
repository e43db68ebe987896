"""Tests the commands that need no socket."""

import json
import re
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console
from typer.testing import CliRunner

from agent.cli.app import app
from agent.cli.chart import Chart, ChartLine
from agent.core.reasons import Reason
from agent.core.results import OldSettings, Result
from agent.lti.settings import Settings
from agent.store.database import Database
from agent.store.runs import Runs, new_run_id

CONFIG = Path(__file__).parents[2] / "config"
PLANT = CONFIG / "plant.toml"


def bumpless(*args):
    return CliRunner().invoke(app, [str(arg) for arg in args], catch_exceptions=False)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_simulate_prints_one_json_object_and_logs_json_lines():
    run = bumpless("simulate", PLANT, "--json", "--method", "overshoot", "--seed", 3)
    result = json.loads(run.stdout)
    assert run.exit_code == 0
    expected = {"format": 1, "method": "overshoot", "outcome": "proposed", "reason": None}
    assert result.items() >= (expected | {"warnings": [], "rule": "overshoot"}).items()
    assert set(result) >= {"run", "loop", "message", "elapsed_s"}
    assert set(result["settings"]) == {"kc", "ti_s", "td_s", "n", "b", "dead_time_s"}
    assert set(result["model"]) == {"num", "den", "delay_s"}
    assert set(result["native"]) == {"gain", "integral", "derivative"}
    assert set(result["features"]) == {"kc0", "overshoot", "tp_s", "b"}
    assert "Switching to P-only" in [json.loads(line)["event"] for line in run.stderr.splitlines()]
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_the_seed_decides_the_run():
    same, again, other = (
        json.loads(bumpless("simulate", PLANT, "--json", "--seed", seed).stdout)["settings"]
        for seed in (1, 1, 2)
    )
    assert same == again != other


@pytest.mark.slow
def test_simulate_shows_old_and_new_settings():
    text = bumpless("simulate", PLANT).stdout
    assert all(
        part in text
        for part in (
            "Setpoint overshoot",
            "Old",
            "New",
            "Integral time",
            "In ideal form",
            "Process: gain",
            "proposed gain",
        )
    )


def test_a_stopped_run_exits_1_with_json():
    Path("short.toml").write_text(PLANT.read_text().replace("1800", "20"))
    run = bumpless("simulate", "short.toml", "--json")
    result = json.loads(run.stdout)
    assert (run.exit_code, result["reason"], result["settings"]) == (1, "time-limit", None)


@pytest.mark.parametrize(
    ("args", "reason", "text"),
    [
        (["simulate", "absent.toml"], "bad-file", "absent.toml: cannot be read"),
        (["tune", "site.toml", "FIC1"], "bad-file", "no loop named FIC1. Its loops are: TIC101"),
        (["check", "site.toml", "[bold]"], "bad-file", "no loop named [bold]"),
        (["history", "site.toml", "FIC1"], "bad-file", "no loop named FIC1"),
        (["rollback", "site.toml", "FIC1"], "bad-file", "no loop named FIC1"),
        (["tune", "site.toml", "TIC101", "--verify"], "bad-usage", "needs --apply"),
        (["apply", "site.toml", "123"], "bad-usage", "no run 123"),
    ],
)
def test_bad_input_exits_2(args, reason, text):
    bumpless("init")
    plain, as_json = bumpless(*args), bumpless(*args, "--json")
    assert plain.exit_code == as_json.exit_code == 2
    assert text in plain.stderr
    assert json.loads(as_json.stdout)["reason"] == reason


@pytest.mark.parametrize("option", [("--detune", "0"), ("--detune", "nan"), ("--method", "magic")])
def test_a_bad_option_exits_2(option):
    assert bumpless("simulate", PLANT, *option).exit_code == 2


@pytest.mark.parametrize(
    ("options", "written", "example"),
    [
        ([], "site.toml", "site-opcua.toml"),
        (["--protocol", "modbus"], "site.toml", "site-modbus.toml"),
        (["--plant"], "plant.toml", "plant.toml"),
    ],
)
def test_init_writes_the_examples_in_config(options, written, example):
    assert bumpless("init", *options).exit_code == 0
    assert Path(written).read_text() == (CONFIG / example).read_text()


def test_init_overwrites_nothing():
    Path("site.toml").write_text("mine")
    assert bumpless("init").exit_code == 2
    assert Path("site.toml").read_text() == "mine"


def test_history_of_a_new_site_leaves_nothing_behind():
    bumpless("init")
    assert bumpless("history", "site.toml").stdout == "No runs yet.\n"
    assert not Path("state").exists()


def test_an_unusable_state_folder_refuses_the_test():
    bumpless("init")
    Path("state").write_text("a file in the way")
    run = bumpless("tune", "site.toml", "TIC101", "--json")
    assert (run.exit_code, json.loads(run.stdout)["reason"]) == (1, "store-failed")
    assert "fix state_dir" in json.loads(run.stdout)["message"]


def test_history_keeps_ids_and_reasons_whole_in_80_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    bumpless("init")
    loop, run = "Boiler2.Superheater.TIC101", new_run_id()
    result = Result(reason=Reason.SAMPLING_TOO_SLOW, old=OldSettings(Settings(1.057, 2252.0)))
    with closing(Database(Path("state"))) as database:
        Runs(database).start(run, loop, "memory", "overshoot")
        Runs(database).save_result(run, result.as_json())
    shown = bumpless("history", "site.toml").stdout
    assert run in shown and "sampling-too-slow" in shown and "\N{HORIZONTAL ELLIPSIS}" not in shown


DELTAV = """
[connections.plc]
protocol = "opcua"
endpoint = "opc.tcp://127.0.0.1:1"

[loops.TIC101]
connection = "plc"
profile = "emerson-deltav"
action = "reverse"
sample_time_s = 0.25
pv_range = [0, 10]
op_range = [0, 100]
node_prefix = "ns=2;s=TIC101/"
limits = { pv = [3, 7], op = [5, 95], max_step = 0.5, max_duration_s = 1800 }
"""


def test_history_gives_the_blocks_own_names_and_values():
    Path("site.toml").write_text(DELTAV)
    old = OldSettings(Settings(12.0, 6.7), {"gain": 1.2, "integral": 6.7, "derivative": 0.0})
    with closing(Database(Path("state"))) as database:
        Runs(database).start("1", "TIC101", "memory", "auto")
        Runs(database).save_result("1", Result(reason=Reason.TIME_LIMIT, old=old).as_json())
    shown = bumpless("history", "site.toml").stdout
    assert "GAIN 1.2" in shown and "RESET 6.7 s" in shown and "Kc" not in shown


@pytest.mark.slow
def test_bench_reports_its_figures():
    figures = json.loads(bumpless("bench", "overshoot", "--random", 2, "--json").stdout)
    assert (figures["runs"], figures["proposed"], figures["unstable"]) == (2, 2, 0)


@pytest.mark.slow
def test_bench_tuning_scores_each_method_and_draws_them():
    methods = ["--method", "auto", "--method", "relay-zn"]
    run = bumpless("bench", "tuning", "--random", 2, *methods, "--plot", "scores.svg", "--json")
    figures = json.loads(run.stdout)["methods"]
    assert (figures["auto"]["on_target"], figures["relay-zn"]["runs"]) == (2, 2)
    assert "auto: 2 of 2 on target" in Path("scores.svg").read_text(encoding="utf-8")
    assert bumpless("bench", "tuning", "--plot", "nowhere/scores.svg").exit_code == 2


def test_simulate_shows_the_old_the_new_and_the_classic_rule_side_by_side():
    shown = bumpless("simulate", PLANT).stdout
    assert re.search(r"Predicted +Old +New +overshoot rule", shown) and "Method auto" in shown
    assert re.search(r"Ms +1\.1\d +1\.60 +1\.\d\d", shown)


@pytest.mark.slow
@pytest.mark.parametrize(("typed", "ms"), [("Smooth", 1.3), ("normal", 1.6), ("1.85", 1.85)])
def test_ms_is_a_word_or_a_number(typed, ms):
    result = json.loads(bumpless("simulate", PLANT, "--ms", typed, "--json").stdout)
    assert result["ms"] == ms == pytest.approx(result["predicted"]["new"]["ms"], abs=0.02)


def test_an_ms_that_is_neither_is_refused():
    run = bumpless("simulate", PLANT, "--ms", "1,6")
    assert run.exit_code == 2 and "smooth, normal or fast" in run.stderr


@pytest.mark.slow
def test_a_fault_seed_gives_the_same_faults_again_and_logs_them():
    def faults(seed):
        log = bumpless("simulate", PLANT, "--fault-seed", seed, "--json").stderr.splitlines()
        return [json.loads(line)["event"] for line in log if "Simulated fault" in line]

    assert faults(1) == faults(1) != faults(2)
    assert faults(1)


@pytest.mark.parametrize(
    ("table", "text"),
    [
        ('kind = "takeover"', "faults[2]: has no tag or value, which a takeover needs"),
        ('kind = "gremlin"', "faults[2].kind: must be 'spike'"),
        ('kind = "Load"\nvalue = 1\nat = 3', "faults[2].at: is not a known key. Change it to at_s"),
        ('kind = "rounding"\ntag = "sp"\nvalue = 0', "Give a rounding one above 0"),
    ],
)
def test_a_bad_fault_is_explained(table, text):
    faults = f'[[faults]]\nkind = "lost-read"\n[[faults]]\n{table}\n'
    Path("faulty.toml").write_text(PLANT.read_text() + faults)
    run = bumpless("simulate", "faulty.toml")
    assert run.exit_code == 2 and text in run.stderr


def test_the_chart_falls_back_to_ascii(tmp_path):
    ramp = ChartLine("PV", "cyan", np.array([0.0, 9.0]), np.array([1.0, 2.0]))
    with (tmp_path / "chart").open("w", encoding="cp1252") as file:
        Console(file=file, width=21).print(Chart([ramp], rows=2))
    top, bottom, _ = (tmp_path / "chart").read_text().splitlines()
    assert (top, bottom) == ("        2 |     *****", "        1 |******    ")


@pytest.mark.parametrize(
    ("options", "method", "feature", "native"),
    [
        (["--method", "Good-Gain"], "good-gain", "tou_s", None),
        (["--method", "overshoot", "--controller", "pid"], "overshoot", "p_only", None),
        (["--controller", "pid"], "auto", "doubt", None),
        (["--rule", "tau"], "step", "tau", None),
        (["--rule", "tyreus-luyben"], "relay", "ku", None),
        (["--controller", "ppi"], "kappa", "tau", "dead_time"),
        (["--rule", "kristiansson-lennartson"], "kappa", "kappa", "derivative_filter"),
    ],
)
def test_simulate_runs_each_method_and_its_json_reads_back(options, method, feature, native):
    run = bumpless("simulate", PLANT, "--json", *options)
    result = json.loads(run.stdout)
    assert (run.exit_code, result["method"]) == (0, method) and result["features"][feature]
    assert set(result["native"]) - {"gain", "integral", "derivative"} == {native} - {None}
    # Remedies are read from the text, in which the command has already worded them.
    assert Result.from_json(result).as_json() == result | {"remedies": []}


def test_simulate_says_what_kappa_found():
    text = bumpless("simulate", PLANT, "--method", "kappa").stdout
    assert all(
        f"{name} " in text
        for name in ("Ku", "Tu", "gain", "kappa", "time constant", "dead time", "tau")
    )


@pytest.mark.parametrize(
    ("args", "text"),
    [
        (["simulate", PLANT, "--method", "relay", "--ms", 1.4], "Test with --method auto"),
        (["simulate", PLANT, "--ms", 5], "not between 1.1 and 3.0"),
        (["tune", "site.toml", "TIC101", "--allow-high-ms"], "needs --apply"),
        (["tune", "site.toml", "TIC101", "--controller", "ppi"], "no dead_time tag"),
        (["tune", "site.toml", "TIC101", "--relay-run", "x"], "no relay or kappa test"),
        (
            ["tune", "site.toml", "TIC101", "--relay-run", "x", "--method", "relay"],
            "is for --method",
        ),
        (["retune", "site.toml", "x"], "There is no run x"),
    ],
)
def test_options_that_cannot_be_met_exit_2_before_any_connection(args, text):
    bumpless("init")
    run = bumpless(*args, "--json")
    result = json.loads(run.stdout)
    assert (run.exit_code, result["reason"]) == (2, "bad-usage") and text in result["message"]


def test_a_loop_that_starts_in_manual_in_any_letter_case():
    keys = 'mode = "Manual"\nderivative_on = "ERROR"'
    Path("manual.toml").write_text(PLANT.read_text().replace('# mode = "manual"', keys))
    assert (
        json.loads(bumpless("simulate", "manual.toml", "--json").stdout)["reason"] == "not-in-auto"
    )
