"""Implements the rule of Astrom and Hagglund's relay auto-tuner.

It works from one point of the frequency response: a gain `k` = 1/|G|, and its period.
Source: as given in A. Norberg, "Kappa tuning" (1999).
"""

import math

from agent.core.features import (
    AnyFeatures,
)
from agent.core.request import Controller, Request
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.rules.base import RuleResult, limit_cycle

_TARGET_GAIN, _TARGET_DEG = 0.5, -135.0
_TI_PER_TD = 6.25


def relay_tuner_rule(features: AnyFeatures, model: Model | None, request: Request) -> RuleResult:
    """Returns the settings for a relay test's point at -150 degrees."""
    cycle = limit_cycle(features)
    if request.controller is Controller.PID:
        settings = relay_tuner_pid(cycle.k150, cycle.t150_s, alpha_deg=30)
    else:
        settings = relay_tuner_pi(cycle.k150, cycle.t150_s)
    return RuleResult(settings.detuned(request.detune))


def relay_tuner_pid(k: float, period_s: float, alpha_deg: float) -> Settings:
    """Returns the PID that moves a point `alpha_deg` short of -180 degrees to 0.5 at -135."""
    lead = math.radians(_TARGET_DEG + 180 - alpha_deg)
    omega_td = (math.tan(lead) + math.sqrt(math.tan(lead) ** 2 + 4 / _TI_PER_TD)) / 2
    td_s = omega_td * period_s / (2 * math.pi)
    return Settings(_TARGET_GAIN * k * math.cos(lead), _TI_PER_TD * td_s, td_s)


def relay_tuner_pi(k: float, period_s: float) -> Settings:
    """Returns the PI for the point at -150 degrees. From the ultimate point it is barely stable."""
    return Settings(0.5 * k, 0.64 * period_s)
