"""Implements the optimal rule: the least load IAE within a bound on Ms and Mt.

It turns a request into the optimiser's constraints, and says where the result falls short of them.
Detuning by F makes the bound hold at F times the process gain too.
"""

import math
from dataclasses import replace

from agent.core.abilities import Abilities, Ranges
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import OPTIMAL_DEFAULT_MS, Controller, Request, Rule
from agent.lti.margins import needs_derivative, response_period_s
from agent.presentation.settings import in_ideal_form
from agent.tuning.optimiser import setpoint_weight
from agent.tuning.robust import Constraints, UncertainModel, optimum, reachable
from agent.tuning.rules.base import RuleResult, needs_derivative_action

_FILTERS = (4.0, 10.0)
# A limit is reported if it raises the IAE by more than this factor.
_MIN_REPORTED_IAE_RATIO = 1.05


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
    """Returns the optimal settings. Raises Stop if none stabilise every model."""
    asked = constraints_of(request, block, noise_sd)
    designed_for = _detuned(plants, request.detune)
    constraints = reachable(designed_for, asked)
    if constraints is None or (found := optimum(designed_for, constraints)) is None:
        raise _no_stable_settings(plants, asked)
    settings, notes = found.settings, []
    if constraints.ms > asked.ms:
        notes.append(_unreachable_note(plants, asked, constraints))
    notes += _costly_limits(designed_for, constraints, found.iae, noise_sd)
    if constraints.filters and not settings.td_s:
        notes.append("These are PI settings: derivative action would take under 5 % off the IAE.")
    if block.weight is not None:
        settings = replace(settings, b=setpoint_weight(plants.best, settings))
    return RuleResult(settings, tuple(notes), sets_weight=True, sets_filter=settings.td_s > 0)


def _detuned(plants: UncertainModel, factor: float) -> UncertainModel:
    """Returns the models with their gain raised by the factor. The bound holds on the best too."""
    if factor == 1:
        return plants
    scaled = [each.scaled(factor) for each in (plants.best, *plants.uncertainty_set)]
    return UncertainModel(scaled[0], scaled[1:] + [plants.best] * (factor > 1))


def _costly_limits(
    plants: UncertainModel, constraints: Constraints, iae: float, noise_sd: float
) -> list[str]:
    """Returns a note for each limit without which the IAE would be markedly less."""
    noise = constraints.max_noise
    limits = {
        "The ranges of the block's settings hold": replace(constraints, ranges=Ranges()),
        f"A limit of {noise * noise_sd:.2g} on the output's noise (limits.op_noise) holds": replace(
            constraints, max_noise=math.inf
        ),
    }
    notes = []
    for limit, freed in limits.items():
        if (
            freed != constraints
            and (free := optimum(plants, freed))
            and iae > _MIN_REPORTED_IAE_RATIO * free.iae
        ):
            notes.append(
                f"{limit} these settings back. {in_ideal_form(free.settings)} would have "
                f"{1 - free.iae / iae:.0%} less IAE."
            )
    return notes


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
