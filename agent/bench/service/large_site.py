"""Runs the real service on a large site that it only monitors, and measures it from outside.

The history is filled first, so that every assessment has a whole window, as after hours of running.
Memory and CPU time are those of the service with all its processes, and without the PLC's.
At the end it tunes one more loop, at 10 Hz on another PLC, to time that test's samples.
"""

import asyncio
import http.client
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import psutil
from asyncua import Client
from prometheus_client.parser import text_string_to_metric_families

from agent.bench.figures import Figures
from agent.bench.service.history_size import disk_use, rows_of
from agent.bench.service.load_test import lateness_of
from agent.bench.service.processes import (
    RunningService,
    ServiceCommands,
    as_toml,
    secured_service,
    simulated_site,
)
from agent.runtime.lifecycle import BETWEEN_JOBS, State
from agent.server.http.metrics import ASSESSMENTS
from agent.server.opcua.address_space import loop_node
from agent.service.monitor.windows import WINDOW_SAMPLES
from agent.site.loader import SiteFile
from agent.site.toml_file import read_tables
from agent.store.history import PV, RAW, TIME, history_to_read, history_to_write
from hil_sim.servers.large_plc import LARGE_PLC_TAGS, SCAN_S, ManyLoops, serve_many
from hil_sim.servers.opcua import node_ids

AT_MOST = {"start_s": 20.0, "memory_peak_mb": 700.0, "cores": 0.5, "test_lateness_p99_ms": 20.0}
AT_LEAST = {"slowest_loop_hz": 0.99, "loops_with_changing_pv_percent": 100.0, "test_proposals": 1}

# The first batch is saved within half a minute, and the assessments then begin.
_WARM_UP_S, _MAX_START_S, _MAX_TEST_S = 35.0, 600.0, 900.0
_FILLED_SAMPLES_AT_A_TIME = 360
_DEFAULTS = {
    "connection": "plc",
    "profile": "generic-ideal",
    "action": "reverse",
    "sample_time_s": SCAN_S,
    "pv_range": (0, 100),
    "op_range": (0, 100),
    "limits": {"pv": (20, 80), "op": (0, 100), "max_step": 5, "max_duration_s": 1800},
}


@dataclass(frozen=True)
class MonitorReport:
    """Holds the figures, and names those that miss their limits."""

    figures: Figures
    missed: list[str]


def run_bench(
    loops: int,
    duration_s: float,
    seed: int,
    commands: ServiceCommands,
    note: Callable[[str], None],
    *,
    fills_the_history: bool = True,
) -> MonitorReport:
    """Measures for `duration_s`. `note` is told of the progress."""
    names = [f"LOOP{number:05}" for number in range(loops)]
    with (
        tempfile.TemporaryDirectory(prefix="bumpless-") as folder,
        _plc_process(names, seed) as port,
        simulated_site(Path(folder), "opcua", 1, 1, commands) as small,
    ):
        site = _site_file(small, names, port)
        if fills_the_history:
            note("Filling the history")
            _fill_the_history(site, names, seed)
        note(f"Starting the service, and measuring it for {duration_s:g} s")
        with secured_service(site, commands.serve) as service:
            figures: Figures = {"loops": loops, **_start(service, names[-1])}
            time.sleep(_WARM_UP_S)
            from_s = time.time()
            figures |= _load(service, duration_s, loops)
            to_s, process = time.time(), psutil.Process(service.pid)
            figures |= asyncio.run(_a_test(service, next(iter(small.site.loops))))
            process.terminate()
            process.wait(60)
        figures |= _samples(site, names, from_s, to_s)
        figures |= disk_use(Path(folder), seed)
    missed = [name for name, limit in AT_MOST.items() if (figures[name] or 0.0) > limit]
    missed += [name for name, limit in AT_LEAST.items() if (figures[name] or 0.0) < limit]
    return MonitorReport(figures, missed)


@contextmanager
def _plc_process(names: list[str], seed: int) -> Iterator[int]:
    ours, theirs = multiprocessing.Pipe()
    plc = multiprocessing.get_context("spawn").Process(target=_plc, args=(names, seed, theirs))
    plc.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        plc.kill()
        plc.join()


def _plc(names: list[str], seed: int, bench: Connection) -> None:
    async def until_the_bench_ends() -> None:
        async with serve_many(ManyLoops(len(names), seed), names) as port:
            bench.send(port)
            await asyncio.to_thread(bench.poll, None)

    asyncio.run(until_the_bench_ends())


def _site_file(small: SiteFile, names: list[str], port: int) -> SiteFile:
    """Adds the large PLC's loops to a site."""
    tables = read_tables(small.path) | {"defaults": _DEFAULTS}
    tables["connections"]["plc"] = {"protocol": "opcua", "endpoint": f"opc.tcp://127.0.0.1:{port}"}
    tables["loops"] |= {name: {"tags": node_ids(name, LARGE_PLC_TAGS)} for name in names}
    small.path.write_text(as_toml(tables))
    return SiteFile.load(small.path)


def _fill_the_history(site: SiteFile, names: list[str], seed: int) -> None:
    plant = ManyLoops(len(names), seed)
    site.state_dir.mkdir()
    step_s, end_s = _FILLED_SAMPLES_AT_A_TIME * SCAN_S, time.time()
    with history_to_write(site.state_dir, 0) as history:
        for start_s in np.arange(end_s - WINDOW_SAMPLES * SCAN_S, end_s - 1, step_s).tolist():
            rows = zip(names, rows_of(plant, start_s, step_s), strict=True)
            with history.transaction():
                history.add_batch(RAW, start_s, start_s + step_s, rows)
                history.mark_summed(history.unsummed_batches()[-1][0])


def _start(service: RunningService, last_loop: str) -> Figures:
    """Times the start up to a client's first good value of the last loop."""

    async def until_a_value() -> None:
        async with asyncio.timeout(_MAX_START_S):
            while not _metrics(service):
                if psutil.Process(service.pid).status() == psutil.STATUS_ZOMBIE:
                    raise RuntimeError(service.site.path.with_suffix(".log").read_text())
                await asyncio.sleep(0.1)
            async with _client(service) as client:
                while not await client.get_node(loop_node(last_loop, "Online")).read_value():  # noqa: ASYNC110
                    await asyncio.sleep(0.1)

    began_s = time.monotonic()
    asyncio.run(until_a_value())
    own_s = sum(psutil.Process(service.pid).cpu_times()[:2])
    return {"start_s": time.monotonic() - began_s, "start_cpu_s": own_s}


async def _a_test(service: RunningService, loop: str) -> Figures:
    async with _client(service) as client, asyncio.timeout(_MAX_TEST_S):
        await client.get_node(loop_node(loop)).call_method(loop_node(loop, "Start"), "")
        state = client.get_node(loop_node(loop, "State"))
        while (shown := await state.read_value()) not in BETWEEN_JOBS:  # noqa: ASYNC110
            await asyncio.sleep(1)
    lateness = lateness_of(service)
    return {
        "test_proposals": int(shown == State.PROPOSED),
        **{f"test_{name}": lateness[name] for name in ("lateness_p50_ms", "lateness_p99_ms")},
    }


def _client(service: RunningService) -> Client:
    client = Client(service.site.site.server.endpoint, timeout=30)
    client.session_timeout = 600_000
    service.security.apply_to(client)
    return client


def _load(service: RunningService, duration_s: float, loops: int) -> Figures:
    main = psutil.Process(service.pid)

    def totals() -> tuple[float, float, float, float]:
        assessments = _metrics(service)[f"{ASSESSMENTS}_total"]
        workers_s = sum(sum(each.cpu_times()[:2]) for each in main.children())
        return time.monotonic(), sum(main.cpu_times()[:2]), workers_s, assessments

    first, memory_mb = totals(), list[float]()
    while time.monotonic() < first[0] + duration_s:
        memory_mb.append(sum(each.memory_info().rss for each in (main, *main.children())) / 1e6)
        time.sleep(0.2)
    took_s, own_s, workers_s, assessments = np.subtract(totals(), first).tolist()
    return {
        "memory_peak_mb": max(memory_mb),
        "cores": (own_s + workers_s) / took_s,
        "cores_of_the_workers": workers_s / took_s,
        "assessments": assessments,
        "minutes_to_assess_all": loops * took_s / assessments / 60 if assessments else None,
    }


def _metrics(service: RunningService) -> dict[str, float]:
    """Returns the metrics without labels, or none while the service is not listening."""
    connection = http.client.HTTPConnection("127.0.0.1", service.site.site.http.port, timeout=30)
    try:
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
    except OSError:
        return {}
    finally:
        connection.close()
    families = text_string_to_metric_families("\n".join(x for x in lines if "{" not in x))
    return {sample.name: sample.value for family in families for sample in family.samples}


def _samples(site: SiteFile, names: list[str], from_s: float, to_s: float) -> Figures:
    """Counts what has reached the disk."""
    rates_hz, gaps_s, changing = [], [], 0
    with history_to_read(site.state_dir) as history:
        for name in names:
            rows = history.samples(name, RAW, from_s, to_s)
            steps_s = np.diff(rows[:, TIME], prepend=from_s, append=to_s)
            # The steps at the two ends are parts of one, unless samples were missed there.
            span_s = to_s - from_s - min(steps_s[0], SCAN_S) - min(steps_s[-1], SCAN_S)
            rates_hz.append(max(len(rows) - 1, 0) / span_s)
            gaps_s.append(steps_s.max())
            changing += len(np.unique(rows[:, PV])) > len(rows) / 2
    return {
        "mean_loop_hz": float(np.mean(rates_hz)),
        "slowest_loop_hz": float(min(rates_hz)),
        "longest_gap_s": float(max(gaps_s)),
        "loops_with_changing_pv_percent": 100 * changing / len(rates_hz),
    }
