"""Defines the time of each row as a file gives it, and the units of time."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

import numpy as np

from agent.lti.arrays import Array

MINUTE_S, HOUR_S, DAY_S = 60.0, 3600.0, 86_400.0
DATE_ORDERS = ("dmy", "mdy", "ymd")

_SPELLINGS = {
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-6: "us μs usec μsec micros microsecond microseconds мкс",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds millisekunden milisegundos "
    "millitm мс 毫秒",
    1.0: "s sec secs second seconds sek sekunde sekunden seg segundos secondes secondi "
    "\N{CYRILLIC SMALL LETTER ES} сек 秒",
    MINUTE_S: "min mins minute minutes minuten minutos minuti мин 分 分钟",
    HOUR_S: "h hr hrs hour hours std stunden horas heures ore ч 小时",
    DAY_S: "d day days tage dias jours 天",
}
_UNITS_S = {word: size_s for size_s, words in _SPELLINGS.items() for word in words.split()}


EPOCH = datetime(1970, 1, 1)
DATES_S = tuple((datetime(year, 1, 1) - EPOCH).total_seconds() for year in (1899, 2201))
"""What lies outside is no date."""


def unit_s(text: str) -> float | None:
    return _UNITS_S.get(unicodedata.normalize("NFKC", text).lower().strip(" ()[]{}<>./"))


def unit_in_header_s(header: str) -> float | None:
    """Returns the unit in "Time (min)", "t/ms", "time_s", "ElapsedMs" and their like."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?i:(?<=time)(?=ms|sec|min))", " ", header)
    words = re.findall(r"[^\W\d_]+", spaced)
    # A single letter further forward is part of a tag, as in "H-101 Time".
    words = [word for word in words[:-1] if len(word) > 1] + words[-1:]
    units_s = {size_s for word in words if (size_s := unit_s(word))}
    if len(units_s) != 1:
        return None
    multiple = re.search(r"[(\[]\s*[x*]?\s*(\d+(?:\.\d+)?)\s*[^\W\d_]+\s*[)\]]", header)
    return units_s.pop() * ((float(multiple[1]) or 1.0) if multiple else 1.0)


@dataclass(frozen=True)
class Clock:
    """Holds the time of each row, and what is known of the clock that gave it."""

    seconds: Array
    """NaN where a row has no time. With dates, from 1970 on the wall clock of the first row."""
    is_dated: bool = False
    zone: tzinfo | None = None
    is_wall_clock: bool = False
    """Whether daylight saving can make it jump."""
    other_readings_s: tuple[float, ...] = ()
    """If the order of day and month is ambiguous, how much later the other readings are."""
    period_s: float | None = None
    """The time after which it wraps to 0, as a time of day does."""
    assumes_seconds: bool = False
    """True if nothing but custom says that its numbers are seconds."""

    def iso(self, seconds: float) -> str | None:
        if not self.is_dated or self.other_readings_s:
            return None
        return (EPOCH + timedelta(seconds=seconds)).replace(tzinfo=self.zone).isoformat()


def usual_step(time_s: Array) -> float:
    """Returns the median step between distinct times, or 0 if there is none."""
    steps = np.abs(np.diff(time_s))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
