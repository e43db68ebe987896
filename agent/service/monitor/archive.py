"""Writes batches to the history, sums up each finished hour, and drops what is too old."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from agent.monitoring.findings import HealthStatus, LoopHealth
from agent.service.monitor.indices import DAY_S, HOUR_S, Sums
from agent.service.monitor.plan import FIELDS, MonitoredLoop, SampleBatch
from agent.service.monitor.windows import COARSE_STEPS_S, thinned
from agent.site.schema import MonitorSection
from agent.store.history import NORMAL, OP, RAW, TIME, History, IndexRow, Rows
from agent.store.watched import JobSpan

# A test is a few moves, each given the time to settle. Its restore is one more.
_SETTLING_PER_TEST_TIME = 1 / 3
_LOOPS_AT_A_TIME = 500
_WORST_FIRST = (HealthStatus.POOR, HealthStatus.FAIR, HealthStatus.GOOD, HealthStatus.UNKNOWN)


def rows_by_loop(
    batch: SampleBatch, loops: Sequence[MonitoredLoop], jobs: Iterable[JobSpan]
) -> Iterator[tuple[str, Rows]]:
    """Sorts a batch by loop. It leaves out the time in which Bumpless itself moved a loop."""
    table = np.frombuffer(batch.samples, np.float32).reshape(-1, FIELDS)
    table = table[np.argsort(table[:, 0], kind="stable")]
    edges = np.searchsorted(table[:, 0], np.arange(len(loops) + 1))
    samples = table[:, 1:].astype(float)
    samples[:, TIME] += batch.start_s
    samples[np.isinf(samples)] = math.nan  # Too large for 32 bits.
    samples[np.isnan(samples[:, NORMAL]), OP] = math.nan  # Without its mode it is no good sample.
    own_spans = _own_spans(loops, jobs)
    for loop, (first, end) in zip(loops, itertools.pairwise(edges), strict=True):
        rows = samples[first:end]
        rows[:, NORMAL] = (rows[:, NORMAL, None] == loop.normal_modes).any(axis=1)
        for from_s, to_s in own_spans(loop):
            rows = rows[(rows[:, TIME] < from_s) | (rows[:, TIME] > to_s)]
        yield loop.name, rows


def _own_spans(
    loops: Sequence[MonitoredLoop], jobs: Iterable[JobSpan]
) -> Callable[[MonitoredLoop], Iterable[tuple[float, float]]]:
    by_name = {loop.name: loop for loop in loops}
    of_loop, of_group = (defaultdict[str, list[tuple[float, float]]](list) for _ in range(2))
    for job in jobs:
        if loop := by_name.get(job.loop):
            test_s = min(job.closed_s - job.opened_s, loop.max_test_s)
            settling_s = _SETTLING_PER_TEST_TIME * test_s if job.purpose == "test" else 0.0
            of_loop[loop.name].append((job.opened_s, job.closed_s + settling_s))
            # An entry that stays open, as in a failed restore, must not blind the others for good.
            end_s = min(job.closed_s, job.opened_s + loop.max_test_s) + settling_s
            for group in loop.groups:
                of_group[group].append((job.opened_s, end_s))
    return lambda loop: itertools.chain(of_loop[loop.name], *map(of_group.__getitem__, loop.groups))


def sum_up_finished_hours(
    history: History,
    loops: Sequence[MonitoredLoop],
    now_s: float,
    health_of_loop: Callable[[str], LoopHealth | None],
) -> None:
    """Adds each hour's indices to the hour's and the day's, and thins its samples out."""
    batches = history.unsummed_batches()
    for hour, group in itertools.groupby(batches, lambda each: (each[1] + each[2]) / 2 // HOUR_S):
        if hour == now_s // HOUR_S:
            return
        ids, starts_s, ends_s = zip(*group, strict=True)
        with history.transaction():
            for first in range(0, len(loops), _LOOPS_AT_A_TIME):
                coarse: dict[int, list[tuple[str, Rows]]] = {each: [] for each in COARSE_STEPS_S}
                for loop in loops[first : first + _LOOPS_AT_A_TIME]:
                    rows = history.samples_in(loop.name, ids[0], ids[-1])
                    if len(rows):
                        sums = Sums.of(rows, loop.facts.op_limits)
                        _add(
                            history, loop.name, int(hour) * HOUR_S, sums, health_of_loop(loop.name)
                        )
                    for step_s, chunks in coarse.items():
                        chunks.append((loop.name, thinned(rows, step_s)))
                for step_s, chunks in coarse.items():
                    history.add_batch(step_s, min(starts_s), max(ends_s), chunks)
            history.mark_summed(ids[-1])


def _add(history: History, loop: str, hour_s: int, sums: Sums, health: LoopHealth | None) -> None:
    status = health.status if health else HealthStatus.UNKNOWN
    kinds = [finding.kind.value for finding in health.findings] if health else []
    for period_s in (HOUR_S, DAY_S):
        row = IndexRow(hour_s - hour_s % period_s, sums, status.value, kinds)
        for earlier in history.indices(loop, period_s, row.start_s)[:1]:
            if earlier.start_s == row.start_s:
                worst = min(status, HealthStatus(earlier.status), key=_WORST_FIRST.index)
                both = list(dict.fromkeys((*earlier.findings, *kinds)))
                row = IndexRow(row.start_s, sums.plus(earlier.sums), worst.value, both)
        history.put_indices(loop, period_s, row)


def drop_the_old(history: History, keys: MonitorSection, now_s: float) -> None:
    days = (keys.keep_raw_hours / 24, keys.keep_10s_days, keys.keep_60s_days)
    with history.transaction():
        for step_s, keep_days in zip((RAW, *COARSE_STEPS_S), days, strict=True):
            history.drop_samples(step_s, now_s - keep_days * DAY_S)
        history.drop_indices(HOUR_S, now_s - keys.keep_hourly_days * DAY_S)
        history.drop_indices(DAY_S, now_s - keys.keep_daily_days * DAY_S)
