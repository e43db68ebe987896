"""Reads a recorded P-only setpoint step as the setpoint overshoot method would."""

import numpy as np
from numpy.typing import NDArray

from agent.analysis.moves import Move
from agent.core.features import Features
from agent.core.recording import POnlyStep
from agent.lti.arrays import Array
from agent.signals.noise import measure_rest, noise_in_motion
from agent.signals.peaks import Swing, find_swing
from agent.trends.trend import Trend
from agent.tuning.rules.overshoot import VALID_OVERSHOOT, pi_settings

# In times of the peak: how long a response takes to settle, and how much of it counts.
_SETTLED, _LONGEST = 4.0, 10.0
# Of the step.
_MOST_UNREST = 0.1
# Of the area between the output and its final value, in the first swing.
_MOST_CLIPPED = 0.1
_LEAST_FINAL, _MOST_FINAL = 0.02, 3.0
_LEAST_ROWS = 5


def p_only_step(
    trend: Trend, move: Move, rows: slice, kc0: float, is_clipped: NDArray[np.bool_]
) -> POnlyStep | None:
    """`rows` start before the move. None for a step that did not start from rest."""
    if not move.is_abrupt or move.first - rows.start < _LEAST_ROWS:
        return None
    after, at_s = slice(move.first, rows.stop), float(trend.time_s[move.first])
    time_s, noise_sd = trend.time_s[after] - at_s, noise_in_motion(trend.pv[rows])
    # As many samples as it takes to average the noise down, since PV may still be creeping.
    count = int(np.clip((300 * noise_sd / move.size) ** 2, _LEAST_ROWS, move.first - rows.start))
    before = slice(move.first - count, move.first)
    rest = measure_rest(trend.time_s[before], trend.pv[before])
    if abs(rest.drift) > _MOST_UNREST * abs(move.size) + 2 * rest.drift_error:
        return None
    response = (trend.pv[after] - rest.mean) / move.size
    swing = find_swing(time_s, response, noise_sd / abs(move.size))
    if swing is None:
        return POnlyStep(at_s, kc0, None, bool(is_clipped[after].any()), None)
    if not swing.complete:
        return None
    features = swing.features(kc0, _final(time_s, response, swing))
    if not _LEAST_FINAL < features.b < _MOST_FINAL:
        return None
    in_swing = slice(move.first, move.first + int(np.searchsorted(time_s, swing.tu_s)) + 1)
    was_clipped = _is_held_back(trend, in_swing, kc0, is_clipped)
    settings = pi_settings(features) if _suits_the_rule(features) and not was_clipped else None
    return POnlyStep(at_s, kc0, features, was_clipped, settings)


def _final(time_s: Array, response: Array, swing: Swing) -> float | None:
    """The mean of the last whole swing, if the recording goes on for long enough."""
    end_s = min(time_s[-1], _LONGEST * swing.tp_s)
    if end_s < _SETTLED * swing.tp_s:
        return None
    last = (time_s > end_s - 2 * (swing.tu_s - swing.tp_s)) & (time_s <= end_s)
    final = float(response[last].mean()) if last.any() else 0.0
    return final if 0 < final < swing.peak else None


def _is_held_back(trend: Trend, rows: slice, kc0: float, is_clipped: NDArray[np.bool_]) -> bool:
    assert trend.sp is not None
    op, error, clipped = trend.op[rows], (trend.sp - trend.pv)[rows], is_clipped[rows]
    if not clipped.any() or clipped.all():
        return bool(clipped.any())
    sign = np.sign(np.cov(op, error)[0, 1])
    wanted = sign * kc0 * error + np.median((op - sign * kc0 * error)[~clipped])
    lost = np.abs(wanted - op)[clipped].sum()
    return bool(lost > _MOST_CLIPPED * np.abs(wanted - wanted[-1]).sum())


def _suits_the_rule(features: Features) -> bool:
    low, high = VALID_OVERSHOOT
    return low <= features.overshoot <= high
