"""The optimal rule: makes a request the optimiser's goal, and says where it falls short."""

import math
from dataclasses import replace

from agent.core.abilities import Abilities, Ranges
from agent.core.reasons import Reason, Stop
from agent.core.request import OPTIMAL_DEFAULT_MS, Controller, Request, Rule
from agent.lti.margins import needs_derivative, response_period_s
from agent.tuning.optimiser import setpoint_weight
from agent.tuning.robust import Goal, UncertainModel, optimum, reachable
from agent.tuning.rules.selection import Ruling, needs_derivative_action

_FILTERS = (4.0, 10.0)
# A limit that costs less IAE than this is not worth a word.
_TELLING_LOSS = 1.05


def goal_of(request: Request, block: Abilities, noise_sd: float) -> Goal:
    """A test for another rule is still run until the optimal rule would be settled."""
    ms = request.ms if request.ms and request.rule is Rule.OPTIMAL else OPTIMAL_DEFAULT_MS
    filters = (block.fixed_n,) if block.filter_n is None else _FILTERS
    noise_sd = max(noise_sd, 1e-300)
    return Goal(
        ms,
        block.ranges,
        filters if request.controller is Controller.PID else (),
        block.most_op_noise / noise_sd,
        block.most_op_noise_with_derivative / noise_sd,
        block.scan_s,
    )


def optimal_ruling(
    plants: UncertainModel, request: Request, block: Abilities, noise_sd: float
) -> Ruling:
    asked = goal_of(request, block, noise_sd)
    designed_for = _detuned(plants, request.detune)
    goal = reachable(designed_for, asked)
    if goal is None or (found := optimum(designed_for, goal)) is None:
        raise _nothing_holds(plants, asked)
    settings, notes = found.settings, []
    if goal.ms > asked.ms:
        notes.append(_out_of_reach(plants, asked, goal))
    notes += _costly_limits(designed_for, goal, found.iae, noise_sd)
    if goal.filters and not settings.td_s:
        notes.append("These are PI settings: derivative action would take under 5 % off the IAE.")
    if block.weight is not None:
        settings = replace(settings, b=setpoint_weight(plants.best, settings))
    return Ruling(settings, tuple(notes))


def _detuned(plants: UncertainModel, factor: float) -> UncertainModel:
    """The bound must also hold if the plant's gain grows by that factor."""
    if factor == 1:
        return plants
    scaled = [each.scaled(factor) for each in (plants.best, *plants.uncertainty_set)]
    return UncertainModel(scaled[0], scaled[1:] + [plants.best] * (factor > 1))


def _costly_limits(plants: UncertainModel, goal: Goal, iae: float, noise_sd: float) -> list[str]:
    noise = goal.most_noise_with_derivative if goal.filters else goal.most_noise
    limits = {
        "The ranges of the block's settings hold": replace(goal, ranges=Ranges()),
        f"A limit of {noise * noise_sd:.2g} on the output's noise (limits.op_noise) holds": replace(
            goal, most_noise=math.inf, most_noise_with_derivative=math.inf
        ),
    }
    notes = []
    for limit, freed in limits.items():
        if freed != goal and (free := optimum(plants, freed)) and iae > _TELLING_LOSS * free.iae:
            notes.append(
                f"{limit} these settings back. {free.settings} would have "
                f"{1 - free.iae / iae:.0%} less IAE."
            )
    return notes


def _out_of_reach(plants: UncertainModel, asked: Goal, goal: Goal) -> str:
    unlimited = reachable(UncertainModel(plants.best), Goal(asked.ms, filters=asked.filters))
    if unlimited and unlimited.ms == asked.ms:
        why = "within the site file's limits, on every model that the test allows"
    else:
        why = "on this plant" + ", which is unstable without control" * (plants.best.den[-1] < 0)
    advice = "" if asked.filters else " --controller pid may do better."
    return (
        f"Ms and Mt of {asked.ms:g} cannot be met {why}. These are the most robust settings with "
        f"integral action, at {goal.ms:.2f}.{advice}"
    )


def _nothing_holds(plants: UncertainModel, asked: Goal) -> Stop:
    if not asked.filters and needs_derivative(plants.best, response_period_s(plants.best)):
        return needs_derivative_action()
    return Stop(
        Reason.UNSAFE_SETTINGS,
        "no settings within the limits are stable on all the models that the samples allow.",
        "Check limits.gain, integral and op_noise, or try --controller pid.",
    )
