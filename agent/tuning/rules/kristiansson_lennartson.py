"""Implements Kristiansson and Lennartson's PID rule, which chooses the derivative filter too.

It is for self-regulating plants. Source: as given in A. Norberg, "Kappa tuning" (1999).
"""

import math

from agent.core.features import (
    AnyFeatures,
)
from agent.core.request import Request
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.rules.base import RuleResult
from agent.tuning.rules.kappa import STABLE_KAPPAS, detuned, kappa_test, needs_self_regulation


def kristiansson_lennartson_rule(
    features: AnyFeatures, model: Model | None, request: Request
) -> RuleResult:
    """Returns the PID settings for a kappa test. Raises Stop for an integrating plant."""
    plant = kappa_test(features)
    if plant.t_s is None or plant.l_s is None:
        raise needs_self_regulation(f"the {request.rule} rule")
    kappa = min(plant.kappa, STABLE_KAPPAS[1])
    settings = kristiansson_lennartson_pid(1 / (kappa * plant.ku), plant.tu_s, kappa)
    return RuleResult(detuned(settings, plant, request.detune), sets_filter=True)


def kristiansson_lennartson_pid(kp: float, tu_s: float, kappa: float) -> Settings:
    q = 30 * kappa**2 - 35 * kappa + 12
    n = 2.5 * kappa * q
    kc = q / (kp * (1 + n))
    integral_gain = (1.4 * kappa**2 - 2 * kappa + 0.95) * (2 * math.pi / tu_s) / kp
    return Settings(kc, kc / integral_gain, kc / integral_gain / 3, n)
