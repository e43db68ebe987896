"""Brings settings within what a controller can hold, without giving up their robustness."""

import math
from dataclasses import replace

import numpy as np

from agent.core.abilities import Ranges
from agent.lti.margins import peak_sensitivity
from agent.lti.model import Model
from agent.lti.settings import Settings

_MS_ALLOWANCE = 1.03


def within_ranges(wanted: Settings, ranges: Ranges, model: Model | None) -> Settings:
    """The highest gain, up to the wanted one, that is as robust; failing that, the most robust."""
    kc = _clip(wanted.kc, ranges.kc)
    # With less gain, a slow plant rings unless its integral time grows to match.
    ti_s = _clip(wanted.ti_s * max(wanted.kc / kc, 1.0), ranges.ti_s)
    # Too much derivative action is worse than none.
    longest_td_s = ti_s / ranges.least_ti_of_td if ranges.least_ti_of_td else math.inf
    td_s = min(wanted.td_s, ranges.td_s[1], longest_td_s)
    td_s = td_s if td_s >= ranges.td_s[0] else 0.0
    if (clipped := replace(wanted, kc=kc, ti_s=ti_s, td_s=td_s)) == wanted:
        return wanted
    damping_kept = (1 + td_s / wanted.td_s) / 2 if wanted.td_s else 1.0
    modest_kc = _clip(min(kc, wanted.kc * damping_kept * min(ti_s / wanted.ti_s, 1.0)), ranges.kc)
    if model is None:
        return replace(clipped, kc=modest_kc)
    gains = np.geomspace(kc, _clip(modest_kc / 2, ranges.kc), 20).tolist()
    choices = [replace(clipped, kc=each) for each in gains]
    good_enough = _MS_ALLOWANCE * peak_sensitivity(model, wanted)
    return min(choices, key=lambda choice: max(peak_sensitivity(model, choice), good_enough))


def _clip(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
