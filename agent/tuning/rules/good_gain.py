"""The Good Gain rule (Haugen, 2012)."""

from agent.lti.settings import Settings

_BACK_OFF = 0.25


def good_gain_pi(good_gain: float, tou_s: float, back_offs: int = 0) -> Settings:
    """`tou_s` runs from the overshoot to the undershoot. Each back-off is for a poor check step."""
    return Settings(
        kc=0.8 * good_gain * (1 - _BACK_OFF) ** back_offs,
        ti_s=1.5 * tou_s * (1 + _BACK_OFF) ** back_offs,
    )
