"""Plans the next staircase: the one that best tells apart the valves which still fit.

It draws staircases at random, on the scale of those valves' bands, and plays each to them. A
staircase is worth as much as it separates the PVs of valves whose bands differ, against the noise
and the load that the loop has shown (their Bhattacharyya distance). It must also keep PV near its
start, which on a level means balancing the flows. Outputs are in % of range, from the original.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # It loads scipy.fft on first use, which the service then leaves to its fits.
from numpy.typing import NDArray

from agent.core.valve import tolerance_of
from agent.identification.valve_fit import Staircase, ValveFit
from agent.lti.arrays import Array
from agent.lti.time_response import step_response

STEPS = 8
_DRAWN, _WEIGHED, _PAIRS, _FORECAST_VALVES = 1500, 150, 80, 12
_POINTS_PER_HOLD = 4
_MIN_STEP = 0.15
# No staircase is trusted to leave less than this of the doubt, so a gentler one may do as well.
_MIN_OVERLAP = 0.05
# Against the worth of a staircase, which is at most 3: PV's use of its bounds, and passing them.
_COST_OF_MOVING_PV, _COST_OF_EXCESS = 0.25, 20.0


@dataclass(frozen=True)
class StairBounds:
    """Holds what a staircase has to keep to. PV is signed as in a `Staircase`."""

    outputs: tuple[float, float]
    resolution: float
    pv: tuple[float, float]
    holds_s: tuple[float, ...]
    """The holds to choose from, longest first."""


@dataclass(frozen=True)
class StairPlan:
    """Holds the outputs of a staircase, and what is expected of it."""

    outputs: Array
    hold_s: float
    worth: float
    """The logarithm of the factor by which it should cut the chance of a wrong band."""
    pv: tuple[float, float]
    """The lowest and the highest that it should take PV."""


def plan_stairs(staircase: Staircase, fit: ValveFit, bounds: StairBounds) -> StairPlan:
    draw = np.random.default_rng(len(staircase.time_s))
    drawn = _random_stairs(float(staircase.outputs[-1]), fit, bounds, draw)
    pairs = _pairs_in_doubt(fit, draw)
    some = draw.integers(len(fit.gains), size=_FORECAST_VALVES)
    moves = _moves(staircase, fit, some, drawn)
    plans = []
    for hold_s in bounds.holds_s:
        pv = _forecast(staircase, fit, some, moves, hold_s)
        low, high = bounds.pv
        use = np.abs(pv - (low + high) / 2) / ((high - low) / 2)
        excess = np.sqrt((np.maximum(use - 1, 0.0) ** 2).mean(axis=(1, 2)))
        rows = np.argsort(excess, kind="stable")[:_WEIGHED]
        worth = _worth(fit, _moves(staircase, fit, pairs, drawn[rows]), hold_s)
        gentleness = 1 - _COST_OF_MOVING_PV * np.minimum(use[rows].max(axis=(1, 2)), 1.0)
        scores = worth * gentleness - _COST_OF_EXCESS * excess[rows]
        row = rows[best := int(scores.argmax())]
        extremes = float(pv[row].min()), float(pv[row].max())
        plans.append((scores[best], StairPlan(drawn[row], hold_s, float(worth[best]), extremes)))
        if not excess[rows].any() and worth[best] > 1:
            break  # A shorter hold leans more on the model, and is only for where it helps.
    return max(plans, key=lambda each: each[0])[1]


def _random_stairs(
    output: float, fit: ValveFit, bounds: StairBounds, draw: np.random.Generator
) -> Array:
    """Draws flights of equal steps, up and down in turn. Each begins with a move of its own."""
    shape, (low, high) = (_DRAWN, STEPS), bounds.outputs
    valves = fit.valves.subset(draw.integers(len(fit.gains), size=_DRAWN))
    backlash, stiction = valves.backlash[:, np.newaxis], valves.stiction[:, np.newaxis]
    turns = draw.random(shape) < draw.uniform(0.1, 0.7, (_DRAWN, 1))
    turns[:, 0] = True
    flight = np.cumsum(turns, axis=1) - 1

    def for_each_flight(values: Array) -> Array:
        return np.take_along_axis(values, flight, axis=1)

    def log_uniform(highest: Array | float) -> Array:
        return np.asarray(_MIN_STEP * (highest / _MIN_STEP) ** draw.random(shape))

    scale = max(_MIN_STEP, (high - low) / 2) ** draw.random((_DRAWN, 1))
    beyond = log_uniform(np.maximum(scale, _MIN_STEP))
    reversals = backlash * (draw.random(shape) < 0.85) + stiction * draw.uniform(0, 1.3, shape)
    reversals += beyond * (draw.random(shape) < 0.7)
    steps = np.where(draw.random(shape) < 0.5, stiction * draw.uniform(0.1, 1.3, shape), beyond)
    steps = np.maximum(steps, _MIN_STEP) * (draw.random(shape) < 0.85)
    ways = draw.choice((-1.0, 1.0), (_DRAWN, 1)) * (-1.0) ** flight
    outputs = output + np.cumsum(ways * np.where(turns, reversals, for_each_flight(steps)), axis=1)
    if step := bounds.resolution:
        outputs = np.round(outputs / step) * step
    return np.asarray(np.clip(outputs, low, high), dtype=np.float64)


def _pairs_in_doubt(fit: ValveFit, draw: np.random.Generator) -> NDArray[np.intp]:
    """Returns valves, two by two. The more their bands differ, the likelier a pair is drawn."""
    pairs = draw.integers(len(fit.gains), size=(50 * _PAIRS, 2))
    doubt = np.full(len(pairs), 1e-12)
    for bands, estimate in zip((fit.valves.backlash, fit.valves.stiction), fit.bands, strict=False):
        gaps = np.abs(np.diff(bands[pairs])[:, 0]) / tolerance_of(estimate.median)
        doubt += np.minimum(gaps, 2.0) ** 4
    return np.asarray(pairs[draw.choice(len(pairs), _PAIRS, p=doubt / doubt.sum())].ravel())


def _moves(staircase: Staircase, fit: ValveFit, rows: NDArray[np.intp], stairs: Array) -> Array:
    """Returns where each staircase takes each valve from its present position, times its gain."""
    present = np.full((len(stairs), 1), staircase.outputs[-1])
    travel = fit.valves.subset(rows).travel(staircase.outputs, np.hstack([present, stairs]))
    return (travel[..., 1:] - travel[..., :1]) * fit.gains[rows, np.newaxis]


def _responses(fit: ValveFit, moves_s: Array, time_s: Array) -> Array:
    """Returns PV's response to a unit of travel from each move until the next, or for good."""
    since_s = time_s - moves_s[:, np.newaxis]
    steps = np.interp(since_s, *step_response(fit.model, 1.1 * float(since_s.max()), 2048))
    return np.asarray(-np.diff(steps, axis=0, append=0.0), dtype=np.float64)


def _ahead_s(fit: ValveFit, hold_s: float) -> Array:
    """Returns the times at which a staircase that starts now shows, and two holds more."""
    points = np.arange(1, _POINTS_PER_HOLD * (STEPS + 2) + 1, dtype=np.float64)
    return fit.model.delay_s + points * hold_s / _POINTS_PER_HOLD


def _starts_s(hold_s: float) -> Array:
    return np.asarray(hold_s * np.arange(STEPS), dtype=np.float64)


def _forecast(
    staircase: Staircase, fit: ValveFit, rows: NDArray[np.intp], moves: Array, hold_s: float
) -> Array:
    """Returns PV by staircase, valve and time. What the model leaves out goes on as of late."""
    now_s, ahead_s = staircase.time_s[-1], _ahead_s(fit, hold_s)[1::2]
    is_recent = staircase.time_s >= now_s - max(2 * fit.period_s, STEPS * hold_s)
    recent_s = staircase.time_s[is_recent] - now_s
    travel = fit.valves.subset(rows).travel(staircase.outputs) * fit.gains[rows, np.newaxis]
    past = travel @ _responses(fit, staircase.moves_s - now_s, np.append(recent_s, ahead_s))
    slope, level = np.polyfit(recent_s, (staircase.pv[is_recent] - past[:, : len(recent_s)]).T, 1)
    unmoved = past[:, len(recent_s) :] + level[:, np.newaxis] + np.outer(slope, ahead_s)
    return np.asarray(unmoved + moves @ _responses(fit, _starts_s(hold_s), ahead_s))


def _worth(fit: ValveFit, moves: Array, hold_s: float) -> Array:
    """Returns each staircase's worth, from what it does to each valve of the pairs."""
    step_s = hold_s / _POINTS_PER_HOLD
    # The two holds before the staircase give PV's level.
    time_s = _ahead_s(fit, hold_s) - 2 * hold_s
    cosines = scipy.fft.dct(_responses(fit, _starts_s(hold_s), time_s), norm="ortho")[:, 1:]
    omega = np.arange(1, len(time_s)) * math.pi / (len(time_s) * step_s)
    precision = cosines * step_s / np.interp(omega, fit.omega, fit.noise_density) @ cosines.T
    scattered = np.linalg.solve(np.eye(STEPS) + fit.scatter**2 * precision, precision)
    gaps = moves[:, ::2] - moves[:, 1::2]
    overlap = np.exp(-(gaps @ scattered * gaps).sum(axis=-1) / 8).mean(axis=1)
    return np.asarray(-np.log(_MIN_OVERLAP + (1 - _MIN_OVERLAP) * overlap), dtype=np.float64)
