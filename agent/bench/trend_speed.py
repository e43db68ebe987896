"""Measures the time and memory that the analysis of a long recording takes.

The recording has a setpoint step every quarter of an hour. Or it is a month of normal operation
under a wandering load, in which the analysis has to find five steps and be on target.
"""

import csv
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from agent.bench.cases import BEST_MS
from agent.bench.figures import Figures
from agent.bench.load_level import pv_sd_under
from agent.bench.tuning import TARGET_IAE, TARGET_MS
from agent.lti.arrays import Array, filtered
from agent.lti.model import Model
from agent.lti.prediction import predict
from agent.lti.settings import Settings
from agent.tuning.robust import Constraints, UncertainModel, optimum
from hil_sim.plant.process import Plant
from hil_sim.spec import PlantSpec, WanderSpec

MAX_S, MAX_S_OF_A_MONTH, MAX_MB = 20.0, 60.0, 1000.0
ROWS_OF_A_MONTH, _STEPS_OF_A_MONTH = 30 * 86_400, 5

_START = datetime(2024, 5, 13)
_PLANT = PlantSpec(num=(2.0,), den=(320.0, 48.0, 1.0), delay_s=5.0)
_KC, _TI_S, _NOISE = 0.8, 45.0, 0.05
_STEP_EVERY_S = 900
_POLL_S = 0.02
_STEP, _LOAD_LAGS_S = 5.0, (100.0, 1000.0)


@dataclass(frozen=True)
class _Run:
    printed: str
    wall_s: float
    peak_mb: float


@dataclass(frozen=True)
class SpeedReport:
    """Holds the measured time and memory, and a sentence for each limit that they exceed."""

    figures: Figures
    problems: list[str]


def run_bench(rows: int, command_for: Callable[[Path], Sequence[str]]) -> SpeedReport:
    """Times the process that `command_for` gives, which must print a file's analysis as JSON."""
    setpoints = np.where(np.arange(rows) // _STEP_EVERY_S % 2, _STEP, 0.0)
    run, figures = _timed(_lines(setpoints, np.zeros(rows), 0), rows, command_for)
    return SpeedReport(figures, problems_of(run.printed, run.wall_s, run.peak_mb, MAX_S))


def run_a_month(
    seed: int,
    level: float,
    command_for: Callable[[Path], Sequence[str]],
    rows: int = ROWS_OF_A_MONTH,
) -> SpeedReport:
    """Times the analysis of normal operation, and scores what it finds on the true plant.

    `level` is the standard deviation that the load gives PV, over the usual step.
    """
    draw = np.random.default_rng(seed)
    steps_s = (np.arange(_STEPS_OF_A_MONTH) + draw.uniform(0.1, 0.9, _STEPS_OF_A_MONTH)) * (
        rows / _STEPS_OF_A_MONTH
    )
    sizes = _STEP * draw.uniform(0.7, 1.3, len(steps_s)) * (-1) ** np.arange(len(steps_s))
    setpoints = np.append(0.0, np.cumsum(sizes))[np.searchsorted(steps_s, np.arange(rows))]
    true_model = Model(_PLANT.num, _PLANT.den, _PLANT.delay_s).sampled_every(1.0)
    lines = _lines(setpoints, level * _wandering_load(true_model, rows, draw), seed)
    run, figures = _timed(lines, rows, command_for)
    problems = problems_of(run.printed, run.wall_s, run.peak_mb, MAX_S_OF_A_MONTH)
    if not (result := _parsed(run.printed)).get("settings"):
        return SpeedReport(figures, problems)
    parts = [part for part in result["recording"]["parts"] if part["used"]]
    found = sum(any(p["start_s"] < at_s < p["end_s"] for p in parts) for at_s in steps_s.tolist())
    settings = Settings(result["settings"]["kc"], result["settings"]["ti_s"])
    truth = predict(true_model, settings, 0.0, 1.0)
    best = optimum(UncertainModel(true_model), Constraints(BEST_MS))
    assert best
    ms, iae_ratio = truth.ms or math.inf, (truth.iae or math.inf) / best.cost
    if found < len(steps_s):
        problems.append(f"It used {found} of the {len(steps_s)} setpoint changes.")
    if ms > TARGET_MS or iae_ratio > TARGET_IAE:
        problems.append(f"It is off target: Ms {ms:.2f}, and {iae_ratio:.2f} times the best IAE.")
    return SpeedReport(figures | {"steps_used": found, "ms": ms, "iae_ratio": iae_ratio}, problems)


def _timed(
    lines: Iterator[str], rows: int, command_for: Callable[[Path], Sequence[str]]
) -> tuple[_Run, Figures]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trend.csv"
        with path.open("w", encoding="utf-8") as file:
            file.writelines(lines)
        file_mb, bare_s = path.stat().st_size / 1e6, _bare_pass_s(path)
        run = _analyze(path, command_for(path))
    return run, {
        "rows": rows,
        "file_mb": file_mb,
        "analyze_s": run.wall_s,
        "peak_memory_mb": run.peak_mb,
        "bare_csv_pass_s": bare_s,
        "ratio_to_bare_pass": run.wall_s / bare_s,
    }


def _parsed(printed: str) -> dict[str, Any]:
    try:
        return dict(json.loads(printed))
    except ValueError:
        return {}


def problems_of(printed: str, wall_s: float, peak_mb: float, max_s: float = MAX_S) -> list[str]:
    """Returns what fails the benchmark. A run without settings does, however quick it was."""
    result = _parsed(printed)
    checks = {
        f"analyze gave no settings: {result.get('message')}": not result.get("settings"),
        f"It took {wall_s:.1f} s, and the limit is {max_s:g} s.": wall_s > max_s,
        f"It took {peak_mb:.0f} MB, and the limit is {MAX_MB:g} MB.": peak_mb > MAX_MB,
    }
    return [problem for problem, is_so in checks.items() if is_so]


def _wandering_load(model: Model, rows: int, draw: np.random.Generator) -> Array:
    """Returns a fast and a slow low-pass noise, which give PV a deviation of one step in all."""
    load = np.zeros(rows)
    for lag_s in _LOAD_LAGS_S:
        unit = WanderSpec(kind="low-pass", size=1.0, time_s=lag_s)
        sd = _STEP / pv_sd_under(unit, model, Settings(_KC, _TI_S))
        kept = math.exp(-1 / lag_s)
        white = draw.normal(0.0, sd * math.sqrt((1 - kept**2) / len(_LOAD_LAGS_S)), rows)
        load += filtered(np.ones(1), np.array([1.0, -kept]), white)
    return load


def _lines(setpoints: Array, loads: Array, seed: int) -> Iterator[str]:
    """Yields the log of a PI loop, with a row each second."""
    plant, noise = Plant(_PLANT, 1.0), np.random.default_rng([seed, 1])
    true_pv = integral = 0.0
    yield "Timestamp,TIC101.SP,TIC101.PV,TIC101.OP\n"
    for second, (sp, load) in enumerate(zip(setpoints.tolist(), loads.tolist(), strict=True)):
        pv = true_pv + noise.normal(0.0, _NOISE)
        integral += _KC * (sp - pv) / _TI_S
        op = _KC * (sp - pv) + integral
        yield f"{_START + timedelta(seconds=second)},{50 + sp:.3f},{50 + pv:.4f},{40 + op:.4f}\n"
        true_pv = plant.step(op + load)


def _bare_pass_s(path: Path) -> float:
    """Times a plain CSV parse, so that the ratio to it can be compared between machines."""
    started_s = time.perf_counter()
    with path.open(encoding="utf-8", newline="") as file:
        for _ in csv.reader(file):
            pass
    return time.perf_counter() - started_s


def _analyze(path: Path, command: Sequence[str]) -> _Run:
    printed, peak_bytes, started_s = path.with_suffix(".json"), 0, time.perf_counter()
    with printed.open("wb") as file, subprocess.Popen(command, stdout=file) as child:
        while child.poll() is None:
            peak_bytes = max(peak_bytes, _memory_bytes(child.pid))
            time.sleep(_POLL_S)
    wall_s = time.perf_counter() - started_s
    return _Run(printed.read_text(encoding="utf-8"), wall_s, peak_bytes / 1e6)


def _memory_bytes(pid: int) -> int:
    """Returns a process's memory. On Windows, a venv's Python runs the real one as a child."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        family = [process, *(process.children() if sys.platform == "win32" else ())]
        return sum(each.memory_info().rss for each in family)
    return 0
