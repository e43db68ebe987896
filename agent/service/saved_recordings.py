"""Stores an analysed recording as a run of a site's loop, which can be retuned and applied.

The run's old settings stay the implied ones, with no tag values, until an apply has read the block.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Request
from agent.core.results import OldSettings, PlantTestSummary, Result
from agent.lti.arrays import Array
from agent.presentation.numbers import seconds, span
from agent.report.of_analysis import identified, phases_of
from agent.runtime.connections import Link
from agent.runtime.jobs.cascade_warnings import with_cascade_warnings
from agent.service.comments import add_comment
from agent.service.recordings import AnalysedRecording, BlockDescription, TrendSource, analyse
from agent.site.loader import SiteFile
from agent.site.loop_setup import setup_text
from agent.site.schema import Loop
from agent.store.audit import Actor, Audit
from agent.store.database import Database
from agent.store.runs import Runs, StoredRun, new_run_id
from agent.trends.trend import Trend

# Of its range: a transmitter or an output may go a little past it.
_OVERRANGE = 0.1
# A month of rows would swell the store, so the fitted segments and the rest are each thinned.
_MAX_ROWS_FITTED, _MAX_OTHER_ROWS = 100_000, 20_000
# A running service waits for each transaction.
_ROWS_AT_A_TIME = 2000
_UNTIED = (
    "The recording does not show the controller's settings, so little tells that it is of this "
    f"loop and in its units. Apply with {Option('verify')}."
)


def analyse_and_save(
    source: TrendSource,
    block: BlockDescription,
    request: Request,
    actor: Actor,
    comment: str | None,
) -> AnalysedRecording:
    """Analyses a recording, and stores its proposal as a run. A refusal stores nothing."""
    if block.site is None:
        raise Stop(
            Reason.BAD_USAGE,
            f"{Option('save')} stores a run of a site's loop, so it needs {Option('site')}.",
            "Name the site file, or leave that out.",
        )
    site = SiteFile.load(block.site)
    analysed = _for_the_blocks_scan(analyse(source, block, request), site, source, block, request)
    result, trend = analysed.result, analysed.trend
    if result.outcome is not Outcome.PROPOSED:
        return analysed
    assert result.loop and result.measurement
    loop = site.loop(result.loop)
    if stop := _outside_the_ranges(result, loop):
        return replace(analysed, result=result.stopped(Outcome.REFUSED, stop, "Nothing is saved."))
    analysed = analysed.warned(*_cautions(result, trend, site.site.agent.proposal_lifetime_s))
    run = new_run_id()
    result = replace(
        analysed.result,
        run=run,
        old=OldSettings(result.old.settings),
        test=PlantTestSummary(),  # A proposal's lifetime would count from the end of that time.
    )
    with closing(Database(site.state_dir)) as database:
        _store(Runs(database), result, trend, site)
        result = with_cascade_warnings(database, site.site.loops, result)
        told = f"From {identified(source.path)}."
        Audit(database).record(actor, "analyze", result.outcome, told, loop=result.loop, run=run)
    if comment is not None:
        add_comment(site, run, actor, comment)
    return replace(analysed, result=result)


def _for_the_blocks_scan(
    analysed: AnalysedRecording,
    site: SiteFile,
    source: TrendSource,
    block: BlockDescription,
    request: Request,
) -> AnalysedRecording:
    """Analyses again for the site's sample time, if that is longer and no controller was seen."""
    result = analysed.result
    assert result.loop and result.recording
    sample_s = site.loop(result.loop).sample_time_s
    is_known = block.scan_s or result.old.settings
    if is_known or round(sample_s / result.recording.scan_s, 2) <= 1 or not result.settings:
        return analysed
    return analyse(source, replace(block, scan_s=sample_s), request).warned(
        "The recording does not show the block's scan time, so the settings allow for the site "
        f"file's sample time of {seconds(sample_s)}. If the block is faster, give {Option('scan')}."
    )


def _outside_the_ranges(result: Result, loop: Loop) -> Stop | None:
    assert result.measurement and result.measurement.tested
    tested = result.measurement.tested
    for name, key, seen, (low, high) in (
        ("PV", "pv_range", tested.pv, loop.pv_range),
        ("output", "op_range", tested.op, loop.op_range),
    ):
        margin = _OVERRANGE * (high - low)
        if seen[0] < low - margin or seen[1] > high + margin:
            return Stop(
                Reason.INCONSISTENT,
                f"the recorded {name} runs from {span(seen)}, outside the loop's {key} of "
                f"{span((low, high))}.",
                "Check that the recording is of this loop, and export it in the block's own units.",
            )
    return None


def _cautions(result: Result, trend: Trend, lifetime_s: float) -> Iterator[str]:
    if result.old.settings is None:
        yield _UNTIED
        if trend.assumes_seconds:  # A retune's message would not say so.
            yield "The file's times are taken as seconds."
    if trend.started_at:
        started = datetime.fromisoformat(trend.started_at)
        age = datetime.now(UTC if started.tzinfo else None) - started
        if age.total_seconds() - trend.time_s[-1] > lifetime_s:
            yield (
                f"The recording is from {started:%Y-%m-%d}. If the plant has changed since, record "
                "it again."
            )


def _store(runs: Runs, result: Result, trend: Trend, site: SiteFile) -> None:
    run, name, measured = result.run, result.loop, result.measurement
    assert run and name and measured and result.method
    loop = site.loop(name)
    # The driver connects only on first use, so this needs neither the PLC nor its credentials.
    location = Link(site.site.connections[loop.connection].device(None)).block(name, loop).location
    noise_sd, setup = measured.noise_sd, setup_text(loop)
    runs.add(
        StoredRun(run, name, location, result.method, "", noise_sd, result.as_json(), None, setup)
    )
    runs.save_phases(run, phases_of(result))
    if measured.fitted:
        runs.save_fit(run, measured.fitted)
    rows = _rows_to_keep(trend, result)
    for first in range(0, len(rows), _ROWS_AT_A_TIME):
        runs.save_samples(run, rows[first : first + _ROWS_AT_A_TIME].tolist())


def _rows_to_keep(trend: Trend, result: Result) -> Array:
    """Returns rows of time, PV, setpoint and output. A missing setpoint is stored as infinite."""
    assert result.recording
    time_s = trend.time_s
    is_fitted = np.zeros(len(time_s), dtype=bool)
    for part in result.recording.parts:
        is_fitted |= (time_s >= part.start_s) & (time_s <= part.end_s)
    groups = (
        (np.flatnonzero(is_fitted), _MAX_ROWS_FITTED),
        (np.flatnonzero(~is_fitted), _MAX_OTHER_ROWS),
    )
    kept = np.sort(np.concatenate([rows[:: len(rows) // most + 1] for rows, most in groups]))
    sp = np.full(len(time_s), math.inf) if trend.sp is None else trend.sp
    return np.column_stack([each[kept] for each in (time_s, trend.pv, sp, trend.op)])
