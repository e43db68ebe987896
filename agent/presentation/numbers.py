"""Numbers and times as the report prints them."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

NOTHING = "\N{EN DASH}"


def figure(value: float, digits: int = 3) -> str:
    """With that many significant digits, but never rounded left of the point."""
    if math.isinf(value):
        return "\N{INFINITY}"
    if value and not 1e-5 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    digits = max(digits, len(f"{abs(value):.0f}"))
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def percent(share: float, decimals: int = 0) -> str:
    return f"{100 * share:.{decimals}f}\N{NO-BREAK SPACE}%"


def seconds(time_s: float, digits: int = 3) -> str:
    return f"{figure(time_s, digits)}\N{NO-BREAK SPACE}s"


def moment(at: str) -> str:
    """From ISO 8601. One without a zone, as a recording may have, stays without."""
    parsed = datetime.fromisoformat(at)
    if parsed.tzinfo is None:
        return f"{parsed:%Y-%m-%d %H:%M:%S}"
    return f"{parsed.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def sentence(words: str) -> str:
    return words[:1].upper() + words[1:]


@dataclass(frozen=True)
class TimeUnit:
    name: str
    size_s: float

    @classmethod
    def suiting(cls, span_s: float) -> "TimeUnit":
        units = (cls("days", 86_400.0), 5), (cls("h", 3600.0), 5), (cls("min", 60.0), 50)
        return next((unit for unit, least in units if span_s > least * unit.size_s), cls("s", 1.0))

    def of(self, time_s: float) -> str:
        return f"{figure(round(time_s / self.size_s, 2), 4)}\N{NO-BREAK SPACE}{self.name}"
