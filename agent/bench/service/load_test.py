"""Runs the load test on each protocol, and reads its figures off the service from outside.

Lateness runs from when a sample was due until it was read, and a skipped sample counts as late. The
samples of a restore are not counted. The link to the PLC is not encrypted.
"""

import asyncio
import gc
import http.client
import math
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from prometheus_client.parser import text_string_to_metric_families

from agent.bench.cases import Case, true_model
from agent.bench.figures import Figures, GroupReport, count_reasons, percentile
from agent.bench.service.hmi import Hmi, HmiTally
from agent.bench.service.processes import (
    PLANT,
    RunningService,
    ServiceCommands,
    secured_service,
    simulated_site,
)
from agent.bench.service.sample_cost import sample_cost
from agent.lti.margins import peak_sensitivity
from agent.server.http.metrics import LATENESS

TARGETS = {
    "lateness_p99_ms": 20.0,
    "abort_worst_ms": 100.0,
    "memory_peak_mb": 400.0,
    "memory_growth_ratio": 1.02,
    "sample_over_bare_read": 2.0,
}
# A Modbus connection carries one request at a time, and a thousand a second are too many for it.
_CONNECTIONS = {"opcua": 1, "modbus": 4}


@dataclass(frozen=True)
class ServiceReport:
    """Holds the figures of each protocol, and names those that exceed their TARGETS."""

    protocols: dict[str, GroupReport]
    missed: list[str]


def run_bench(
    protocols: list[str],
    loops: int,
    connections: int | None,
    runs: int,
    commands: ServiceCommands,
    note: Callable[[str], None],
) -> ServiceReport:
    """Loads the service on each protocol in turn. `note` is told of progress and of failed runs."""
    gc.freeze()  # This process's own collections would pass for slow answers.
    reports = {
        protocol: _measure(
            protocol, loops, connections or _CONNECTIONS[protocol], runs, commands, note
        )
        for protocol in protocols
    }
    missed = [
        f"{protocol}: {name}"
        for protocol, report in reports.items()
        for name, limit in TARGETS.items()
        if (report.figures[name] or 0.0) > limit
    ]
    return ServiceReport(reports, missed)


def _measure(
    protocol: str,
    loops: int,
    connections: int,
    runs: int,
    commands: ServiceCommands,
    note: Callable[[str], None],
) -> GroupReport:
    with (
        tempfile.TemporaryDirectory(prefix="bumpless-") as folder,
        simulated_site(Path(folder), protocol, loops, connections, commands) as site,
    ):
        cost = asyncio.run(sample_cost(site))
        with secured_service(site, commands.serve) as service:
            load, tally = asyncio.run(_under_load(service, runs, note))
    failed = [result for result in tally.results if result.reason]
    for result in failed:  # The folder is gone, and with it the journal and the log.
        note(f"On {protocol}, {result.message}")
    figures: Figures = {
        "loops": loops,
        "connections": connections,
        "runs": runs,
        **load,
        **_of_the_runs(tally),
        **cost,
    }
    return GroupReport(figures, count_reasons(result.reason for result in failed))


async def _under_load(
    service: RunningService, runs: int, note: Callable[[str], None]
) -> tuple[Figures, HmiTally]:
    process, memory_mb, own_mb = psutil.Process(service.pid), list[float](), list[float]()
    moments: list[tuple[float, float, float]] = []

    def after_a_run(ended: int) -> None:
        helpers = process.children()
        own_mb.append(_memory_mb(process))
        memory_mb.append(own_mb[-1] + sum(map(_memory_mb, helpers)))
        moments.append((time.monotonic(), _cpu_s(process), sum(map(_cpu_s, helpers))))
        if ended % 100 == 0:
            in_use = f"{memory_mb[-1]:.1f} MB, or {own_mb[-1]:.1f} without the fits"
            note(f"{ended} of {runs} runs, at {in_use}")

    psutil.cpu_times_percent()
    tally = await Hmi(service, after_a_run).run(runs)
    took_s, own_s, fits_s = (
        last - first for first, last in zip(moments[0], moments[-1], strict=True)
    )
    figures: Figures = {
        **lateness_of(service),
        "service_cores": own_s / took_s if took_s else None,
        "fits_cores": fits_s / took_s if took_s else None,
        # In a virtual machine: the time that its host kept from it.
        "stolen_percent": getattr(psutil.cpu_times_percent(), "steal", None),
        "memory_peak_mb": max(memory_mb),
        "memory_growth_ratio": _growth(memory_mb),
        "memory_growth_ratio_without_fits": _growth(own_mb),
    }
    return figures, tally


def _growth(memory_mb: list[float]) -> float:
    """Returns the ratio of peak memory in the last two fifths of the runs to the first two."""
    fifths_mb = [max(part, default=memory_mb[-1]) for part in np.array_split(memory_mb, 5)]
    return float(max(fifths_mb[3:]) / max(fifths_mb[:2]))


def _memory_mb(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


def _cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def lateness_of(service: RunningService) -> Figures:
    """Returns the lateness percentiles, each as the upper end of its histogram bucket."""
    connection = http.client.HTTPConnection("127.0.0.1", service.site.site.http.port, timeout=10)
    connection.request("GET", "/metrics")
    families = text_string_to_metric_families(connection.getresponse().read().decode())
    connection.close()
    (histogram,) = (family for family in families if family.name == LATENESS)
    counts = {1000 * float(s.labels["le"]): s.value for s in histogram.samples if "le" in s.labels}
    total, last_ms = counts[math.inf], max(ms for ms in counts if ms < math.inf)

    def within_ms(share: float) -> float:
        return min(min(ms for ms, count in counts.items() if count >= share * total), 10 * last_ms)

    return {
        "samples": total,
        "lateness_p50_ms": within_ms(0.5),
        "lateness_p99_ms": within_ms(0.99),
        "lateness_worst_ms": within_ms(1.0),
        "later_than_20_ms_percent": 100 * (1 - counts[20.0] / total),
    }


def _of_the_runs(tally: HmiTally) -> Figures:
    model = true_model(Case("", PLANT, 0, 0))
    proposals = [result.settings for result in tally.results if result.settings]
    abort_ms = [1000 * each for each in tally.abort_s]
    return {
        "most_testing_at_once": tally.max_testing,
        "aborts": len(abort_ms),
        "abort_median_ms": percentile(abort_ms, 50),
        "abort_worst_ms": percentile(abort_ms, 100),
        "not_aborted": len(tally.results),
        "proposals": len(proposals),
        "worst_true_ms": percentile((peak_sensitivity(model, each) for each in proposals), 100),
        "median_test_s": percentile((result.test.elapsed_s for result in tally.results), 50),
    }
