"""Brings PI settings within what a controller can hold, without giving up their robustness."""

from dataclasses import replace

import numpy as np

from agent.tuning.margins import peak_sensitivity
from agent.tuning.model import Model
from agent.tuning.settings import Settings

_MS_ALLOWANCE = 1.03


def within_ranges(
    wanted: Settings,
    kc_range: tuple[float, float],
    ti_range_s: tuple[float, float],
    model: Model | None,
) -> Settings:
    """The highest gain, up to the wanted one, that is as robust; failing that, the most robust."""
    kc = _clip(wanted.kc, kc_range)
    # With less gain, a slow plant rings unless its integral time grows to match.
    ti_s = _clip(wanted.ti_s * max(wanted.kc / kc, 1.0), ti_range_s)
    if (kc, ti_s) == (wanted.kc, wanted.ti_s):
        return wanted
    as_much_integral_kc = _clip(min(kc, wanted.kc * ti_s / wanted.ti_s), kc_range)
    if model is None:
        return replace(wanted, kc=as_much_integral_kc, ti_s=ti_s)
    gains = np.geomspace(kc, _clip(as_much_integral_kc / 2, kc_range), 20).tolist()
    choices = [replace(wanted, kc=each, ti_s=ti_s) for each in gains]
    good_enough = _MS_ALLOWANCE * peak_sensitivity(model, wanted)
    return min(choices, key=lambda choice: max(peak_sensitivity(model, choice), good_enough))


def _clip(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
