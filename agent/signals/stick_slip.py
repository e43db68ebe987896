"""Finds a valve that sticks and slips, in a loop whose PV follows the valve quickly.

PV then stands on one level while the output creeps, and jumps to the next level the way that the
output has crept. That needs no regular cycle and no model. A linear process cannot do it, since
its PV would creep with the output.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.signals.noise import noise_in_motion
from agent.signals.significance import detection_threshold

_MIN_POINTS_OF_A_LEVEL = 5
# Over the scatter on its two levels. Cut into levels, a ramp or a random walk gives about 3.5.
_MIN_JUMP_OVER_SCATTER = 4.0
# Of a jump: how far PV may creep on a level.
_MAX_CREEP = 0.4
_MIN_SLIPS, _MIN_SHARE_OF_MOVEMENT = 2, 0.5


@dataclass(frozen=True)
class StickSlip:
    """Describes the slips of a valve, by the samples of the first and the last."""

    band: float
    """How far the output travels before the valve slips."""
    first: int
    last: int


def find_stick_slip(op: Array, pv: Array) -> StickSlip | None:
    """Returns the slips, if they are most of PV's movement. `op` has the sign that raises PV."""
    levels = [each for each in _levels(pv) if each.stop - each.start >= _MIN_POINTS_OF_A_LEVEL]
    slips, stuck_at, moved, slipped = {}, 0, 0.0, 0.0
    for before, after in itertools.pairwise(levels):
        moved += (pv[after].mean() - pv[before].mean()) ** 2
        jump = _jump(pv, before, after)
        if jump and _has_crept(np.sign(jump) * op[before.start : after.start], before):
            slipped += jump**2
            slips[before.stop] = float(np.ptp(op[max(stuck_at, before.start - 2) : after.start]))
        stuck_at = before.stop - 1
    if len(slips) < _MIN_SLIPS or slipped < _MIN_SHARE_OF_MOVEMENT * moved:
        return None
    # Slips the same way are closer together than the band, which only a reversal shows whole.
    band = float(np.quantile(list(slips.values()), 0.75, method="higher"))
    return StickSlip(band, min(slips), max(slips))


def _levels(pv: Array) -> list[slice]:
    """Cuts PV into the constant levels that fit it best at a price for each (optimal partition)."""
    price = detection_threshold(noise_in_motion(pv), comparisons=len(pv)) ** 2
    sums = np.append(0.0, np.cumsum(pv - pv.mean()))
    costs, starts = np.zeros(len(sums)), [0]
    for end in range(1, len(sums)):
        options = costs[:end] - (sums[end] - sums[:end]) ** 2 / np.arange(end, 0, -1)
        starts.append(int(options.argmin()))
        costs[end] = options[starts[-1]] + price
    edges = [len(pv)]
    while edges[-1]:
        edges.append(starts[edges[-1]])
    return [slice(*pair) for pair in itertools.pairwise(reversed(edges))]


def _jump(pv: Array, before: slice, after: slice) -> float:
    """Returns PV's change between two levels, or 0 unless it is clear and both are flat."""
    sides = pv[before], pv[after]
    jump = float(sides[1].mean() - sides[0].mean())
    scatter = float(np.concatenate([side - side.mean() for side in sides]).std())
    creep = max(
        np.sign(jump) * np.polyfit(np.linspace(0, 1, len(side)), side, 1)[0] for side in sides
    )
    # An analyser, or a coarse sensor, holds PV with no scatter at all.
    is_measured = all(np.count_nonzero(np.diff(side)) > len(side) / 2 for side in sides)
    # A few points of a ramp can look flat by chance.
    by_chance = detection_threshold(scatter * math.sqrt(12 / min(map(len, sides))))
    is_flat = creep < min(_MAX_CREEP * abs(jump), abs(jump) - by_chance)
    is_clear = is_flat and abs(jump) > _MIN_JUMP_OVER_SCATTER * scatter
    return jump if is_measured and is_clear else 0.0


def _has_crept(op: Array, level: slice) -> bool:
    """Tells whether the output rose bit by bit on a level, for longer than PV took to jump."""
    on_it = op[: level.stop - level.start]
    risen = on_it - on_it[:2].mean()
    travel = float(risen[-2:].mean())
    by_chance = detection_threshold(float(np.median(np.abs(np.diff(on_it, 2)))) / 1.65)
    creeping = np.count_nonzero((risen > 0.2 * travel) & (risen < 0.9 * travel))
    kick = float((op[2:] - op[:-2]).max())
    return bool(travel > max(by_chance, 2 * kick) and creeping > len(op) - len(on_it) + 1)
