"""Recommends a filter on PV where the limit on the output's noise holds the gain back.

A filter allows more gain, and its lag takes some of that away again. So each time constant gets a
design of its own, with the filter in the model, and the shortest that is about the best is taken.
"""

from dataclasses import replace

import numpy as np

from agent.lti.margins import response_period_s
from agent.lti.noise import noise_left_by
from agent.lti.settings import Settings
from agent.tuning.goals.base import DesignProblem, GoalDesign, GoalSolver

_FILTERS_IN_PERIODS = np.geomspace(0.01, 2.0, 12)
# As factors on the goal's cost: what a filter must gain, and what counts as about the best.
_MIN_GAIN, _ABOUT_THE_BEST = 1.2, 1.05


def recommended_filter(
    problem: DesignProblem, solve: GoalSolver, unfiltered: GoalDesign
) -> tuple[float, Settings] | None:
    """Returns the time constant to replace any present filter's, with the settings that suit it."""
    block, designs, best_cost = problem.block, {}, unfiltered.cost
    times_s = response_period_s(problem.plants.best) * _FILTERS_IN_PERIODS
    for filter_s in dict.fromkeys(float(f"{each:.2g}") for each in times_s):
        if filter_s < max(block.pv_filter_s, block.scan_s):
            continue
        found = solve(_with_the_filter(problem, filter_s))
        if found is None or found.cost > _ABOUT_THE_BEST * best_cost:
            break  # From here on, the lag costs more than the noise.
        if not found.refusal:
            designs[filter_s], best_cost = found, min(best_cost, found.cost)
    if unfiltered.cost < _MIN_GAIN * best_cost:
        return None
    filter_s = min(each for each in designs if designs[each].cost <= _ABOUT_THE_BEST * best_cost)
    return filter_s, designs[filter_s].settings


def _with_the_filter(problem: DesignProblem, filter_s: float) -> DesignProblem:
    block, constraints = problem.block, problem.constraints
    noise_left = noise_left_by(filter_s, block.scan_s) / noise_left_by(
        block.pv_filter_s, block.scan_s
    )
    return replace(
        problem,
        plants=problem.plants.changed(lambda each: each.refiltered(block.pv_filter_s, filter_s)),
        constraints=replace(constraints, max_noise=constraints.max_noise / noise_left),
        block=replace(block, pv_filter_s=filter_s),
    )
