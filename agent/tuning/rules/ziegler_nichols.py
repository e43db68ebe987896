"""Implements the ultimate-gain and the reaction-curve rules of Ziegler and Nichols (1942).

Both aim at quarter-amplitude decay, so on most plants their Ms is well over 2.
"""

from agent.core.features import AnyFeatures, StepFeatures
from agent.core.request import Controller, Request
from agent.lti.model import Model
from agent.lti.reaction_curve import ReactionCurve
from agent.lti.settings import Settings
from agent.tuning.rules.base import RuleResult, limit_cycle


def ziegler_nichols_rule(
    features: AnyFeatures, model: Model | None, request: Request
) -> RuleResult:
    """Returns the settings for a relay test's ultimate gain and period."""
    cycle = limit_cycle(features)
    formula = ziegler_nichols_pid if request.controller is Controller.PID else ziegler_nichols_pi
    return RuleResult(formula(cycle.ku, cycle.tu_s).detuned(request.detune))


def ziegler_nichols_step_rule(
    features: AnyFeatures, model: Model | None, request: Request
) -> RuleResult:
    """Returns the settings for a step test's reaction curve."""
    assert isinstance(features, StepFeatures)
    settings = ziegler_nichols_step(features.curve, derivative=request.controller is Controller.PID)
    return RuleResult(settings.detuned(request.detune))


def ziegler_nichols_pi(ku: float, tu_s: float) -> Settings:
    return Settings(0.45 * ku, tu_s / 1.2)


def ziegler_nichols_pid(ku: float, tu_s: float) -> Settings:
    return Settings(0.6 * ku, 0.5 * tu_s, 0.125 * tu_s)


def ziegler_nichols_step(curve: ReactionCurve, *, derivative: bool) -> Settings:
    if derivative:
        return Settings(1.2 / curve.a, 2 * curve.l_s, curve.l_s / 2)
    return Settings(0.9 / curve.a, 3 * curve.l_s)
