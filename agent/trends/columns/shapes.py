"""What the values of a signal say about its role."""

import numpy as np

from agent.lti.arrays import Array

_FEWEST_ROWS = 10


def is_stepwise(values: Array) -> bool:
    """Steady but for a few moves, as a setpoint is, or an output in manual."""
    moves = int(np.count_nonzero(np.diff(values)))
    return len(values) >= _FEWEST_ROWS and moves <= len(values) / 20 + 1


def distance(sp: Array, values: Array) -> float:
    return float(np.median(np.abs(sp - values)))


def _follows(sp: Array, values: Array) -> bool:
    if is_stepwise(values):
        return False
    if np.ptp(sp) == 0:
        return distance(sp, values) <= 0.05 * abs(float(sp[0]))
    is_near = distance(sp, values) <= max(0.1 * np.median(np.abs(sp)), 0.3 * np.ptp(sp))
    return bool(is_near and np.corrcoef(sp, values)[0, 1] > 0.3)


def follower(sp: Array, others: list[Array]) -> int | None:
    """The one that stays on the setpoint, where no other comes near."""
    if len(sp) < _FEWEST_ROWS:
        return None
    order = sorted(range(len(others)), key=lambda at: distance(sp, others[at]))
    if not order or not _follows(sp, others[order[0]]):
        return None
    nearest = distance(sp, others[order[0]])
    return order[0] if all(distance(sp, others[at]) > 3 * nearest for at in order[1:]) else None


def acts_on(error: Array, values: Array) -> bool:
    """Whether it moves as a PI controller's output would, and is not the error itself."""
    is_the_error = min(np.ptp(values - error), np.ptp(values + error)) < np.ptp(error) / 20
    if is_stepwise(values) or is_the_error:
        return False
    total = np.cumsum(error)
    for lag in {1, len(error) // 200 + 1, len(error) // 40 + 1}:
        moves = values[lag:] - values[:-lag]
        causes = np.column_stack([each[lag:] - each[:-lag] for each in (error, total)])
        left = moves - causes @ np.linalg.lstsq(causes, moves)[0]
        # The fewer the independent moves, the more of them chance can explain.
        if left @ left < (0.7 if len(moves) >= 100 * lag else 0.4) * (moves @ moves):
            return True
    return False
