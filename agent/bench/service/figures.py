"""Runs the benchmark on each protocol, and reads its figures off the service from outside."""

import asyncio
import gc
import http.client
import math
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from prometheus_client.parser import text_string_to_metric_families

from agent.bench.overshoot import Case, true_model
from agent.bench.pool import percentile
from agent.bench.service.hmi import Hmi, HmiTally
from agent.bench.service.sample_cost import sample_cost
from agent.bench.service.stand import PLANT, RunningService, secured_service, simulated_site
from agent.cli import output
from agent.lti.margins import peak_sensitivity
from agent.server.http.metrics import LATENESS

Figures = dict[str, float | None]

_TARGETS = {
    "lateness_p99_ms": 20.0,
    "abort_worst_ms": 100.0,
    "memory_peak_mb": 400.0,
    "memory_growth_ratio": 1.02,
    "sample_over_bare_read": 2.0,
}
# A Modbus connection carries one request at a time, and a thousand a second are too many for it.
_CONNECTIONS = {"opcua": 1, "modbus": 4}


def run_bench(
    protocols: list[str], loops: int, connections: int | None, runs: int, *, as_json: bool
) -> int:
    gc.freeze()  # This process's own collections would pass for slow answers.
    measured = {
        protocol: _measure(protocol, loops, connections or _CONNECTIONS[protocol], runs)
        for protocol in protocols
    }
    misses = [
        f"{protocol}: {name}"
        for protocol, (figures, _) in measured.items()
        for name, most in _TARGETS.items()
        if (figures[name] or 0.0) > most
    ]
    if as_json:
        parts = {name: {**figures, "no_proposal": why} for name, (figures, why) in measured.items()}
        output.print_json({"format": 1, **parts, "missed": misses})
    else:
        _show(measured, misses)
    return output.REFUSED if misses else output.OK


def _measure(
    protocol: str, loops: int, connections: int, runs: int
) -> tuple[Figures, dict[str, int]]:
    with (
        tempfile.TemporaryDirectory(prefix="bumpless-") as folder,
        simulated_site(Path(folder), protocol, loops, connections) as site,
    ):
        cost = asyncio.run(sample_cost(site))
        with secured_service(site) as service:
            load, tally = asyncio.run(_under_load(service, runs))
    failed = [result for result in tally.results if result.reason]
    for result in failed:  # The folder is gone, and with it the journal and the log.
        output.say(f"On {protocol}, {result.message}", stderr=True)
    reasons = Counter(str(result.reason) for result in failed)
    return {
        "loops": loops,
        "connections": connections,
        "runs": runs,
        **load,
        **_of_the_runs(tally),
        **cost,
    }, dict(reasons)


async def _under_load(service: RunningService, runs: int) -> tuple[Figures, HmiTally]:
    process, memory_mb, own_mb = psutil.Process(service.pid), list[float](), list[float]()
    moments: list[tuple[float, float, float]] = []

    def after_a_run(ended: int) -> None:
        helpers = process.children()
        own_mb.append(_memory_mb(process))
        memory_mb.append(own_mb[-1] + sum(map(_memory_mb, helpers)))
        moments.append((time.monotonic(), _cpu_s(process), sum(map(_cpu_s, helpers))))
        if ended % 100 == 0:
            in_use = f"{memory_mb[-1]:.1f} MB, or {own_mb[-1]:.1f} without the fits"
            output.say(f"{ended} of {runs} runs, at {in_use}", stderr=True)

    psutil.cpu_times_percent()
    tally = await Hmi(service, after_a_run).run(runs)
    took_s, own_s, fits_s = (
        last - first for first, last in zip(moments[0], moments[-1], strict=True)
    )
    figures: Figures = {
        **_lateness(service),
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
    """Of the peaks, from the first two fifths of the runs to the last two."""
    fifths_mb = [max(part, default=memory_mb[-1]) for part in np.array_split(memory_mb, 5)]
    return float(max(fifths_mb[3:]) / max(fifths_mb[:2]))


def _memory_mb(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


def _cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def _lateness(service: RunningService) -> Figures:
    """Each is the upper end of the histogram's bucket that it falls in."""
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
        "most_testing_at_once": tally.most_testing,
        "aborts": len(abort_ms),
        "abort_median_ms": percentile(abort_ms, 50),
        "abort_worst_ms": percentile(abort_ms, 100),
        "not_aborted": len(tally.results),
        "proposals": len(proposals),
        "worst_true_ms": percentile((peak_sensitivity(model, each) for each in proposals), 100),
        "median_test_s": percentile((result.elapsed_s for result in tally.results), 50),
    }


def _show(measured: dict[str, tuple[Figures, dict[str, int]]], misses: list[str]) -> None:
    columns = [figures for figures, _ in measured.values()]
    table = output.plain_table("Figure", *measured, "At most")
    for name in columns[0]:
        values = ("none" if each[name] is None else f"{each[name]:.6g}" for each in columns)
        table.add_row(name, *values, f"{_TARGETS[name]:g}" if name in _TARGETS else "")
    output.console().print(table)
    for protocol, (_, reasons) in measured.items():
        for reason, count in reasons.items():
            output.say(f"No proposal on {protocol}: {count} with {reason}")
    for miss in misses:
        output.say(f"Missed on {miss}", "red")
