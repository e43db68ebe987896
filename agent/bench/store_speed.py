"""Times the commands that list a store, as whole processes, on a store of many runs.

The runs are copies of real tests on a simulated loop, with their results, requests and writes.
One in four is applied. Their samples are left out, since no listing reads that table.
"""

import json
import sqlite3
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import psutil

from agent.bench.figures import Figures
from agent.bench.trend_speed import SpeedReport
from agent.simulation.plant_file import LOOP_NAME, PlantFile, simulated_with, throwaway_store
from agent.site.schema import Limits
from agent.store.database import Database, timestamp
from hil_sim.servers.opcua import node_ids
from hil_sim.spec import ControllerSpec, PlantSpec, SensorSpec
from hil_sim.virtual_time import run_on_virtual_time

MAX_S = 2.0

_LOOPS, _TESTS, _REPEATS = 100, 4, 3
_START = datetime(2024, 1, 1, tzinfo=UTC)
_PLANT = PlantFile(
    plant=PlantSpec(num=(2.0,), den=(40.0, 22.0, 1.0), delay_s=3.0),
    controller=ControllerSpec(scan_s=0.5, kc=0.4, ti_s=25.0),
    sensor=SensorSpec(noise=0.05),
    limits=Limits(pv=(35, 65), op=(0, 100), max_step=5, max_duration_s=1800),
)
_SITE = """\
[connections.plc]
protocol = "opcua"
endpoint = "opc.tcp://127.0.0.1:4840"

[defaults]
connection = "plc"
profile = "generic-ideal"
action = "reverse"
sample_time_s = 0.5
pv_range = [0, 100]
op_range = [0, 100]
limits = { pv = [35, 65], op = [0, 100], max_step = 5, max_duration_s = 1800 }
"""
_TAGS = ("pv", "sp", "op", "gain", "integral", "derivative", "manual_op", "mode")

_Row = dict[str, Any]


@dataclass(frozen=True)
class TimedListing:
    """Names a command to time, and says how to count what it printed."""

    command_for: Callable[[Path], Sequence[str]]
    """Takes the site file."""
    lists_entries: bool
    """Whether it lists the audit trail, and not the runs."""
    count_in: Callable[[str], int]


def run_bench(runs: int, listings: Mapping[str, TimedListing]) -> SpeedReport:
    """Takes the quickest of three runs of each command, and checks that it listed everything."""
    with tempfile.TemporaryDirectory(prefix="bumpless-") as folder:
        site = Path(folder) / "site.toml"
        entries = write_site_and_store(site, runs)
        figures: Figures = {"runs": runs, "audit_entries": entries}
        problems, printed = [], site.with_name("printed.txt")
        for name, listing in listings.items():
            times = [_timed(listing.command_for(site), printed) for _ in range(_REPEATS)]
            wall_s, cpu_s = map(min, zip(*times, strict=True))
            figures |= {f"{name}_s": wall_s, f"{name}_cpu_s": cpu_s}
            wanted = entries if listing.lists_entries else runs
            if (count := listing.count_in(printed.read_text(encoding="utf-8"))) != wanted:
                problems.append(f"{name} listed {count} of {wanted}.")
            if wall_s > MAX_S:
                problems.append(f"{name} took {wall_s:.2f} s, and the limit is {MAX_S:g} s.")
    return SpeedReport(figures, problems)


def write_site_and_store(site: Path, runs: int) -> int:
    """Writes a site file and its store. Returns the number of entries in the audit trail."""
    names = [f"TIC{101 + number}" for number in range(_LOOPS)]
    tables = (
        f"[loops.{name}.tags]\n"
        + "".join(f'{t} = "{n}"\n' for t, n in node_ids(name, _TAGS).items())
        for name in names
    )
    site.write_text("\n".join([_SITE, *tables]), encoding="utf-8")
    tests = [_real_test(seed, apply=seed == 0) for seed in range(_TESTS)]
    with (
        closing(Database(site.parent / "state", durable=False)) as database,
        database.transaction() as connection,
    ):
        return sum(
            _copy(tests[number % _TESTS], number, names[number * 7 // _TESTS % _LOOPS], connection)
            for number in range(runs)
        )


def _real_test(seed: int, *, apply: bool) -> dict[str, list[_Row]]:
    async def job(database: Database) -> None:
        _, runner = simulated_with(database, _PLANT, seed)
        result = await runner.tune()
        if apply and result.run:
            await runner.apply(result.run)

    with throwaway_store() as database:
        run_on_virtual_time(job(database))
        tables = ("runs", "audit", "changes", "writes")
        return {name: list(map(dict, database.rows(f"SELECT * FROM {name}"))) for name in tables}


def _copy(test: dict[str, list[_Row]], number: int, loop: str, to: sqlite3.Connection) -> int:
    """Stores a test as that of another loop and hour. Returns its entries in the audit trail."""
    (run,) = test["runs"]
    started = _START + timedelta(hours=number)
    run_id, shift = (
        f"{started:%Y%m%d-%H%M%S}-{number:06x}",
        started - datetime.fromisoformat(run["started_at"]),
    )

    def insert(table: str, row: _Row) -> int | None:
        for key, value in row.items():
            if isinstance(value, str) and (key == "at" or key.endswith("_at")):
                row[key] = timestamp(datetime.fromisoformat(value) + shift)
            elif isinstance(value, str):
                row[key] = value.replace(run["id"], run_id).replace(LOOP_NAME, loop)
        marks = ", ".join("?" * len(row))
        query = f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks})"
        return to.execute(query, list(row.values())).lastrowid

    setup = json.loads(run["setup"])
    setup["loop"]["tags"] = node_ids(LOOP_NAME, _TAGS)
    insert("runs", run | {"setup": json.dumps(setup)})
    changes = {row["id"]: insert("changes", row | {"id": None}) for row in test["changes"]}
    for row in test["writes"]:
        insert("writes", row | {"id": None, "change": changes[row["change"]]})
    for row in test["audit"]:
        insert("audit", row | {"id": None})
    return len(test["writes"]) + len(test["audit"])


def _timed(command: Sequence[str], printed: Path) -> tuple[float, float]:
    """Returns the wall time and the CPU time. Only Linux tells the second, and others give 0."""
    own = psutil.Process()
    before, started_s = own.cpu_times(), time.perf_counter()
    with printed.open("wb") as file:
        subprocess.run(command, stdout=file, check=False)
    wall_s, after = time.perf_counter() - started_s, own.cpu_times()
    cpu_s = after.children_user + after.children_system
    return wall_s, cpu_s - before.children_user - before.children_system
