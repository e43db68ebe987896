"""Says who tested, tuned, applied and rolled back, as the audit trail has it."""

from collections.abc import Iterator

from agent.core.reasons import Outcome
from agent.presentation.numbers import moment
from agent.report.data import ReportData


def done_by(report_data: ReportData) -> list[tuple[str, str]]:
    """Returns a label and a name with its time for each deed, in the order in which they came."""
    return [(label, f"{who}, {moment(at)}") for label, who, at in _deeds(report_data) if who]


def _deeds(report_data: ReportData) -> Iterator[tuple[str, str | None, str]]:
    requests = report_data.requests
    starts = (each for each in report_data.test_requests or requests if each.action == "start")
    if start := next(starts, None):
        has_tested = report_data.changes or report_data.result.source_run
        yield "Tested by" if has_tested else "Asked for by", start.who, start.at
    made = (x for x in requests if x.action != "start" and x.outcome == Outcome.PROPOSED)
    if proposed := next(made, None):
        yield "Proposed by", proposed.who, proposed.at
    for change in report_data.changes:
        if change.purpose == "apply":
            is_kept = change.ending == "kept"
            yield "Applied by" if is_kept else "Apply tried by", change.who, change.opened_at
        elif change.purpose == "rollback":
            yield "Rollback by", change.who, change.opened_at
