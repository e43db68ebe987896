"""Formats numbers, times and lists, to no more digits than a reader can use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

NOTHING = "\N{EN DASH}"
_LONG_UNITS = ("h", 3600.0), ("min", 60.0)


def figure(value: float, digits: int = 3) -> str:
    """Returns a number with that many significant digits, but never rounded left of the point."""
    if math.isinf(value):
        return "\N{INFINITY}"
    if value and not 1e-5 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    digits = max(digits, len(f"{abs(value):.0f}"))
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def rounded_up(value: float, digits: int = 2) -> float:
    """Returns the least number of so many significant digits that is not below the value."""
    unit = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
    return float(f"{math.ceil(value / unit) * unit:.{digits + 1}g}")


def percent(share: float, decimals: int = 0) -> str:
    return f"{100 * share:.{decimals}f} %"


def seconds(time_s: float, digits: int = 3) -> str:
    return f"{figure(time_s, digits)} s"


def duration(time_s: float, digits: int = 3) -> str:
    """Returns a time in seconds, or from two minutes or hours on, in those."""
    name, size_s = next((each for each in _LONG_UNITS if time_s >= 2 * each[1]), ("s", 1.0))
    return f"{figure(time_s / size_s, digits)} {name}"


def span(limits: tuple[float, float], units: str = "") -> str:
    return f"{figure(limits[0], 6)} to {figure(limits[1], 6)} {units}".rstrip()


def listed(parts: Sequence[str]) -> str:
    """Returns the parts as in "a, b and c"."""
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def moment(at: str) -> str:
    """Returns an ISO 8601 time in UTC. One without a zone, as a recording may have, stays so."""
    parsed = datetime.fromisoformat(at)
    if parsed.tzinfo is None:
        return f"{parsed:%Y-%m-%d %H:%M:%S}"
    return f"{parsed.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def sentence(words: str) -> str:
    """Returns the words with a capital first letter, and all others as they are."""
    return words[:1].upper() + words[1:]


@dataclass(frozen=True)
class TimeUnit:
    """Holds the unit of a time axis, which all the times along it share."""

    name: str
    size_s: float

    @classmethod
    def suiting(cls, span_s: float) -> "TimeUnit":
        units = (cls("days", 86_400.0), 5), (cls("h", 3600.0), 5), (cls("min", 60.0), 50)
        return next((unit for unit, count in units if span_s > count * unit.size_s), cls("s", 1.0))

    def of(self, time_s: float) -> str:
        return f"{figure(round(time_s / self.size_s, 2), 4)} {self.name}"
