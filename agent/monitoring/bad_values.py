"""Finds values of PV that are numbers, but no measurements: spikes, dropouts and a dead line."""

import numpy as np
import scipy

from agent.lti.arrays import Array
from agent.monitoring.even_samples import Mask, long_runs, mask_of, runs_of
from agent.monitoring.holds import runs_of_one_value
from agent.signals.resolution import min_move

_MEDIAN_SAMPLES, _NEARBY_SAMPLES = 7, 21
# A spike is far beyond both the usual move from one sample to the next and PV's usual range.
_OVER_USUAL_MOVE, _OVER_USUAL_RANGE = 15.0, 1.5
# Of the setpoint. Flow meters cut off at a few per cent.
_DEAD_LINE = 0.03
_MIN_DEAD_SAMPLES = 30


def spikes(pv: Array) -> Mask:
    """Marks the samples in which PV, which must be finite, leaps far away and back.

    It stays away for a few samples, or for longer at one value, such as 0 or the end of its range.
    """
    smoothed = scipy.ndimage.median_filter(pv, _MEDIAN_SAMPLES, mode="mirror")
    moves = np.abs(np.diff(pv))
    usual_move = max(float(np.quantile(moves, 0.75)), min(min_move(pv), float(np.ptp(smoothed))))
    low, high = np.quantile(smoothed, (0.1, 0.9))
    far = max(_OVER_USUAL_MOVE * usual_move, _OVER_USUAL_RANGE * (high - low))
    if not far:
        return np.zeros(len(pv), dtype=np.bool_)
    runs = runs_of_one_value(moves)
    leaps = np.pad(moves > far, 1, constant_values=True)
    is_away = np.abs(pv[runs[:, 0]] - np.median(pv)) > far
    dropouts = runs[leaps[runs[:, 0]] & leaps[runs[:, 1]] & is_away]
    # A loop that starts to swing hard is far from its usual too, but at every sample.
    nearby = scipy.ndimage.median_filter(np.append(moves, 0.0), _NEARBY_SAMPLES, mode="mirror")
    is_a_spike = np.abs(pv - smoothed) > np.maximum(far, _OVER_USUAL_MOVE * nearby)
    return np.asarray(is_a_spike | mask_of(dropouts, len(pv)))


def dead_line(pv: Array, op: Array, sp: Array) -> Mask:
    """Marks where PV stays near zero, far from its setpoint, while the output ramps.

    That is a closed line or a dead meter. It would pass for a sticking valve.
    """
    runs = runs_of(long_runs(np.abs(pv) < _DEAD_LINE * np.abs(sp), _MIN_DEAD_SAMPLES))
    ramps = [np.ptp(op[start:end]) > 0 for start, end in runs.tolist()]
    return mask_of(runs[np.array(ramps, dtype=np.bool_)], len(pv))
