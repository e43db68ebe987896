"""Computes what white noise on the measurement does to the output, through the P and D terms."""

import math

import numpy as np

from agent.lti.settings import Settings

_FREQUENCIES = 2048


def output_noise(settings: Settings, scan_s: float) -> float:
    """Returns the output's standard deviation from unit white noise."""
    if not settings.td_s:
        return settings.kc
    kick, decay = _derivative_term(settings, scan_s)
    return settings.kc * math.sqrt((1 + kick) ** 2 + kick**2 * (1 - decay) / (1 + decay))


def noise_left_by(filter_s: float, scan_s: float) -> float:
    """Returns the share of white noise's standard deviation that a first-order filter leaves."""
    pole = _pole(filter_s, scan_s)
    return math.sqrt((1 - pole) / (1 + pole))


def travel_per_s(settings: Settings, scan_s: float, filter_s: float = 0.0) -> float:
    """Returns the valve's mean travel in a second, from unit white noise ahead of the filter."""
    pole, (kick, decay) = _pole(filter_s, scan_s), _derivative_term(settings, scan_s)
    back = np.exp(-1j * math.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES)
    controller = settings.kc * (1 + kick * (1 - back) / (1 - decay * back))
    moves = (1 - back) * controller * (1 - pole) / (1 - pole * back)
    return math.sqrt(2 / math.pi * float(np.mean(np.abs(moves) ** 2))) / scan_s


def _derivative_term(settings: Settings, scan_s: float) -> tuple[float, float]:
    """Returns the D term's first answer to a unit step, and the share that each scan keeps."""
    filter_s = settings.td_s / settings.n
    return settings.td_s / (filter_s + scan_s), filter_s / (filter_s + scan_s)


def _pole(filter_s: float, scan_s: float) -> float:
    return math.exp(-scan_s / filter_s) if filter_s else 0.0
