"""Where the samples give the plant's gain but not its delay: the worst that they could hide."""

import math

import numpy as np

from agent.identification.identified_model import IdentifiedModel
from agent.lti.model import Model
from agent.tuning.rules.simc import reduced

# In stored samples: what the times of a historian's output and PV may be off by between them.
_SKEW = 2.0
_MOST_GAIN_SPREAD = 1.6
# A gain that a loop is known to stand may at most be doubled on such evidence.
_MOST_GROWTH = 2.0
# Kc times the slope and the delay of a lag-dominant plant, at the usual robustness.
_USUAL_LOOP_GAIN = 0.42


def knows_its_gain(plain: IdentifiedModel) -> bool:
    """The static one, or the slope of a plant that takes longer than the record to settle."""
    omega = np.array([2 * math.pi / np.ptp(plain.record.time_s)])
    gains = [float(np.abs(each.at(omega))[0]) for each in (plain.model, *plain.plausible)]
    return max(gains) < _MOST_GAIN_SPREAD * min(gains)


def worst_case(
    plain: IdentifiedModel, full: IdentifiedModel, stored_s: float, old_kc: float | None
) -> Model:
    """The plain model, with as much of its lag turned into delay as any rival or skew allows."""
    plant = reduced(plain.model, lags_kept=1)
    uncertainty_set = (plain.model, *plain.plausible, *full.plausible)
    delay_s = max(reduced(each, lags_kept=1).delay_s for each in uncertainty_set) + _SKEW * stored_s
    if old_kc:
        of_the_gain_s = _USUAL_LOOP_GAIN * plant.lag_s / (plant.gain * _MOST_GROWTH * old_kc)
        delay_s = max(delay_s, min(of_the_gain_s, plant.delay_s + plant.lag_s))
    if not plain.model.den[-1]:
        return Model((plant.gain / plant.lag_s,), (1.0, 0.0), delay_s)
    lag_s = max(plant.lag_s + plant.delay_s - delay_s, delay_s / 20)
    return Model((plant.gain,), (lag_s, 1.0), delay_s)
