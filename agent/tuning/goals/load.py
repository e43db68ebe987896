"""Designs for the load goal: the least IAE after a step of the load."""

from dataclasses import replace

from agent.tuning.goals.base import DesignProblem, GoalDesign
from agent.tuning.optimiser import setpoint_weight
from agent.tuning.robust import optimum


def for_loads(problem: DesignProblem) -> GoalDesign | None:
    """Returns the optimum, with any setpoint weight set to take out the resonance."""
    if (found := optimum(problem.plants, problem.constraints)) is None:
        return None
    settings = found.settings
    if problem.block.weight is not None:
        settings = replace(settings, b=setpoint_weight(problem.plants.best, settings))
    return GoalDesign(settings, found.cost)
