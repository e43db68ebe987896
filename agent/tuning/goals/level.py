"""Designs for the level goal: the smoothest flow that keeps a level within its deviation.

The PI is the lambda rule's for an integrating process, which is critically damped, at the longest
arrest time that keeps the deviation. Without dead time, that is Kc = 0.736 dq / dh and
Ti = 4 / (ki Kc). P-only control takes Kc = dq / dh. The deviation is that of the worst model, each
taken as an integrator, since no test is long enough to prove that a vessel would level off.
"""

import math
from dataclasses import replace

import scipy  # It loads scipy.optimize on first use, which the service then leaves to its fits.

from agent.core.abilities import Ranges
from agent.core.goals import GoalKind
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Controller
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.presentation.numbers import figure, rounded_up
from agent.tuning.goals.base import DesignProblem, GoalDesign
from agent.tuning.goals.integrating import (
    as_integrator,
    check_stable,
    is_lag_dominant,
    may_integrate,
)
from agent.tuning.goals.lambda_tuning import LambdaRule, nearest_allowed
from agent.tuning.robust import UncertainModel, broken_constraint

# In arrest times. Under P-only control, the level has come all the way by then.
_HORIZON = 12
# Where the bound on Ms stands in the way, less integral action leaves room for more gain.
_DAMPINGS = (1.0, 1.4, 2.0)
# Of the allowed deviation: less is worth a word.
_MIN_SILENT_USE = 0.7


def for_averaging_level(problem: DesignProblem) -> GoalDesign | None:
    """Returns the gentlest settings within the deviation, or a refusal with what can be met."""
    check_stable(problem.plants, GoalKind.LEVEL)
    if not is_lag_dominant(problem.plants.best):
        raise Stop(
            Reason.GOAL_UNREACHABLE,
            "the level goal is for a vessel that fills or empties, and this PV soon settles by "
            "itself.",
            f"Use {Option('goal', 'lambda')} for a gentle loop, or {Option('goal', 'load')}.",
        )
    designs = []
    for damping in (1.0,) if problem.controller is Controller.P else _DAMPINGS:
        if (found := with_damping(problem, damping)) and not found.refusal:
            return found
        designs += [found] if found else []
    return min(designs, key=lambda each: each.cost, default=None)


def with_damping(problem: DesignProblem, damping: float) -> GoalDesign | None:
    """Returns the design for one damping ratio, which without dead time is sqrt(ki Kc Ti) / 2."""
    design = _LevelDesign(problem, damping)
    wanted_s = design.arrest_time_s()
    if (arrest_s := nearest_allowed(wanted_s, lambda each: not design.obstacle(each))) is None:
        return None
    settings, deviation = design.settings(arrest_s), design.deviation(arrest_s)
    cost, notes = max(deviation, design.allowed), design.notes(wanted_s, deviation)
    is_missed = deviation > 1.005 * design.allowed
    refusal = design.refusal(wanted_s, deviation) if is_missed else None
    return GoalDesign(settings, cost, tuple(notes), refusal)


class _LevelDesign:
    """Gives the settings, the deviation and any obstacle for each arrest time."""

    def __init__(self, problem: DesignProblem, damping: float) -> None:
        self._damping = damping
        goal, plants, self._problem = problem.goal, problem.plants, problem
        assert goal.max_flow_change and goal.max_deviation
        self._flow_change, self.allowed = goal.max_flow_change, goal.max_deviation
        self._rule = LambdaRule.of(plants.best, integrating=True)
        self._vessels = [_as_vessel(each) for each in (plants.best, *plants.uncertainty_set)]
        others = (*self._vessels[1:], plants.best)
        self._plants = UncertainModel(self._vessels[0], others, plants.remote)

    def settings(self, arrest_s: float) -> Settings:
        block, rule = self._problem.block, self._rule
        low_s, high_s = self._problem.constraints.ranges.ti_s
        settings = rule.settings(arrest_s, Ranges())
        settings = replace(settings, ti_s=min(max(self._damping**2 * settings.ti_s, low_s), high_s))
        if self._problem.controller is Controller.P:
            settings = Settings(1 / (rule.gain * (arrest_s + rule.delay_s)), math.inf)
        return replace(settings, b=block.fixed_weight if block.weight is None else block.weight)

    def obstacle(self, arrest_s: float) -> str | None:
        return broken_constraint(self._plants, self._problem.constraints, self.settings(arrest_s))

    def deviation(self, arrest_s: float) -> float:
        """Returns the worst model's deviation after the flow change."""
        settings, horizon_s = self.settings(arrest_s), _HORIZON * (arrest_s + self._rule.delay_s)
        if any(math.isinf(peak_sensitivity(each, settings)) for each in self._vessels):
            return math.inf
        loops = (self._problem.closed_loop(each, settings) for each in self._vessels)
        steps = (each.load_step(horizon_s) for each in loops)
        return self._flow_change * max(max(each.peak, each.final_pv) for each in steps)

    def arrest_time_s(self) -> float:
        """Returns the arrest time that uses the whole deviation, or the nearest to that."""
        # Without dead time, it is e times as long as the level would take to ramp so far.
        longest_s = 1.5 * math.e * self.allowed / (self._rule.gain * self._flow_change)
        shortest_s = self._rule.delay_s
        while math.isinf(least := self.deviation(shortest_s)) and shortest_s < longest_s:
            shortest_s *= 2
        if least >= self.allowed:
            return shortest_s
        if self.deviation(longest_s) <= self.allowed:
            return longest_s
        return float(
            scipy.optimize.brentq(
                lambda each: self.deviation(each) - self.allowed, shortest_s, longest_s, rtol=1e-4
            )
        )

    def notes(self, wanted_s: float, deviation: float) -> list[str]:
        notes, is_p_only = [], self._problem.controller is Controller.P
        if deviation < _MIN_SILENT_USE * self.allowed:
            notes.append(
                f"Gentler settings are not possible within {self.obstacle(wanted_s)}, so the level "
                f"swings by only {figure(deviation, 2)} of the allowed {figure(self.allowed)}."
                + f" Try {Option('controller', 'p')}."
                * (not is_p_only)
            )
        if not may_integrate(self._problem.plants):
            notes.append(
                "This level seems to find a balance by itself. The settings do not count on that, "
                "so it may swing by less than it is allowed to."
            )
        if is_p_only:
            notes.append(
                "Without integral action, the level stays off its setpoint for as long as the flow "
                "has changed. Apply these settings at the usual flow, with the level on setpoint."
            )
        return notes

    def refusal(self, wanted_s: float, deviation: float) -> Stop:
        flow_change = self._flow_change * self.allowed / deviation
        return Stop(
            Reason.GOAL_UNREACHABLE,
            f"within {self.obstacle(wanted_s) or 'the bound on Ms'}, a flow change of "
            f"{figure(self._flow_change)} moves the level by {figure(deviation)}, and "
            f"{figure(self.allowed)} is allowed.",
            f"These can be met: {Option('max_deviation', rounded_up(deviation))}, or "
            f"{Option('max_flow_change', -rounded_up(-flow_change))}. For the tightest control, "
            f"use {Option('goal', 'load')}.",
        )


def _as_vessel(model: Model) -> Model:
    return as_integrator(model) if is_lag_dominant(model) else model
