"""Rules on one point of the plant's frequency response: a gain `k` = 1/|G|, and its period."""

import math

from agent.lti.settings import Settings

_TARGET_GAIN, _TARGET_DEG = 0.5, -135.0
_TI_PER_TD = 6.25


def relay_tuner_pid(k: float, period_s: float, alpha_deg: float) -> Settings:
    """Astrom and Hagglund: moves a point `alpha_deg` short of -180 degrees to 0.5 at -135."""
    lead = math.radians(_TARGET_DEG + 180 - alpha_deg)
    omega_td = (math.tan(lead) + math.sqrt(math.tan(lead) ** 2 + 4 / _TI_PER_TD)) / 2
    td_s = omega_td * period_s / (2 * math.pi)
    return Settings(_TARGET_GAIN * k * math.cos(lead), _TI_PER_TD * td_s, td_s)


def relay_tuner_pi(k: float, period_s: float) -> Settings:
    """Meant for the point at -150 degrees. From the ultimate point it is barely stable."""
    return Settings(0.5 * k, 0.64 * period_s)


def ziegler_nichols_pi(ku: float, tu_s: float) -> Settings:
    return Settings(0.45 * ku, tu_s / 1.2)


def ziegler_nichols_pid(ku: float, tu_s: float) -> Settings:
    return Settings(0.6 * ku, 0.5 * tu_s, 0.125 * tu_s)


def tyreus_luyben_pi(ku: float, tu_s: float) -> Settings:
    return Settings(0.313 * ku, 2.2 * tu_s)


def tyreus_luyben_pid(ku: float, tu_s: float) -> Settings:
    return Settings(ku / 2.2, 2.2 * tu_s, tu_s / 6.3)
