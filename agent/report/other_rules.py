"""What `retune` would give for a stored run, by each rule and kind of controller."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from agent.core.comparison import Classic
from agent.core.reasons import Reason, Stop
from agent.core.request import Choices, Controller, Method, Rule
from agent.lti.settings import Settings
from agent.report.data import ReportData
from agent.runtime.jobs.retune import proposal_from
from agent.store.runs import StoredRun


def with_other_rules(report_data: ReportData, run: StoredRun) -> ReportData:
    result, loop = report_data.result, report_data.loop
    if not (loop and result.features and result.old_settings):
        return report_data
    run = replace(run, result=result.as_json())
    found: dict[tuple[Rule, Settings], Classic | None] = {}
    refused = []
    for rule, controller in _offered_by(Method(run.method)):
        try:
            other = proposal_from(run, loop, Choices(None, rule, controller))
        except Stop as stop:
            if stop.reason is not Reason.BAD_USAGE:  # Such as a PPI on a block without one.
                refused.append((f"{rule} {controller.upper()}", stop.seen))
            continue
        assert other.settings
        settings, predicted = other.settings, other.predicted
        found[rule, settings] = Classic(rule, settings, predicted.new) if predicted else None
    return replace(
        report_data,
        other_rules=[classic for classic in found.values() if classic],
        unpredicted_rules=[ruling for ruling, classic in found.items() if classic is None],
        refused_rules=refused,
    )


def _offered_by(method: Method) -> Iterator[tuple[Rule, Controller]]:
    for rule in Rule:
        for controller in Controller:
            with suppress(Stop):
                Choices(method, rule, controller).request()
                yield rule, controller
