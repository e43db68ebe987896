"""Finds what has happened to a run and its loop since the result, for whoever signs the report.

That is an open restore, a failed apply or rollback, a later apply, a proposal that was discarded or
has expired, and a loop that has changed in the site file.
"""

from collections.abc import Iterator
from datetime import UTC, datetime

from agent.core.reasons import Outcome
from agent.core.remedies import Action
from agent.core.results import Result
from agent.presentation.numbers import moment
from agent.report.data import Notice, ReportData
from agent.runtime.jobs.apply_messages import expiry_of
from agent.runtime.tag_values import listed
from agent.site.loop_setup import Setup, keys_of
from agent.site.schema import Loop, Site
from agent.store.past_run import PastChange
from agent.store.runs import StoredRun

_FAILURES = (Outcome.REFUSED, Outcome.ABORTED, Outcome.RESTORE_FAILED)


def notices_of(
    report_data: ReportData,
    run: StoredRun,
    later_apply: tuple[str, str] | None,
    site: Site | None,
    latest: Result | None,
) -> Iterator[Notice]:
    result = report_data.result
    if result.outcome is not Outcome.RESTORE_FAILED:  # Its own message has the values.
        yield from (
            _left_open(each, report_data.loop)
            for each in report_data.changes
            if each.closed_at is None
        )
    yield from _failed_request(report_data, latest)
    if later_apply and result.settings:
        other, at = later_apply
        yield Notice(f"Run {other} was applied to this loop afterwards, on {moment(at)}.")
    if result.outcome is not Outcome.PROPOSED:
        return
    if run.discarded_at:
        yield Notice(f"This proposal was discarded on {moment(run.discarded_at)}.")
    elif site and (end := expiry_of(run, result, site.agent.proposal_lifetime_s)) < datetime.now(
        UTC
    ):
        yield Notice(
            f"This proposal expired on {moment(end.isoformat())}. If the plant is as it was, "
            f"{Action('retune')} renews it."
        )


def setup_notices(setup: Setup | None, loop_now: Loop | None) -> Iterator[Notice]:
    if setup is None and loop_now is None:
        yield Notice(
            "The loop is no longer in the site file, and the store has no copy of its keys. Its "
            "units and limits are unknown, so parts of this report are left out."
        )
    elif setup is None:
        yield Notice(
            "The store has no copy of the loop's keys from the time of this run. The profile, "
            "units and limits here are those of today's site file: check that they were the same."
        )
    elif loop_now is None:
        yield Notice("The loop is no longer in the site file. This report shows it as it was.")
    elif changed := _changed_keys(setup.loop, loop_now):
        yield Notice(
            f"The loop has changed in the site file since this run: {', '.join(changed)}. This "
            "report shows it as it was."
        )


def _changed_keys(then: Loop, now: Loop) -> list[str]:
    changed = [key for key in Loop.model_fields if getattr(then, key) != getattr(now, key)]
    # The copy on record leaves out a profile's prose.
    has_the_profile = keys_of(then)["profile"] == keys_of(now)["profile"]
    return [key for key in changed if key != "profile" or not has_the_profile]


def _left_open(change: PastChange, loop: Loop | None) -> Notice:
    written = {write.tag for write in change.writes}
    originals = {tag: value for tag, value in change.originals.items() if tag in written}
    targets = listed(originals | change.operator_values, loop)
    return Notice(
        f"The journal's entry for the {change.purpose} is still open, so the loop may not be as it "
        f"was found. Unless that is still running, run {Action('recover')}. The values to go back "
        f"to: {targets or 'none, since nothing was written'}.",
        is_alarm=True,
    )


def _failed_request(report_data: ReportData, latest: Result | None) -> Iterator[Notice]:
    """Tells of a failed apply or rollback, which leaves the run's result as it was."""
    told = report_data.result.message
    endings = [each for each in report_data.requests if each.outcome != "asked"]
    if latest and latest.outcome in _FAILURES:
        if latest.message != told:
            yield Notice(f"The last request failed. {latest.message}")
    elif endings and (last := endings[-1]).action != "start" and last.detail != told:
        if last.outcome in _FAILURES:
            yield Notice(f"The {last.action} of {moment(last.at)} failed. {last.detail}")
        elif last.action == "recover":
            yield Notice(f"Recovered on {moment(last.at)}. {last.detail}")
