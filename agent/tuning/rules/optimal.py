"""Implements the optimal rule: the best settings for a goal, within a bound on Ms and Mt.

It turns a request into a design problem, and says where the result falls short of it. Detuning by F
makes the bound hold at F times the process gain too.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from agent.core.abilities import Abilities, Ranges
from agent.core.goals import GoalKind
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import OPTIMAL_DEFAULT_MS, Controller, Request, Rule
from agent.lti.margins import needs_derivative, response_period_s
from agent.presentation.settings import in_ideal_form
from agent.tuning.goals.base import DesignProblem, GoalDesign, GoalSolver
from agent.tuning.goals.lambda_tuning import for_lambda
from agent.tuning.goals.level import for_averaging_level
from agent.tuning.goals.load import for_loads
from agent.tuning.goals.setpoint import for_setpoints
from agent.tuning.pv_filter import recommended_filter
from agent.tuning.robust import Constraints, UncertainModel, reachable
from agent.tuning.rules.base import RuleResult, needs_derivative_action

_FILTERS = (4.0, 10.0)
# A limit is reported if it raises the goal's cost by more than this factor.
_MIN_REPORTED_RATIO = 1.05
_SOLVERS: Mapping[GoalKind, GoalSolver] = {
    GoalKind.LOAD: for_loads,
    GoalKind.SETPOINT: for_setpoints,
    GoalKind.LAMBDA: for_lambda,
    GoalKind.LEVEL: for_averaging_level,
}
# The other goals have numbers to meet, and say themselves which limit is in their way.
_MINIMISED = {GoalKind.LOAD: "IAE", GoalKind.SETPOINT: "response time"}


def constraints_of(request: Request, block: Abilities, noise_sd: float) -> Constraints:
    """Returns the optimiser's constraints. A test for another rule stops by the default ones."""
    ms = request.ms if request.ms and request.rule is Rule.OPTIMAL else OPTIMAL_DEFAULT_MS
    filters = (block.fixed_n,) if block.filter_n is None else _FILTERS
    noise_sd = max(noise_sd, 1e-300)
    return Constraints(
        ms,
        block.ranges,
        filters if request.controller is Controller.PID else (),
        block.max_op_noise / noise_sd,
        block.scan_s,
    )


def optimal_rule(
    plants: UncertainModel, request: Request, block: Abilities, noise_sd: float
) -> RuleResult:
    """Returns the goal's settings. Raises Stop if none stabilise every model, or will do."""
    asked, kind = constraints_of(request, block, noise_sd), request.goal.kind or GoalKind.LOAD
    designed_for, solve = _detuned(plants, request.detune), _SOLVERS[kind]
    # P-only control needs no room for integral action.
    constraints = asked if request.controller is Controller.P else reachable(designed_for, asked)
    if constraints is None:
        raise _no_stable_settings(plants, asked)
    problem = DesignProblem(designed_for, request.goal, constraints, block, request.controller)
    if (found := solve(problem)) is None:
        raise _no_stable_settings(plants, asked) if kind is GoalKind.LOAD else _no_settings(kind)
    if found.refusal:
        raise found.refusal
    settings, notes = found.settings, list(found.notes)
    if constraints.ms > asked.ms:
        notes.insert(0, _unreachable_note(plants, asked, constraints))
    without_noise = _if_freed(problem, replace(constraints, max_noise=math.inf), solve, found)
    if measure := _MINIMISED.get(kind):
        without_ranges = _if_freed(problem, replace(constraints, ranges=Ranges()), solve, found)
        notes += _costly_limits(found, without_ranges, without_noise, block, measure)
    if constraints.filters and not settings.td_s:
        gain = f"take under 5 % off the {measure}" if measure else "add nothing to this goal"
        notes.append(f"These are PI settings: derivative action would {gain}.")
    return RuleResult(
        settings,
        tuple(notes),
        sets_weight=True,
        sets_filter=settings.td_s > 0,
        with_a_filter=recommended_filter(problem, solve, found) if without_noise else None,
    )


def _detuned(plants: UncertainModel, factor: float) -> UncertainModel:
    """Returns the models with their gain raised by the factor. The bound holds on the best too."""
    if factor == 1:
        return plants
    scaled = plants.changed(lambda each: each.scaled(factor))
    return replace(scaled, remote=(*scaled.remote, *[plants.best] * (factor > 1)))


def _if_freed(
    problem: DesignProblem, freed: Constraints, solve: GoalSolver, found: GoalDesign
) -> GoalDesign | None:
    """Returns the design under looser constraints, if it is markedly better."""
    free = solve(problem.constrained(freed)) if freed != problem.constraints else None
    return free if free and found.cost > _MIN_REPORTED_RATIO * free.cost else None


def _costly_limits(
    found: GoalDesign,
    without_ranges: GoalDesign | None,
    without_noise: GoalDesign | None,
    block: Abilities,
    measure: str,
) -> list[str]:
    limits = {
        "The ranges of the block's settings hold": without_ranges,
        f"A limit of {block.max_op_noise:.2g} on the output's noise (limits.op_noise) holds": (
            without_noise
        ),
    }
    return [
        f"{limit} these settings back. {in_ideal_form(free.settings)} would have "
        f"{1 - free.cost / found.cost:.0%} less {measure}."
        for limit, free in limits.items()
        if free
    ]


def _no_settings(kind: GoalKind) -> Stop:
    return Stop(
        Reason.GOAL_UNREACHABLE,
        f"no settings of the {kind} goal keep the bound on Ms and the block's ranges on every "
        "model of the uncertainty set.",
        f"Use {Option('goal', 'load')}, which can be met.",
    )


def _unreachable_note(plants: UncertainModel, asked: Constraints, constraints: Constraints) -> str:
    unlimited = reachable(UncertainModel(plants.best), Constraints(asked.ms, filters=asked.filters))
    if unlimited and unlimited.ms == asked.ms:
        why = "within the site file's limits, on every model of the uncertainty set"
    else:
        why = "on this plant" + ", which is unstable without control" * (plants.best.den[-1] < 0)
    advice = "" if asked.filters else f" It may do better with {Option('controller', 'pid')}."
    return (
        f"Ms and Mt of {asked.ms:g} cannot be met {why}. These are the most robust settings with "
        f"integral action, at {constraints.ms:.2f}.{advice}"
    )


def _no_stable_settings(plants: UncertainModel, asked: Constraints) -> Stop:
    if not asked.filters and needs_derivative(plants.best, response_period_s(plants.best)):
        return needs_derivative_action()
    return Stop(
        Reason.UNSAFE_SETTINGS,
        "no settings within the limits are stable on every model of the uncertainty set.",
        f"Check limits.gain, integral and op_noise, or try {Option('controller', 'pid')}.",
    )
