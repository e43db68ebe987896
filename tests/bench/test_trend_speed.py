import json
import sys

import pytest
from typer.testing import CliRunner

from agent.bench import trend_speed
from agent.cli.bench import bench


@pytest.mark.slow
def test_the_bench_tunes_its_loop_and_fails_past_a_limit(monkeypatch):
    monkeypatch.setattr(trend_speed, "MAX_S", float("inf"))
    monkeypatch.setattr(trend_speed, "MAX_MB", 1.0)
    run = CliRunner().invoke(bench, ["trend", "--rows", "2000", "--json"])
    assert run.exit_code == 1
    figures = json.loads(run.stdout)
    [problem] = figures["problems"]
    assert "the limit is 1 MB" in problem
    assert figures["rows"] == 2000 and figures["peak_memory_mb"] > 20


def test_a_slow_run_and_one_without_settings_fail():
    tuned = json.dumps({"settings": {"kc": 1}})
    assert trend_speed.problems_of(tuned, 19.0, 900.0) == []
    assert "limit is 20 s" in trend_speed.problems_of(tuned, 21.0, 900.0)[0]
    assert "no settings" in trend_speed.problems_of("", 1.0, 100.0)[0]


@pytest.mark.slow
def test_the_month_counts_the_steps_that_were_used():
    def command_for(path):
        return sys.executable, "-m", "agent.cli", "analyze", str(path), "--json", "--to", "16000"

    report = trend_speed.run_a_month(0, 0.02, command_for, rows=20_000)
    assert report.figures["steps_used"] == 4 and report.figures["ms"] < 1.7
    assert "It used 4 of the 5 setpoint changes." in report.problems
