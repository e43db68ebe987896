"""Says what a goal changes in the report's predictions: the marks on its plots, and their model."""

import math
from dataclasses import dataclass, replace

from agent.core.goals import Goal, GoalKind
from agent.core.results import OldSettings, Proposal, Result
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.presentation.rules import RuleSettings
from agent.report.data import ReportData
from agent.site.schema import Loop
from agent.tuning.goals.integrating import as_integrator, is_lag_dominant
from agent.tuning.goals.lambda_tuning import lambda_rule_for
from agent.tuning.predictions import with_predictions


@dataclass(frozen=True)
class LambdaMark:
    """Holds the lambda that was asked for, which counts from the end of the dead time."""

    delay_s: float
    lambda_s: float
    is_an_arrest_time: bool
    """It then belongs to the load step, and otherwise to the setpoint step."""

    @property
    def at_s(self) -> float:
        return self.delay_s + self.lambda_s


@dataclass(frozen=True)
class GoalMarks:
    """Holds a goal's numbers, and where its lambda falls."""

    goal: Goal
    lambda_mark: LambdaMark | None = None
    vessel: Model | None = None
    """For the level goal, a self-regulating model as the integrator that the design allows for."""


def goal_marks_of(report_data: ReportData) -> GoalMarks:
    result, scan_s = report_data.result, report_data.scan_s
    goal = result.goal or Goal()
    if not (result.predicting_model and result.settings):
        return GoalMarks(goal)
    best = result.predicting_model.sampled_every(scan_s)
    if goal.max_deviation and best.den[-1] and is_lag_dominant(best):
        vessel = as_integrator(best)
        is_stable = math.isfinite(peak_sensitivity(vessel, result.settings))
        return GoalMarks(goal, vessel=vessel if is_stable else None)
    if not goal.lambda_s:
        return GoalMarks(goal)
    rule = lambda_rule_for(best, result.settings)
    return GoalMarks(goal, LambdaMark(rule.delay_s, goal.lambda_s, math.isinf(rule.lag_s)))


def for_the_goal(other: RuleSettings, result: Result, loop: Loop) -> RuleSettings:
    """Predicts a rule's settings as the run's own are, since a slow goal may change the model."""
    if not (result.goal and result.goal.kind in (GoalKind.LAMBDA, GoalKind.LEVEL)):
        return other
    alone = replace(result, old=OldSettings(), proposal=Proposal(other.settings))
    compared = with_predictions(alone, loop).predicted
    return replace(other, predicted=compared.new if compared else None)
