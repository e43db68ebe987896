"""Finds the first peak and undershoot of a step response, without assuming any model.

Time counts from the step. Values are the change of PV divided by the step, so they head for +1
whatever the direction and the action.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # It loads scipy.optimize on first use, which the service then leaves to its fits.

from agent.core.features import Features
from agent.lti.arrays import Array
from agent.signals.significance import detection_threshold
from agent.signals.smoothing import falls_through, smooth, thin

_MAX_POINTS = 400
# Even an overshoot of 10 % falls back by a tenth of its peak; less is a ripple on the way up.
_MIN_FALL_OF_PEAK = 0.05
# The undershoot follows within about one peak time; anything later belongs to a slow tail.
_UNDERSHOOT_BY_TP = 2.3
# Time to fall over time on top: about 0.7 for a sine wave, and 0 for a square one.
_FLAT_TOP_RATIO = 0.42
# A peak later than this, in times of the rise to 70 %, comes from a load change.
_MAX_TP_IN_RISE_TIMES = 3.5
# When a response has settled, and how much of it counts.
_SETTLED_BY_TP, _MAX_RECORD_TP = 4.0, 10.0


@dataclass(frozen=True)
class Swing:
    """Holds the first peak and undershoot. Until `complete`, that is the lowest value so far."""

    peak: float
    tp_s: float
    undershoot: float
    tu_s: float
    complete: bool

    def features(self, kc0: float, settled: float | None = None) -> Features:
        """Returns the overshoot method's features, estimating the final value if not `settled`."""
        final = estimated_final(self.peak, self.undershoot) if settled is None else settled
        return Features(kc0, overshoot_of(self.peak, final), self.tp_s, final)


def find_swing(time_s: Array, response: Array, noise_sd: float) -> Swing | None:
    """Returns the first swing, or None until the response has turned back significantly."""
    if len(time_s) < 5:
        return None
    rough = _rough_swing(*_thinned(time_s, response, noise_sd))
    if rough is None or not rough.complete:
        return rough
    in_swing = time_s <= 1.15 * _UNDERSHOOT_BY_TP * max(rough.tp_s, 0.65 * rough.tu_s)
    return _refine(rough, *_thinned(time_s[in_swing], response[in_swing], noise_sd))


def find_prompt_swing(time_s: Array, response: Array, noise_sd: float) -> Swing | None:
    """Returns the first swing of a long record, in which a later load change may peak higher."""
    rise_s = time_s[np.argmax(response >= 0.7 * np.percentile(response, 90))]
    latest_tp_s = _MAX_TP_IN_RISE_TIMES * rise_s
    in_swing = time_s <= 3 * latest_tp_s
    swing = find_swing(time_s[in_swing], response[in_swing], noise_sd)
    return swing if swing and swing.tp_s <= latest_tp_s else None


def settled_value(time_s: Array, response: Array, swing: Swing) -> float | None:
    """Returns the mean of the last whole period, if the record goes on for long enough."""
    end_s = min(time_s[-1], _MAX_RECORD_TP * swing.tp_s)
    if end_s < _SETTLED_BY_TP * swing.tp_s:
        return None
    last = (time_s > end_s - 2 * (swing.tu_s - swing.tp_s)) & (time_s <= end_s)
    final = float(response[last].mean()) if last.any() else 0.0
    return final if 0 < final < swing.peak else None


def _thinned(time_s: Array, response: Array, noise_sd: float) -> tuple[Array, Array, float]:
    time_s, response, group = thin(time_s, response, _MAX_POINTS)
    return time_s, response, noise_sd / math.sqrt(group)


def _rough_swing(time_s: Array, response: Array, noise_sd: float) -> Swing | None:
    """Finds the swing in a moving average, just long enough to make a small one significant."""
    small_fall = 0.15 * max(float(np.percentile(response, 90)), 1e-12)
    wanted = (detection_threshold(noise_sd, _MAX_POINTS) / small_fall) ** 2
    count = max(int(min(wanted, len(time_s) / 7)), 1)
    kernel = np.full(count, 1 / count)
    averaged = np.convolve(response, kernel, "valid").astype(np.float64)
    swing = _extremes(np.convolve(time_s, kernel, "valid").astype(np.float64), averaged)
    threshold = detection_threshold(noise_sd / math.sqrt(count), _MAX_POINTS)
    fall = swing.peak - swing.undershoot
    if swing.peak <= threshold or fall <= max(threshold, _MIN_FALL_OF_PEAK * swing.peak):
        return None
    return swing


def _extremes(time_s: Array, curve: Array) -> Swing:
    """Takes the highest point as the peak, so that no inverse dip or ripple passes for it."""
    top = len(curve) - 1 - int(np.argmax(curve[::-1]))
    tp_s = float(time_s[top])
    last_s = _UNDERSHOOT_BY_TP * tp_s
    end = max(int(np.searchsorted(time_s, last_s, "right")), top + 1)
    bottom = top + int(np.argmin(curve[top:end]))
    tu_s = float(time_s[bottom])
    turned_up_by_s = max(tu_s + 0.3 * (tu_s - tp_s), 1.6 * tp_s)
    complete = bool(time_s[-1] >= min(turned_up_by_s, last_s))
    return Swing(float(curve[top]), tp_s, float(curve[bottom]), tu_s, complete)


def _refine(rough: Swing, time_s: Array, response: Array, noise_sd: float) -> Swing:
    curve = _best_curve(time_s, response, noise_sd, rough)
    before_rebound = np.where(time_s <= rough.tu_s, curve, np.minimum(curve, rough.peak))
    swing = _extremes(time_s, before_rebound)
    return _as_flat_top(swing, time_s, response, curve) or swing


def _best_curve(time_s: Array, response: Array, noise_sd: float, rough: Swing) -> Array:
    """Returns the smoothing with the least expected error (Mallows' Cp) after the rise."""
    judged = time_s >= 0.55 * rough.tp_s
    share = float(judged.mean())
    best, min_risk = response, 2 * noise_sd**2 * len(response) * share
    half_width_s = 0.5 * rough.tp_s
    while half_width_s > 2.2 * float(np.median(np.diff(time_s))):
        curve, freedom = smooth(time_s, response, half_width_s, degree=2)
        risk = float(np.sum((response - curve)[judged] ** 2)) + 2 * noise_sd**2 * freedom * share
        if risk < min_risk:
            best, min_risk = curve, risk
        half_width_s /= 1.4
    # Smoothing overshoots at a sharp rise, and that is no peak.
    return np.minimum(best, np.where(judged, np.inf, best[judged].max() - 1e-9))


def _as_flat_top(swing: Swing, time_s: Array, response: Array, curve: Array) -> Swing | None:
    """Measures a plateau, as where dead time dominates: the peak time is at its end."""
    fall = swing.peak - swing.undershoot
    if fall <= 0:
        return None
    high, low = swing.peak - 0.2 * fall, swing.undershoot + 0.2 * fall
    on_top_s = float(time_s[np.argmax(curve >= high)])
    flank = (time_s >= swing.tp_s) & (time_s <= swing.tu_s)
    falling = scipy.optimize.isotonic_regression(response[flank], increasing=False).x
    high_s = falls_through(time_s[flank], falling, high)
    low_s = falls_through(time_s[flank], falling, low)
    if low_s - high_s >= _FLAT_TOP_RATIO * (high_s - on_top_s):
        return None
    # A rounded edge starts about 0.7 of its steep part before that part.
    tp_s = high_s - 0.7 * (low_s - high_s)
    width_s = 0.6 * (tp_s - on_top_s)
    trough_s = low_s + 0.7 * (low_s - high_s)
    peak = _mean_between(time_s, response, tp_s - width_s, tp_s, swing.peak)
    undershoot = _mean_between(time_s, response, trough_s, trough_s + width_s, swing.undershoot)
    return Swing(peak, tp_s, undershoot, trough_s + width_s, swing.complete)


def _mean_between(
    time_s: Array, values: Array, start_s: float, end_s: float, otherwise: float
) -> float:
    inside = values[(time_s >= start_s) & (time_s <= end_s)]
    return float(inside.mean()) if len(inside) else otherwise


def estimated_final(peak: float, undershoot: float) -> float:
    """Estimates the final value without the wait (Shamsuzzoha and Skogestad, 2010)."""
    return 0.45 * (peak + undershoot)


def overshoot_of(peak: float, final: float) -> float:
    return (peak - final) / final if final > 0 else math.inf
