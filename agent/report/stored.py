"""Gathers a run's report data from the store.

The model is not fitted again. A retune's report has the samples and the fit of its test, but not
the test's writes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from agent.analysis.wording import facts_of
from agent.controller.profile import Profile
from agent.controller.tags import settings_in
from agent.core.reasons import Outcome
from agent.core.results import OldSettings, Result
from agent.report.data import ApplyData, Notice, ReportData
from agent.report.model_pv import with_model_pv
from agent.report.notices import notices_of, setup_notices
from agent.report.other_rules import with_other_rules
from agent.runtime.jobs.cascade_warnings import slave_changes
from agent.runtime.jobs.same_loop import as_measured
from agent.site.loop_setup import setup_in
from agent.site.schema import Loop, Site
from agent.store.applies import Applies
from agent.store.database import Database
from agent.store.past_run import PastChange, PastRequest, PastRun
from agent.store.runs import Runs, StoredRun
from agent.trends.trend import Trend

_DELETED = (
    "The samples are no longer in the store: the service deletes them after keep_samples_days."
)
_NEVER_SAVED = "Samples are saved when a test ends, and this one did not get that far."
_UNFINISHED = "It is still running, or its process died."
_MAX_PLOTTED_APPLIES = 3


def report_data_of(database: Database, run_id: str, site: Site | None = None) -> ReportData | None:
    """Returns a run's data, or None if it is unknown. With a site, changed keys are noted."""
    if run := Runs(database).get(run_id):
        return _of_a_run(database, run, site, None)
    requests = PastRun(database, run_id).requests()
    endings = [each for each in requests if each.action == "start" and each.outcome != "asked"]
    if not endings:
        return None
    return _of_a_refusal(database, _result_from_audit(endings[-1], run_id), site)


def report_data_after(database: Database, latest: Result, site: Site | None = None) -> ReportData:
    """Returns the data for a result that a job just gave, which the store may not have kept."""
    if latest.run and (run := Runs(database).get(latest.run)):
        return _of_a_run(database, run, site, latest)
    return _of_a_refusal(database, latest, site)


def of_a_simulation(database: Database, latest: Result, facts: list[tuple[str, str]]) -> ReportData:
    """Returns the data for a simulated run, which the report stamps as such."""
    return replace(report_data_after(database, latest), is_simulated=True, facts=facts)


def _of_a_refusal(database: Database, result: Result, site: Site | None) -> ReportData:
    """Builds the data of a run that never started, and so has no row of its own."""
    loop = site.loops.get(result.loop or "") if site else None
    past = PastRun(database, result.run or "")
    requests, comments = past.requests(), past.comments()
    started_at = requests[0].at if requests else None
    return ReportData(
        result, None, 0.0, loop, started_at=started_at, requests=requests, comments=comments
    )


def _result_from_audit(ending: PastRequest, run_id: str) -> Result:
    outcome = Outcome(ending.outcome)
    return Result(run=run_id, loop=ending.loop, outcome=outcome, message=ending.detail)


def _of_a_run(
    database: Database, run: StoredRun, site: Site | None, latest: Result | None
) -> ReportData:
    past, setup = PastRun(database, run.id), setup_in(run.setup)
    loop_now = site.loops.get(run.loop) if site else None
    loop, changes = setup.loop if setup else loop_now, past.changes()
    result = _result_of(run, latest)
    loop = as_measured(result, loop) if result and loop else loop
    recording = result.recording if result else None
    test = PastRun(database, result.source_run) if result and result.source_run else None
    report_data = ReportData(
        _with_the_originals(_as_journalled(result or _unfinished(run), changes), changes, loop),
        None,
        loop.sample_time_s if loop else 0.0,
        loop,
        facts=[("Controller", run.location), *(facts_of(recording, None) if recording else ())],
        started_at=run.started_at,
        version=setup.version if setup else None,
        is_unfinished=result is None,
        changes=changes,
        requests=past.requests(),
        test_requests=test.requests() if test else (),
        applies=list(_applies(database, run, changes)),
        comments=sorted([*(test.comments() if test else ()), *past.comments()], key=lambda x: x.at),
    )
    report_data = _with_the_samples(report_data, database, run)
    notices: list[Notice] = [
        *notices_of(report_data, run, past.later_apply(), site, latest),
        *(setup_notices(setup, loop_now) if site else ()),
        *map(Notice, slave_changes(database, report_data.result)),
    ]
    return with_other_rules(replace(report_data, notices=notices), run)


def _result_of(run: StoredRun, latest: Result | None) -> Result | None:
    """Picks the result to show. After a failed apply that is still the stored proposal."""
    stored = Result.from_json(run.result) if run.result else None
    if latest and (stored is None or latest.settings or latest.outcome is stored.outcome):
        return latest if latest.method or stored is None else stored
    return stored


def _unfinished(run: StoredRun) -> Result:
    message = f"{run.loop}: this run has no result on record. {_UNFINISHED}"
    return Result(run=run.id, loop=run.loop, method=run.method, message=message)


def _as_journalled(result: Result, changes: list[PastChange]) -> Result:
    """Takes the outcome from the journal where a crash or a full disk lost the last result."""
    done = [each for each in changes if each.closed_at]
    last = next((x for x in reversed(done) if x.ending == "kept" or x.purpose == "rollback"), None)
    if last is None or result.settings is None:
        return result
    outcome = Outcome.APPLIED if last.purpose == "apply" else Outcome.ROLLED_BACK
    if result.outcome is outcome:
        return result
    message = f"{result.loop}: the journal shows the {last.purpose} as done; its result was lost."
    return replace(result, outcome=outcome, message=message)


def _with_the_originals(result: Result, changes: list[PastChange], loop: Loop | None) -> Result:
    """Adds the original settings, which after a crash only the journal knows."""
    if result.old.native or result.is_off_line or not changes:
        return result
    native = settings_in(changes[0].originals)
    is_readable = loop and set(native) == set(settings_in(dict.fromkeys(loop.tags.named(), 0.0)))
    settings = Profile(loop).from_native(native) if loop and is_readable else None
    return replace(result, old=OldSettings(settings, native))


def _with_the_samples(report_data: ReportData, database: Database, run: StoredRun) -> ReportData:
    test = Runs(database).get(report_data.result.source_run or run.id) or run
    past = PastRun(database, test.id)
    recording = report_data.result.recording
    started_at = recording.started_at if recording else test.started_at
    phases, trend = past.phases(), _trend(past.samples(), test.loop, started_at)
    if trend:
        step_s = float(np.median(np.diff(trend.time_s)))
        scan_s = report_data.scan_s or step_s
        sampled = replace(report_data, trend=trend, phases=phases, scan_s=scan_s)
        return with_model_pv(sampled, past.fitted_pv())
    if phases and not past.samples():
        return replace(report_data, phases=phases, why_no_trend=_DELETED)
    if report_data.is_unfinished or (report_data.changes and not phases):
        return replace(report_data, why_no_trend=_NEVER_SAVED)
    return report_data


def _applies(database: Database, run: StoredRun, changes: list[PastChange]) -> Iterator[ApplyData]:
    store, applies = Applies(database), [each for each in changes if each.purpose == "apply"]
    records = {record.change: record for record in store.of_run(run.id)}
    for change in applies[:-_MAX_PLOTTED_APPLIES]:
        yield ApplyData(change, records.get(change.id), is_left_out=True)
    for change in applies[-_MAX_PLOTTED_APPLIES:]:
        trend = _trend(store.samples(change.id), run.loop, change.opened_at)
        yield ApplyData(change, records.get(change.id), trend)


def _trend(samples: Sequence[tuple[float, ...]], loop: str, started_at: str | None) -> Trend | None:
    rows = np.array(samples, dtype=np.float64).reshape(-1, 4)
    has_sp = np.isfinite(rows[:, 2]).any()  # A saved recording may have none.
    rows = rows[np.isfinite(rows if has_sp else rows[:, [0, 1, 3]]).all(axis=1)]
    time_s, pv, sp, op = rows[np.unique(rows[:, 0], return_index=True)[1]].T
    if len(time_s) < 2:
        return None
    return Trend(time_s, pv, op, sp if has_sp else None, loop, started_at)
