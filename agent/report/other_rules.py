"""Finds the settings that each other rule gives for a stored run, as a retune would."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from agent.core.goals import NO_GOAL
from agent.core.reasons import Reason, Stop
from agent.core.request import Choices, Controller, Rule
from agent.core.results import Result
from agent.presentation.rules import RuleSettings
from agent.report.data import ReportData
from agent.report.goal_marks import for_the_goal
from agent.runtime.jobs.retune import proposal_from, retune_request
from agent.store.runs import StoredRun


def with_other_rules(report_data: ReportData, run: StoredRun) -> ReportData:
    """Adds each rule's settings, or why it has none. The optimal rule follows the run's goal."""
    result, loop = report_data.result, report_data.loop
    if not (loop and result.features and (result.old.settings or result.recording)):
        return report_data
    run = replace(run, result=result.as_json())
    found, refused = {}, []
    for rule, controller, choices in _offered_for(replace(result, method=run.method)):
        try:
            other = proposal_from(run, loop, choices)
        except Stop as stop:
            if stop.reason is not Reason.BAD_USAGE:  # Such as a PPI on a block without one.
                refused.append((f"{rule} {controller.upper()}", stop.seen))
            continue
        assert other.settings
        predicted = other.predicted.new if other.predicted else None
        found[rule, other.settings] = RuleSettings(rule, other.settings, predicted, other.native)
    others = [for_the_goal(each, result, loop) for each in found.values()]
    return replace(report_data, other_rules=others, refused_rules=refused)


def _offered_for(result: Result) -> Iterator[tuple[Rule, Controller, Choices]]:
    for rule in Rule:
        goal = result.goal if result.goal and rule is Rule.OPTIMAL else NO_GOAL
        for controller in Controller:
            with suppress(Stop):
                choices = Choices(None, rule, controller, goal=goal)
                retune_request(result, choices)
                yield rule, controller, choices
