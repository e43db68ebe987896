"""Measures the history's size on disk, for noisy loops at 1 Hz, through the service's own code."""

from pathlib import Path

import numpy as np

from agent.bench.figures import Figures
from agent.lti.arrays import Array
from agent.monitoring.recording import LoopFacts
from agent.service.monitor.archive import sum_up_finished_hours
from agent.service.monitor.indices import DAY_S, HOUR_S
from agent.service.monitor.plan import MonitoredLoop
from agent.service.monitor.windows import COARSE_STEPS_S
from agent.site.schema import MonitorSection
from agent.store.history import RAW, history_to_write
from hil_sim.servers.large_plc import SCAN_S, ManyLoops

_LOOPS, _HOURS, _BATCH_S = 100, 2, 30.0
_JITTER_S = 0.005


def rows_of(plant: ManyLoops, start_s: float, duration_s: float) -> Array:
    """Runs the loops on, and returns each one's samples as the history takes them."""
    scans, loops = round(duration_s / SCAN_S), plant.values.shape[1]
    rows = np.empty((scans, 5, loops))
    jitter_s = np.random.default_rng(int(start_s)).uniform(0, _JITTER_S, scans)
    for scan, row in enumerate(rows):
        plant.scan()
        row[0], row[1:] = start_s + scan * SCAN_S + jitter_s[scan], plant.values[:4]
    return rows.transpose(2, 0, 1)


def disk_use(folder: Path, seed: int) -> Figures:
    """Returns the size of a loop's day in each part of the history, and the default bound."""
    plant, facts = ManyLoops(_LOOPS, seed), LoopFacts(op_limits=(0, 100))
    loops = [MonitoredLoop(str(number), facts, (), frozenset(), 0.0) for number in range(_LOOPS)]
    end_s = _HOURS * HOUR_S
    with history_to_write(folder, 0) as history:
        for start_s in np.arange(0, end_s, _BATCH_S).tolist():
            rows = zip((x.name for x in loops), rows_of(plant, start_s, _BATCH_S), strict=True)
            with history.transaction():
                history.add_batch(RAW, start_s, start_s + _BATCH_S, rows)
        sum_up_finished_hours(history, loops, end_s, lambda _: None)
        sizes = [history.used_bytes()]
        for step_s in (RAW, *COARSE_STEPS_S):
            history.drop_samples(step_s, DAY_S)
            sizes.append(history.used_bytes())
        history.drop_indices(HOUR_S, 2 * DAY_S)
        sizes.append(history.used_bytes())
    raw, fine, coarse, hourly = (-np.diff(sizes) / 1000 / _LOOPS * DAY_S / end_s).tolist()
    keys = MonitorSection()
    kept = raw * keys.keep_raw_hours / 24 + fine * keys.keep_10s_days + coarse * keys.keep_60s_days
    kept += hourly * (keys.keep_hourly_days + keys.keep_daily_days / 24)
    return {
        "raw_kb_per_loop_day": raw,
        "at_10s_kb_per_loop_day": fine,
        "at_60s_kb_per_loop_day": coarse,
        "hourly_kb_per_loop_day": hourly,
        "kept_at_most_kb_per_loop": kept,
    }
