"""Measures the time and memory that the assessment of a day's export takes, as a user runs it.

The loops are copies of the simulated unit's, with its rows taken as 10 s apart and repeated to fill
the day. Each copy of the unit starts at another row, and each loop has its own scale and noise.
"""

import csv
import json
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import NDArray

from agent.bench.figures import Figures
from agent.bench.trend_speed import SpeedReport
from agent.lti.arrays import Array
from hil_sim.unit.running import SimulatedUnit

USUAL_LOOPS, MAX_S, MAX_MB = 400, 60.0, 1000.0
MAX_GROWTH = 1.2
"""Ten times the loops may take twelve times the time and the memory."""

_START, _ROW_S, ROWS_OF_A_DAY = datetime(2024, 5, 13), 10, 8640
_MEMBERS = ("PV", "SP", "OP", "MODE")
_POLL_S = 0.05

CommandFor = Callable[[Path], Sequence[str]]
"""Gives a command that prints a file's assessment as JSON."""


@dataclass(frozen=True)
class UnitSamples:
    """Holds the simulated unit's export."""

    names: list[str]
    numbers: Array
    """For each row and loop: PV, setpoint and output."""
    modes: NDArray[np.str_]


@dataclass(frozen=True)
class AssessRun:
    """Holds what one run of the command took, in all its processes together."""

    loops: int
    assessed: int
    """The loops for which it printed figures."""
    file_mb: float
    wall_s: float
    cpu_s: float
    peak_mb: float


def run_bench(loops: int, seed: int, command_for: CommandFor, *, is_long: bool) -> SpeedReport:
    """Times so many loops. More than the usual number are compared with a run of that number."""
    unit = unit_samples(seed)
    runs = [
        _timed(export_lines(unit, count, seed, is_long=is_long), count, command_for)
        for count in sorted({min(loops, USUAL_LOOPS), loops})
    ]
    usual, run = runs[0], runs[-1]
    figures: Figures = {
        "loops": run.loops,
        "file_mb": run.file_mb,
        "assess_s": run.wall_s,
        "cpu_s": run.cpu_s,
        "peak_memory_mb": run.peak_mb,
    }
    if run is not usual:
        figures |= {
            f"assess_{usual.loops}_s": usual.wall_s,
            f"peak_memory_{usual.loops}_mb": usual.peak_mb,
            "time_ratio": run.wall_s / usual.wall_s,
            "memory_ratio": run.peak_mb / usual.peak_mb,
        }
    return SpeedReport(figures, problems_of(usual, run))


def problems_of(usual: AssessRun, run: AssessRun) -> list[str]:
    """Returns what fails the benchmark. A loop that was not assessed does, however quick it was."""
    allowed = MAX_GROWTH * run.loops / usual.loops
    took, grew = f"{usual.loops} loops took", f"{run.loops} loops took over {allowed:g} times the"
    checks = {
        f"{e.assessed} of {e.loops} loops were assessed.": e.assessed != e.loops
        for e in (usual, run)
    } | {
        f"{took} {usual.wall_s:.1f} s, and the limit is {MAX_S:g} s.": usual.wall_s > MAX_S,
        f"{took} {usual.peak_mb:.0f} MB, and the limit is {MAX_MB:g} MB.": usual.peak_mb > MAX_MB,
        f"{grew} time.": run.wall_s > allowed * usual.wall_s,
        f"{grew} memory.": run.peak_mb > allowed * usual.peak_mb,
    }
    return [problem for problem, is_so in checks.items() if is_so]


def unit_samples(seed: int) -> UnitSamples:
    header, *rows = csv.reader(SimulatedUnit(seed).export_lines(_START))
    cells = np.array(rows)[:, 1:].reshape(len(rows), -1, len(_MEMBERS))
    numbers = np.where(cells[..., :3] == "Bad", "nan", cells[..., :3]).astype(np.float64)
    names = [title.partition(".")[0] for title in header[1 :: len(_MEMBERS)]]
    return UnitSamples(names, numbers, cells[..., 3])


def export_lines(
    unit: UnitSamples, loops: int, seed: int, *, is_long: bool, rows: int = ROWS_OF_A_DAY
) -> Iterator[str]:
    """Yields a CSV file with a column for each tag, or if `is_long` a row for each value."""
    draw = np.random.default_rng(seed)
    copies, originals = np.divmod(np.arange(loops), len(unit.names))
    first_rows = draw.integers(len(unit.numbers), size=loops)[copies]
    scales = np.ones((loops, 3))
    scales[:, :2] = draw.uniform(0.5, 2.0, (loops, 1))
    # In proportion to each move, so that a frozen PV stays frozen.
    moves = np.abs(np.diff(unit.numbers[..., 0], axis=0, prepend=np.nan))
    jitter = 0.05 * np.nan_to_num(moves)
    names = [f"{10 + c}{unit.names[o]}" for c, o in zip(copies, originals, strict=True)]
    tags = [f"{name}.{member}" for name in names for member in _MEMBERS]
    forms = ["%.5g", "%.5g", "%.2f", "%s"] * loops
    if is_long:
        yield "Tag,Timestamp,Value\n"
        template = "".join(f"{tag},@,{form}\n" for tag, form in zip(tags, forms, strict=True))
    else:
        yield f"Timestamp,{','.join(tags)}\n"
        template = f"@,{','.join(forms)}\n"
    cells = np.empty((loops, len(_MEMBERS)), object)
    for row in range(rows):
        at = (first_rows + row) % len(unit.numbers), originals
        numbers = unit.numbers[at]
        numbers[:, 0] += jitter[at] * draw.normal(size=loops)
        cells[:, :3], cells[:, 3] = numbers * scales, unit.modes[at]
        text = template % tuple(cells.ravel().tolist())
        yield text.replace("nan", "Bad").replace("@", str(_START + timedelta(seconds=_ROW_S * row)))


def _timed(lines: Iterator[str], loops: int, command_for: CommandFor) -> AssessRun:
    with tempfile.TemporaryDirectory() as folder:
        path, printed = Path(folder, "day.csv"), Path(folder, "result.json")
        with path.open("w", encoding="utf-8") as file:
            file.writelines(lines)
        with printed.open("wb") as file:
            used = _watched(command_for(path), file.fileno())
        return AssessRun(loops, _count_assessed(printed), path.stat().st_size / 1e6, *used)


def _watched(command: Sequence[str], stdout: int) -> tuple[float, float, float]:
    """Runs a command. Returns its time, and the CPU time and peak MB of it and its children."""
    started_s, peak_bytes, cpu_s = time.perf_counter(), 0, dict[int, float]()
    with subprocess.Popen(command, stdout=stdout) as child:
        while child.poll() is None:
            with suppress(psutil.Error):
                parent = psutil.Process(child.pid)
                family = [parent, *parent.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(each.memory_info().rss for each in family))
                cpu_s |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
            time.sleep(_POLL_S)
    return time.perf_counter() - started_s, sum(cpu_s.values()), peak_bytes / 1e6


def _count_assessed(printed: Path) -> int:
    try:
        return sum(bool(loop["metrics"]) for loop in json.loads(printed.read_bytes())["loops"])
    except (ValueError, KeyError):
        return 0
