"""Tests that `bench assess` writes a real export, and can fail."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from agent.bench import assess_speed
from agent.bench.assess_speed import AssessRun, UnitSamples, export_lines, problems_of
from agent.trends.loops.reader import ExportFile, read_loops
from agent.trends.trend import Hints

USUAL = AssessRun(loops=400, assessed=400, file_mb=85, wall_s=30, cpu_s=50, peak_mb=500)
UNIT = UnitSamples(
    ["FIC101", "LIC102"],
    np.random.default_rng(0).normal(50, 1, (50, 2, 3)),
    np.full((50, 2), "AUTO"),
)


@pytest.mark.parametrize(
    "change", [{"assessed": 399}, {"wall_s": 61}, {"peak_mb": 1001}], ids=lambda c: next(iter(c))
)
def test_each_limit_can_fail(change):
    run = replace(USUAL, **change)
    assert (len(problems_of(USUAL, USUAL)), len(problems_of(run, run))) == (0, 1)


def test_ten_times_the_loops_may_take_twelve_times_as_much():
    run = replace(USUAL, loops=4000, assessed=4000, wall_s=360, peak_mb=6000)
    assert problems_of(USUAL, run) == []
    assert len(problems_of(USUAL, replace(run, wall_s=361, peak_mb=6001))) == 2


def test_both_layouts_hold_the_same_distinct_loops(tmp_path):
    read = []
    for is_long in (False, True):
        path = tmp_path / "day.csv"
        path.write_text("".join(export_lines(UNIT, 5, 1, is_long=is_long, rows=70)))
        read.append({e.name: e.pv.tolist() for e in read_loops([ExportFile(path)], Hints()).loops})
    assert read[0] == read[1] and len(set(map(tuple, read[0].values()))) == 5


@pytest.mark.slow
def test_a_childs_memory_counts_and_a_command_without_a_result_fails(monkeypatch):
    monkeypatch.setattr(assess_speed, "unit_samples", lambda _: UNIT)
    child = "import time; held = b'1' * 200_000_000; time.sleep(0.5)"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {child!r}])"
    report = assess_speed.run_bench(1, 0, lambda _: (sys.executable, "-c", parent), is_long=False)
    assert report.figures["peak_memory_mb"] > 200
    assert report.problems == ["0 of 1 loops were assessed."]
