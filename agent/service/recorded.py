"""Reads what the service has recorded of a site's loops, whether or not it is running.

Nothing here connects to a PLC, or creates a store. Each function raises FileError for a bad site
file or an unknown loop, and StoreError for a store that cannot be read. Times are since 1970.
"""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from agent.core.remedies import Action
from agent.monitoring.recording import LoopRecording
from agent.service.monitor.comparison import BeforeAndAfter, RunningComparison
from agent.service.monitor.indices import DAY_S, HOUR_S, PeriodIndices
from agent.service.monitor.plan import AssessedLoop
from agent.service.monitor.saved_health import saved_health
from agent.service.monitor.windows import (
    COARSE_STEPS_S,
    WINDOW_SAMPLES,
    at_step,
    dated,
    recording_of,
    window_of,
)
from agent.service.site_facts import facts_of
from agent.site.loader import SiteFile
from agent.store.database import Database
from agent.store.history import RAW, history_to_read
from agent.store.watched import JobSpan, Watched

# The service saves twice a minute.
_STALE_S = 300.0


@dataclass(frozen=True)
class LoopIndices:
    """Holds a loop's indices for each finished hour and for each day, oldest first."""

    hourly: tuple[PeriodIndices, ...]
    daily: tuple[PeriodIndices, ...]


def recorded_loops(site_path: Path | SiteFile, loop: str | None = None) -> Iterator[LoopRecording]:
    """Yields the samples that the service would assess, for every loop or for one."""
    site = _loaded(site_path)
    loops = {loop: site.loop(loop)} if loop else site.site.loops
    changes, poll_s = _last_changes(site), site.site.service.poll_s
    with history_to_read(site.state_dir) as history:
        end_s = history.end_s()
        for name, keys in loops.items():
            since_s = changes[name].closed_s if name in changes else -math.inf
            recording = window_of(
                history, name, facts_of(name, keys), poll_s, since_s, end_s or 0.0
            )
            yield replace(recording, notes=(*recording.notes, *_notes(site, recording, end_s)))


def recorded_health(site_path: Path | SiteFile, loop: str | None = None) -> dict[str, AssessedLoop]:
    """Returns the service's last assessment of each loop, unless its settings have changed since.

    It may be old, as `at_s` tells. It has no cycle, and is as it was before the ranking.
    """
    site = _loaded(site_path)
    names, changes = _names(site, loop), _last_changes(site)
    with history_to_read(site.state_dir) as history:
        saved = {
            name: saved_health(history, name, facts_of(name, site.loop(name))) for name in names
        }
    return {
        name: each
        for name, each in saved.items()
        if each and (name not in changes or changes[name].closed_s < each.at_s)
    }


def recorded_indices(
    site_path: Path | SiteFile, loop: str | None = None, since_s: float = 0.0
) -> Iterator[tuple[str, LoopIndices]]:
    """Yields the name and the indices of every loop, or of one, from a time on."""
    site = _loaded(site_path)
    with history_to_read(site.state_dir) as history:
        for name in _names(site, loop):
            hourly, daily = (
                tuple(map(PeriodIndices.of, history.indices(name, period_s, since_s)))
                for period_s in (HOUR_S, DAY_S)
            )
            yield name, LoopIndices(hourly, daily)


def recorded_comparisons(
    site_path: Path | SiteFile, loop: str | None = None
) -> dict[str, BeforeAndAfter]:
    """Returns before and after for each loop whose last change of settings was an apply."""
    site = _loaded(site_path)
    names, changes = _names(site, loop), _last_changes(site)
    applies = [changes[n] for n in names if n in changes and changes[n].purpose == "apply"]
    if not applies:
        return {}
    span_s, found = site.site.monitor.compare_hours * HOUR_S, {}
    with history_to_read(site.state_dir) as history, closing(Database(site.state_dir)) as database:
        for apply in applies:
            op_limits = site.loop(apply.loop).op_range
            sums = RunningComparison.brought_up_to_date(history, apply, span_s, op_limits)
            found[apply.loop] = sums.result(apply, tuple(Watched(database).alerts_of(apply.change)))
    return found


def recent_samples(site_path: Path | SiteFile, loop: str, span_s: float) -> LoopRecording:
    """Returns a loop's last `span_s` for a trend, at the finest step that is kept for so long."""
    site = _loaded(site_path)
    facts, keys = facts_of(loop, site.loop(loop)), site.site.monitor
    raw_s = min(keys.keep_raw_hours * HOUR_S, WINDOW_SAMPLES * site.site.service.poll_s)
    fine_s, coarse_s = COARSE_STEPS_S
    step_s = (
        RAW if span_s <= raw_s else fine_s if span_s <= keys.keep_10s_days * DAY_S else coarse_s
    )
    with history_to_read(site.state_dir) as history:
        end_s = history.end_s() or 0.0
        return recording_of(loop, at_step(history, loop, step_s, end_s - span_s, end_s), facts)


def _loaded(site: Path | SiteFile) -> SiteFile:
    return site if isinstance(site, SiteFile) else SiteFile.load(site)


def _names(site: SiteFile, loop: str | None) -> Iterable[str]:
    if loop:
        site.loop(loop)
    return [loop] if loop else site.site.loops


def _last_changes(site: SiteFile) -> dict[str, JobSpan]:
    if not Database.exists_in(site.state_dir):
        return {}
    with closing(Database(site.state_dir)) as database:
        return Watched(database).last_changes_of_settings()


def _notes(site: SiteFile, recording: LoopRecording, end_s: float | None) -> Iterator[str]:
    if len(recording.time_s):
        if time.time() - recording.time_s[-1] > _STALE_S + site.site.service.poll_s:
            yield f"Its last sample is from {dated(recording.time_s[-1])}."
    elif not site.site.monitor.enabled:
        yield "Nothing is recorded, since the site file has enabled = false under [monitor]."
    elif end_s is None:
        yield f"Nothing is recorded yet. {Action('serve')} records every loop while it runs."
    else:
        yield f"The service has no recent samples of it. {Action('check')} tries its link."
