"""Rounds to the values that a tag can hold."""

import math
from dataclasses import dataclass
from typing import Self

_COUNT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Grid:
    """Holds the resolution and the range of a tag's type."""

    step: float = 0.0
    """0 for a float."""
    offset: float = 0.0
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of_counts(cls, counts: tuple[int, int], scale: float, offset: float) -> Self:
        low, high = sorted(count * scale + offset for count in counts)
        return cls(abs(scale), offset, low, high)

    def nearest(self, value: float, within: tuple[float, float] = (-math.inf, math.inf)) -> float:
        """Rounds a value, but not out of `within`. One that was outside is never clipped."""
        if not (self.step and math.isfinite(value)):
            return value
        rounded = self._at(round((value - self.offset) / self.step))
        (low, high), tolerance = within, _COUNT_TOLERANCE * self.step
        if low <= value <= high and not low - tolerance <= rounded <= high + tolerance:
            return self.towards(value, math.inf if rounded < low else -math.inf)
        return rounded

    def towards(self, value: float, side: float) -> float:
        if not self.step:
            return value
        counts = (value - self.offset) / self.step
        return self._at(
            math.ceil(counts - _COUNT_TOLERANCE)
            if side > value
            else math.floor(counts + _COUNT_TOLERANCE)
        )

    def _at(self, count: int) -> float:
        return tidy(count * self.step + self.offset)


def tidy(value: float) -> float:
    """Drops floating-point error, so that 476 tenths are 47.6 and not 47.60000000000001."""
    return float(f"{value:.13g}")
