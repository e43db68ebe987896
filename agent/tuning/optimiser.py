"""Finds the PI or PID with the least load IAE that keeps Ms and Mt bounded on a set of plants.

At each frequency, the loop moves along a straight line as the integral gain grows, and the two
bounds are circles. So the highest integral gain for each Kc is a root of a quadratic, and the
search has only to pick Kc, a share of that highest gain, and for a PID the derivative time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agent.core.abilities import Ranges
from agent.lti.arrays import Array
from agent.lti.closed_loop import LoadIae
from agent.lti.margins import peak_sensitivity, response_period_s
from agent.lti.model import Model, Spectrum
from agent.lti.settings import Settings

# Around the frequency at which the plant's phase is -150 degrees.
_FREQUENCIES = np.concatenate(
    [np.geomspace(0.002, 0.1, 40, endpoint=False), np.geomspace(0.1, 30, 260)]
)
_GAINS, _ZOOMS = 7, 3
# Of the highest gain that keeps the bounds, and of 1/|G| at that frequency.
_MIN_GAIN, _MAX_GAIN = 0.01, 6.0
_MAX_INTERVALS = 3
_HORIZON_IN_PERIODS = 14
_TD_IN_PERIODS = np.geomspace(0.015, 0.4, 9)
_MAX_SETPOINT_PEAK = 1.03


@dataclass(frozen=True)
class Bound:
    """Requires that Ms and Mt on this plant are at most `ms`."""

    plant: Model
    ms: float


@dataclass(frozen=True)
class Optimum:
    """Holds the best settings found, and their cost, which for the optimiser is the load IAE."""

    settings: Settings
    cost: float


class Optimiser:
    """Minimises the IAE on `plant` within the bounds. All plants include the delay of the scan."""

    def __init__(self, plant: Model, bounds: Sequence[Bound], ranges: Ranges | None = None) -> None:
        self._plant, self._ranges = plant, ranges or Ranges()
        self._others = [bound.plant for bound in bounds if bound.plant is not plant]
        self._period_s = response_period_s(plant)
        self._s = 2j * math.pi / self._period_s * _FREQUENCIES
        self._typical_kc = 1 / abs(plant.laplace(np.array([2j * math.pi / self._period_s]))[0])
        self._centres, self._radii = _forbidden_circles(bounds, self._s)
        self._load = LoadIae(plant, _HORIZON_IN_PERIODS * self._period_s)

    def best(self, td_s: float = 0.0, n: float = 10.0, max_kc: float = math.inf) -> Optimum | None:
        """Returns the optimum for this Td and N, or None if no settings keep the bounds."""
        unit = Settings(1.0, math.inf, td_s, n)
        found = (self._best_within(unit, span) for span in self.allowed_gains(unit, max_kc))
        return min(filter(None, found), key=lambda each: each.cost, default=None)

    def _best_within(self, unit: Settings, span: tuple[float, float]) -> Optimum | None:
        gains, shares = np.linspace(*span, 2 * _GAINS), np.array([1.0, 0.8, 0.6, 0.4])
        for _ in range(_ZOOMS):
            ki = self.highest_ki(unit, gains)[:, np.newaxis] * shares
            iae = self._iae(unit, gains[:, np.newaxis], ki)
            row, column = np.unravel_index(np.argmin(iae), iae.shape)
            kc, min_iae = float(gains[row]), float(iae[row, column])
            ti_s = max(kc / max(float(ki[row, column]), 1e-300), self._ranges.ti_s[0])
            gains, shares = around(gains, row, _GAINS), around(shares, column, 4)
        return Optimum(replace(unit, kc=kc, ti_s=ti_s), min_iae) if math.isfinite(min_iae) else None

    def derivative_times_s(self) -> Array:
        """Returns a coarse grid of derivative times that the block can hold."""
        return np.unique(np.clip(self._period_s * _TD_IN_PERIODS, *self._ranges.td_s))

    def allowed_gains(
        self, unit: Settings, max_kc: float = math.inf
    ) -> Iterator[tuple[float, float]]:
        """Yields the intervals of gain that keep the bounds with no integral, lowest first."""
        shape = unit.laplace(self._s)
        centres, radii = self._centres / shape, self._radii / np.abs(shape)
        hit = (np.abs(centres.imag) < radii) & (centres.real + radii > 0)
        half = np.sqrt(radii[hit] ** 2 - centres.imag[hit] ** 2)
        order = np.argsort(centres.real[hit] - half)
        enters, leaves = (centres.real[hit] - half)[order], (centres.real[hit] + half)[order]
        lows = np.maximum.accumulate(np.append(0.0, leaves))
        highs = np.append(enters, _MAX_GAIN * self._typical_kc)
        min_kc, max_kc = self._ranges.kc[0], min(self._ranges.kc[1], max_kc)
        intervals = np.stack([lows, highs], axis=1)[lows < highs][:_MAX_INTERVALS]
        for start, end in intervals.tolist():
            high = min(0.9999 * end, max_kc)
            low = max(1.0001 * start, _MIN_GAIN * high, min_kc)
            # An interval that lies beyond a plant's circles may also lie beyond its stability.
            plants = [self._plant, *(self._others if start else ())]
            middle = replace(unit, kc=(start + end) / 2)
            if low <= high and all(peak_sensitivity(each, middle) < math.inf for each in plants):
                yield low, high

    def highest_ki(self, unit: Settings, gains: Array) -> Array:
        """Returns each gain's highest integral gain ki, which moves C(jw) down by ki / w."""
        gaps = gains[:, np.newaxis, np.newaxis] * unit.laplace(self._s) - self._centres
        spare = self._radii**2 - gaps.real**2
        hit = (spare > 0) & (gaps.imag > 0)
        ki = np.where(hit, (gaps.imag - np.sqrt(np.abs(spare))) * self._s.imag, np.inf)
        min_ti_s = max(self._ranges.ti_s[0], 1 / self._s.imag[-1])
        min_ti_s = max(min_ti_s, self._ranges.min_ti_per_td * unit.td_s)
        return np.asarray(np.clip(ki.min(axis=(1, 2)), 0.0, gains / min_ti_s), np.float64)

    def _iae(self, unit: Settings, gains: Array, ki: Array) -> Array:
        s, can_be_held = self._load.s, ki > gains / self._ranges.ti_s[1]
        ki = np.where(can_be_held, ki, 1.0)
        controllers = gains[..., np.newaxis] * unit.laplace(s) + ki[..., np.newaxis] * (1 / s)
        return np.where(can_be_held, self._load.of(controllers, 1 / ki), np.inf)


def setpoint_weight(plant: Model, settings: Settings) -> float:
    """Returns the highest weight, up to 1, at which the setpoint response has no resonance."""
    s = 2j * math.pi / response_period_s(plant) * _FREQUENCIES
    weights = np.linspace(1.0, 0.0, 21)[:, np.newaxis]
    forward = settings.kc * (weights + 1 / (settings.ti_s * s))
    peaks = np.abs(forward / (1 / plant.laplace(s) + settings.laplace(s))).max(axis=1)
    return round(float(weights[np.argmax(peaks <= max(_MAX_SETPOINT_PEAK, peaks[-1])), 0]), 2)


def _forbidden_circles(bounds: Sequence[Bound], s: Spectrum) -> tuple[Spectrum, Array]:
    """Returns the centres and radii that C(jw) must avoid: a row for each plant's Ms and Mt."""
    inverses = np.array([1 / bound.plant.laplace(s) for bound in bounds])
    ms = np.array([[bound.ms] for bound in bounds])
    centres = np.vstack([-inverses, -inverses * ms**2 / (ms**2 - 1)])
    return centres, np.vstack([np.abs(inverses) / ms, np.abs(inverses) * ms / (ms**2 - 1)])


def around(grid: Array, index: int | np.intp, count: int) -> Array:
    """Returns a finer grid between the neighbours of one point."""
    return np.linspace(grid[max(index - 1, 0)], grid[min(index + 1, len(grid) - 1)], count)
