"""Implements the rule of Tyreus and Luyben, a conservative one on the ultimate gain and period.

It is meant for lag-dominant plants, and is very slow where dead time dominates.
"""

from agent.core.features import AnyFeatures
from agent.core.request import Controller, Request
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.rules.base import RuleResult, limit_cycle


def tyreus_luyben_rule(features: AnyFeatures, model: Model | None, request: Request) -> RuleResult:
    """Returns the settings for a relay test's ultimate gain and period."""
    cycle = limit_cycle(features)
    formula = tyreus_luyben_pid if request.controller is Controller.PID else tyreus_luyben_pi
    return RuleResult(formula(cycle.ku, cycle.tu_s).detuned(request.detune))


def tyreus_luyben_pi(ku: float, tu_s: float) -> Settings:
    return Settings(0.313 * ku, 2.2 * tu_s)


def tyreus_luyben_pid(ku: float, tu_s: float) -> Settings:
    return Settings(ku / 2.2, 2.2 * tu_s, tu_s / 6.3)
