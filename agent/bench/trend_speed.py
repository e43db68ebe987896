"""`bumpless bench trend`: the time and memory that `analyze` takes on a long recording."""

import csv
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

from agent.bench.pool import show_figures
from agent.cli import output
from hil_sim.plant.process import Plant
from hil_sim.spec import PlantSpec

MOST_S, MOST_MB = 20.0, 1000.0

_START = datetime(2024, 5, 13)
_PLANT = PlantSpec(num=(2.0,), den=(320.0, 48.0, 1.0), delay_s=5.0)
_KC, _TI_S, _NOISE = 0.8, 45.0, 0.05
_STEP_EVERY_S = 900
_LOOK_EVERY_S = 0.02


@dataclass(frozen=True)
class _Run:
    printed: str
    wall_s: float
    peak_mb: float


def run_bench(rows: int, *, as_json: bool) -> int:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trend.csv"
        with path.open("w", encoding="utf-8") as file:
            file.writelines(_lines(rows))
        file_mb, bare_s, run = path.stat().st_size / 1e6, _bare_pass_s(path), _analyze(path)
    figures = {
        "rows": rows,
        "file_mb": file_mb,
        "analyze_s": run.wall_s,
        "peak_memory_mb": run.peak_mb,
        "bare_csv_pass_s": bare_s,
        "ratio_to_bare_pass": run.wall_s / bare_s,
    }
    problems = problems_of(run.printed, run.wall_s, run.peak_mb)
    if as_json:
        output.print_json({"format": 1, **figures, "problems": problems})
    else:
        show_figures(figures)
        for problem in problems:
            output.say(problem)
    return 1 if problems else output.OK


def problems_of(printed: str, wall_s: float, peak_mb: float) -> list[str]:
    """A run that ends early is quick, and proves nothing."""
    try:
        result = json.loads(printed)
    except ValueError:
        result = {}
    checks = {
        f"analyze gave no settings: {result.get('message')}": not result.get("settings"),
        f"It took {wall_s:.1f} s, and the limit is {MOST_S:g} s.": wall_s > MOST_S,
        f"It took {peak_mb:.0f} MB, and the limit is {MOST_MB:g} MB.": peak_mb > MOST_MB,
    }
    return [problem for problem, is_so in checks.items() if is_so]


def _lines(rows: int) -> Iterator[str]:
    """A PI loop whose setpoint goes up and down, logged each second as a historian would."""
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
    """It scales with the machine, so the ratio to it can be compared between machines."""
    started_s = time.perf_counter()
    with path.open(encoding="utf-8", newline="") as file:
        for _ in csv.reader(file):
            pass
    return time.perf_counter() - started_s


def _analyze(path: Path) -> _Run:
    command = [sys.executable, "-m", "agent.cli", "analyze", str(path), "--json"]
    printed, peak_bytes, started_s = path.with_suffix(".json"), 0, time.perf_counter()
    with printed.open("wb") as file, subprocess.Popen(command, stdout=file) as child:
        while child.poll() is None:
            peak_bytes = max(peak_bytes, _memory_bytes(child.pid))
            time.sleep(_LOOK_EVERY_S)
    wall_s = time.perf_counter() - started_s
    return _Run(printed.read_text(encoding="utf-8"), wall_s, peak_bytes / 1e6)


def _memory_bytes(pid: int) -> int:
    """With its children: on Windows, a virtual environment's Python only starts the real one."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        family = [process, *(process.children() if sys.platform == "win32" else ())]
        return sum(each.memory_info().rss for each in family)
    return 0
