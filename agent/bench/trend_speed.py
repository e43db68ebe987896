"""Measures the time and memory that the analysis of a long recording takes."""

import csv
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

from agent.bench.figures import Figures
from hil_sim.plant.process import Plant
from hil_sim.spec import PlantSpec

MAX_S, MAX_MB = 20.0, 1000.0

_START = datetime(2024, 5, 13)
_PLANT = PlantSpec(num=(2.0,), den=(320.0, 48.0, 1.0), delay_s=5.0)
_KC, _TI_S, _NOISE = 0.8, 45.0, 0.05
_STEP_EVERY_S = 900
_POLL_S = 0.02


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
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trend.csv"
        with path.open("w", encoding="utf-8") as file:
            file.writelines(_lines(rows))
        file_mb, bare_s = path.stat().st_size / 1e6, _bare_pass_s(path)
        run = _analyze(path, command_for(path))
    figures: Figures = {
        "rows": rows,
        "file_mb": file_mb,
        "analyze_s": run.wall_s,
        "peak_memory_mb": run.peak_mb,
        "bare_csv_pass_s": bare_s,
        "ratio_to_bare_pass": run.wall_s / bare_s,
    }
    return SpeedReport(figures, problems_of(run.printed, run.wall_s, run.peak_mb))


def problems_of(printed: str, wall_s: float, peak_mb: float) -> list[str]:
    """Returns what fails the benchmark. A run without settings does, however quick it was."""
    try:
        result = json.loads(printed)
    except ValueError:
        result = {}
    checks = {
        f"analyze gave no settings: {result.get('message')}": not result.get("settings"),
        f"It took {wall_s:.1f} s, and the limit is {MAX_S:g} s.": wall_s > MAX_S,
        f"It took {peak_mb:.0f} MB, and the limit is {MAX_MB:g} MB.": peak_mb > MAX_MB,
    }
    return [problem for problem, is_so in checks.items() if is_so]


def _lines(rows: int) -> Iterator[str]:
    """Yields the log of a PI loop whose setpoint goes up and down, with a row each second."""
    plant, noise = Plant(_PLANT, 1.0), np.random.default_rng(0)
    true_pv = integral = 0.0
    yield "Timestamp,TIC101.SP,TIC101.PV,TIC101.OP\n"
    for second in range(rows):
        sp, pv = 5.0 * (second // _STEP_EVERY_S % 2), true_pv + noise.normal(0.0, _NOISE)
        integral += _KC * (sp - pv) / _TI_S
        op = _KC * (sp - pv) + integral
        yield f"{_START + timedelta(seconds=second)},{50 + sp:.1f},{50 + pv:.4f},{40 + op:.4f}\n"
        true_pv = plant.step(op)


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
