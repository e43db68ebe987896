"""Measures a recorded P-only setpoint step as the setpoint overshoot method would."""

import numpy as np
from numpy.typing import NDArray

from agent.analysis.moves import Move
from agent.core.features import Features
from agent.core.recording import POnlyStep
from agent.signals.noise import noise_in_motion
from agent.signals.peaks import find_swing, settled_value
from agent.signals.steady_state import fit_line
from agent.trends.trend import Trend
from agent.tuning.rules.overshoot import VALID_OVERSHOOT, pi_settings

_MAX_DRIFT_OF_STEP = 0.1
# Of the area between the output and its final value, in the first swing.
_MAX_CLIPPED_OF_AREA = 0.1
_FINAL_VALUE_OF_STEP = (0.02, 3.0)
_MIN_ROWS_BEFORE = 5


def p_only_step(
    trend: Trend, move: Move, rows: slice, kc0: float, is_clipped: NDArray[np.bool_]
) -> POnlyStep | None:
    """Measures the step, or returns None if PV was not steady. `rows` start before the move."""
    if not move.is_abrupt or move.first - rows.start < _MIN_ROWS_BEFORE:
        return None
    after, at_s = slice(move.first, rows.stop), float(trend.time_s[move.first])
    time_s, noise_sd = trend.time_s[after] - at_s, noise_in_motion(trend.pv[rows])
    # As many samples as it takes to average the noise down, since PV may still be creeping.
    count = int(
        np.clip((300 * noise_sd / move.size) ** 2, _MIN_ROWS_BEFORE, move.first - rows.start)
    )
    before = slice(move.first - count, move.first)
    initial = fit_line(trend.time_s[before], trend.pv[before])
    if initial.has_drifted(_MAX_DRIFT_OF_STEP * abs(move.size)):
        return None
    response = (trend.pv[after] - initial.mean) / move.size
    swing = find_swing(time_s, response, noise_sd / abs(move.size))
    if swing is None:
        return POnlyStep(at_s, kc0, None, bool(is_clipped[after].any()), None)
    if not swing.complete:
        return None
    features = swing.features(kc0, settled_value(time_s, response, swing))
    if not _FINAL_VALUE_OF_STEP[0] < features.b < _FINAL_VALUE_OF_STEP[1]:
        return None
    in_swing = slice(move.first, move.first + int(np.searchsorted(time_s, swing.tu_s)) + 1)
    was_clipped = _was_clipped(trend, in_swing, kc0, is_clipped)
    settings = pi_settings(features) if _suits_the_rule(features) and not was_clipped else None
    return POnlyStep(at_s, kc0, features, was_clipped, settings)


def _was_clipped(trend: Trend, rows: slice, kc0: float, is_clipped: NDArray[np.bool_]) -> bool:
    """Tells whether a limit took enough from the output to change the response."""
    assert trend.sp is not None
    op, error, clipped = trend.op[rows], (trend.sp - trend.pv)[rows], is_clipped[rows]
    if not clipped.any() or clipped.all():
        return bool(clipped.any())
    sign = np.sign(np.cov(op, error)[0, 1])
    wanted = sign * kc0 * error + np.median((op - sign * kc0 * error)[~clipped])
    lost = np.abs(wanted - op)[clipped].sum()
    return bool(lost > _MAX_CLIPPED_OF_AREA * np.abs(wanted - wanted[-1]).sum())


def _suits_the_rule(features: Features) -> bool:
    low, high = VALID_OVERSHOOT
    return low <= features.overshoot <= high
