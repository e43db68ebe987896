"""Implements the Good Gain rule.

Source: F. Haugen, "The Good Gain method for simple experimental tuning of PI controllers" (2012).
"""

from agent.core.features import AnyFeatures, GoodGainFeatures
from agent.core.request import Request
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.rules.base import RuleResult

_BACK_OFF = 0.25


def good_gain_rule(features: AnyFeatures, model: Model | None, request: Request) -> RuleResult:
    """Returns the PI settings for a Good Gain test."""
    assert isinstance(features, GoodGainFeatures)
    settings = good_gain_pi(features.kc0, features.tou_s, features.back_offs)
    return RuleResult(settings.detuned(request.detune))


def good_gain_pi(good_gain: float, tou_s: float, back_offs: int = 0) -> Settings:
    """Returns Kc = 0.8 KcGG and Ti = 1.5 Tou, backed off once for each oscillatory trial.

    `tou_s` runs from the overshoot to the undershoot.
    """
    return Settings(
        kc=0.8 * good_gain * (1 - _BACK_OFF) ** back_offs,
        ti_s=1.5 * tou_s * (1 + _BACK_OFF) ** back_offs,
    )
