"""Designs for the lambda goal: a closed-loop time constant, or an arrest time.

    self-regulating   Kc = tau / (K (lambda + theta)),  Ti = tau
    integrating       Kc = Ti / (ki (lambda + theta)^2),  Ti = 2 lambda + theta

The half rule reduces the model to one time constant, or for a PID to two, of which Td cancels the
second. Where the constraints forbid the lambda that was asked for, the nearest one is taken.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agent.core.abilities import Ranges
from agent.core.goals import GoalKind
from agent.core.remedies import Option
from agent.lti.closed_loop import ClosedLoop
from agent.lti.model import Model
from agent.lti.settings import Settings, from_series
from agent.lti.time_constants import time_constant_form
from agent.presentation.numbers import duration, seconds
from agent.tuning.goals.base import DesignProblem, GoalDesign
from agent.tuning.goals.integrating import as_integrator, check_stable, integrates_for
from agent.tuning.robust import broken_constraint
from agent.tuning.rules.simc import MIN_SECOND_LAG_PER_DELAY, reduced

# The search for the nearest lambda goes by this factor, and up to this one.
_FACTOR, _MAX_FACTOR, _BISECTIONS = 1.4, 1e4, 6
# In responses of the loop: a time constant whose tail after a load is worth a warning.
_MAX_SILENT_TAIL = 4.0
# In radians. It keeps a matched time constant between a tenth and ten times the loop's response.
_MIN_PHASE = 0.1
# Dead time alone makes the predicted lambda up to about this much longer than the rule's.
_MAX_SILENT_RATIO = 1.35


@dataclass(frozen=True)
class LambdaRule:
    """Holds the reduced process, and gives its settings for any lambda."""

    gain: float
    """For an integrating process, per second."""
    lag_s: float
    """Infinite for an integrating process."""
    delay_s: float
    second_lag_s: float = 0.0

    @classmethod
    def of(cls, model: Model, *, integrating: bool, with_derivative: bool = False) -> "LambdaRule":
        model = as_integrator(model) if integrating else model
        plant, two = reduced(model, lags_kept=1), reduced(model, lags_kept=2)
        if with_derivative and two.second_lag_s > MIN_SECOND_LAG_PER_DELAY * two.delay_s:
            plant = two
        gain = abs(time_constant_form(model).gain)
        if integrating:
            return cls(gain, math.inf, plant.delay_s, plant.second_lag_s)
        # This is the half rule's own time constant, unless the process has a lead or oscillates.
        lag_s = _mean_residence_s(model) - plant.delay_s - plant.second_lag_s
        # Pure dead time would get pure integral action, which no block of this form can hold.
        return cls(gain, max(lag_s, plant.delay_s / 10), plant.delay_s, plant.second_lag_s)

    def matched_to(self, model: Model, lambda_s: float) -> "LambdaRule":
        """Returns the rule for a loop that is faster than a lead of the process.

        The static gain and the sum of the time constants then say little of what the loop meets, so
        the gain and the time constant are those that match the model at the loop's own frequency.
        """
        response_s = lambda_s + self.delay_s
        if math.isinf(self.lag_s) or (time_constant_form(model).lead_s or 0.0) < response_s:
            return self
        rest = Model((1.0,), (self.second_lag_s, 1.0), self.delay_s)
        omega = np.array([1 / response_s])
        inverse = complex((rest.at(omega) / model.at(omega))[0])
        # The phase of one time constant lies between none and a right angle.
        phase = min(max(cmath.phase(inverse), _MIN_PHASE), math.pi / 2 - _MIN_PHASE)
        gain = 1 / (abs(inverse) * math.cos(phase))
        return replace(self, gain=gain, lag_s=response_s * math.tan(phase))

    def settings(self, lambda_s: float, ranges: Ranges) -> Settings:
        """Returns the rule's settings, with the times as near as their ranges allow."""
        response_s = lambda_s + self.delay_s
        if math.isinf(self.lag_s):
            ti_s = lambda_s + response_s
            kc = ti_s / (self.gain * response_s**2)
        else:
            # A longer Ti with more gain keeps the integral gain, which sets the pace.
            ti_s = max(self.lag_s, ranges.ti_s[0], 1.001 * ranges.kc[0] * self.gain * response_s)
            kc = ti_s / (self.gain * response_s)
        ideal = from_series(kc, ti_s, self.second_lag_s)
        td_s = min(ideal.td_s, ranges.td_s[1]) if ideal.td_s >= ranges.td_s[0] else 0.0
        return replace(ideal, ti_s=float(np.clip(ideal.ti_s, *ranges.ti_s)), td_s=td_s)


def for_lambda(problem: DesignProblem) -> GoalDesign | None:
    """Returns the settings for the goal's lambda, or for the nearest that the constraints allow."""
    plants, constraints, asked_s = problem.plants, problem.constraints, problem.goal.lambda_s
    assert asked_s
    check_stable(plants, GoalKind.LAMBDA)
    integrating = integrates_for(plants, problem.goal)
    rule = LambdaRule.of(
        plants.best, integrating=integrating, with_derivative=bool(constraints.filters)
    ).matched_to(plants.best, asked_s)

    def settings_at(lambda_s: float) -> Settings:
        return replace(
            rule.settings(lambda_s, constraints.ranges), n=max(constraints.filters, default=10.0)
        )

    def obstacle(lambda_s: float) -> str | None:
        return broken_constraint(plants, constraints, settings_at(lambda_s))

    if (lambda_s := nearest_allowed(asked_s, lambda each: not obstacle(each))) is None:
        return None
    notes = _notes(rule, lambda_s, plants.best)
    if lambda_s != asked_s:
        notes.insert(
            0,
            f"A lambda of {seconds(asked_s)} cannot be met within {obstacle(asked_s)}. These "
            f"settings are for {seconds(lambda_s)}, the nearest that can.",
        )
    settings = replace(settings_at(lambda_s), b=problem.block.fixed_weight)
    model = as_integrator(plants.best) if integrating else plants.best
    predicted_s = lambda_of(model, settings) or lambda_s
    if abs(math.log(predicted_s / lambda_s)) > math.log(_MAX_SILENT_RATIO):
        why = "the rule takes the process for one time constant and a dead time"
        if settings.b < 1 and not integrating:
            why = "this block's P term does not act on the whole of a setpoint step"
        notes.append(
            f"These are the rule's settings for a lambda of {seconds(lambda_s)}, but the model "
            f"predicts {seconds(predicted_s)}, because {why}."
        )
    return GoalDesign(settings, max(lambda_s / asked_s, asked_s / lambda_s) * asked_s, tuple(notes))


def lambda_rule_for(model: Model, settings: Settings) -> LambdaRule:
    """Returns the reduced process by which the lambda of these settings is measured."""
    return LambdaRule.of(model, integrating=not model.den[-1], with_derivative=settings.td_s > 0)


def lambda_of(model: Model, settings: Settings) -> float | None:
    """Returns a stable loop's arrest time or time constant, from the end of the dead time."""
    rule, loop = lambda_rule_for(model, settings), ClosedLoop(model, settings)
    if math.isinf(rule.lag_s):
        step = loop.load_step(loop.horizon_s())
        at = 0 if step.final_pv else int(np.argmax(step.pv))
    else:
        step = loop.setpoint_step(loop.horizon_s())
        at = int(np.argmax(step.pv >= (1 - 1 / math.e) * step.final_pv))
    return max(float(step.time_s[at]) - rule.delay_s, 0.0) if at else None


def nearest_allowed(wanted: float, is_allowed: Callable[[float], bool]) -> float | None:
    """Returns the allowed value that is nearest by ratio, or None if there seems to be none."""
    if is_allowed(wanted):
        return wanted
    powers = range(1, math.ceil(math.log(_MAX_FACTOR, _FACTOR)))
    steps = (factor**power for power in powers for factor in (_FACTOR, 1 / _FACTOR))
    if (step := next((each for each in steps if is_allowed(wanted * each)), None)) is None:
        return None
    allowed = wanted * step
    forbidden = allowed / _FACTOR if step > 1 else allowed * _FACTOR
    for _ in range(_BISECTIONS):
        middle = math.sqrt(allowed * forbidden)
        allowed, forbidden = (middle, forbidden) if is_allowed(middle) else (allowed, middle)
    return allowed


def _notes(rule: LambdaRule, lambda_s: float, model: Model) -> list[str]:
    if math.isinf(rule.lag_s) and model.den[-1]:
        return [
            "The test cannot tell this process from an integrating one, so lambda is the time in "
            "which a load is arrested."
        ]
    if math.inf > rule.lag_s > _MAX_SILENT_TAIL * (lambda_s + rule.delay_s):
        return [
            f"After a load, PV returns with the process's own time constant of "
            f"{duration(rule.lag_s, 2)}, and not with lambda. If loads matter more than setpoints, "
            f"use {Option('goal', 'load')}."
        ]
    return []


def _mean_residence_s(model: Model) -> float:
    """Returns the sum of a stable model's time constants and dead time, less its leads."""
    num, den = (0.0, *model.num), (0.0, *model.den)
    return den[-2] / den[-1] - num[-2] / num[-1] + model.delay_s
