"""Tests whether signals behave like a setpoint, a measured value or a controller's output."""

import numpy as np

from agent.lti.arrays import Array

MIN_ROWS = 10


def is_stepwise(values: Array) -> bool:
    """Returns True if steady but for a few moves, like a setpoint or an output in manual."""
    moves = int(np.count_nonzero(np.diff(values)))
    return len(values) >= MIN_ROWS and moves <= len(values) / 20 + 1


def follows(sp: Array, values: Array) -> bool:
    """Returns True if the signal stays near the setpoint, and moves with it."""
    if is_stepwise(values):
        return False
    if np.ptp(sp) == 0:
        return _distance(sp, values) <= 0.05 * abs(float(sp[0]))
    is_near = _distance(sp, values) <= max(0.1 * np.median(np.abs(sp)), 0.3 * np.ptp(sp))
    return bool(is_near and np.corrcoef(sp, values)[0, 1] > 0.3)


def follower(sp: Array, others: list[Array]) -> int | None:
    """Returns the index of the signal that tracks the setpoint, if no other comes near."""
    if len(sp) < MIN_ROWS:
        return None
    order = sorted(range(len(others)), key=lambda at: _distance(sp, others[at]))
    if not order or not follows(sp, others[order[0]]):
        return None
    nearest = _distance(sp, others[order[0]])
    return order[0] if all(_distance(sp, others[at]) > 3 * nearest for at in order[1:]) else None


def acts_on(error: Array, values: Array) -> bool:
    """Returns True if a PI law on the error explains the signal, and it is not the error itself."""
    is_the_error = min(np.ptp(values - error), np.ptp(values + error)) < np.ptp(error) / 20
    if is_stepwise(values) or is_the_error:
        return False
    # The fewer the independent moves, the more of them chance can explain.
    return any(
        unexplained(values, [error, np.cumsum(error)], lag)
        < (0.7 if len(values) - lag >= 100 * lag else 0.4)
        for lag in lags_of(values)
    )


def is_derived(values: Array, error: Array, pv: Array) -> bool:
    """Returns True for a running total, or for PV in another unit."""
    lag, steps = max(lags_of(values)), np.diff(values)
    if (steps > 0).all() or (steps < 0).all():
        return True
    # At a constant setpoint, a P controller's output looks just like PV in another unit.
    return unexplained(values, [pv], lag) < 0.01 < unexplained(values, [error], lag)


def lags_of(values: Array) -> set[int]:
    """Returns the numbers of rows over which moves are compared: noise hides the shortest."""
    return {1, len(values) // 200 + 1, len(values) // 40 + 1}


def unexplained(values: Array, causes: list[Array], lag: int) -> float:
    """Returns the share of a signal's squared moves that the moves of others do not explain."""
    moves = values[lag:] - values[:-lag]
    regressors = np.column_stack([each[lag:] - each[:-lag] for each in causes])
    residual = moves - regressors @ np.linalg.lstsq(regressors, moves)[0]
    return float(residual @ residual / (moves @ moves)) if moves.any() else 1.0


def _distance(sp: Array, values: Array) -> float:
    return float(np.median(np.abs(sp - values)))
