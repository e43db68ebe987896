"""Parses many time stamps at once into dates, times of day and UTC offsets.

A column of a million stamps has only a few shapes, once every digit is written as 0. Each shape is
parsed once into a `Form`, and the digits of all its stamps are then picked out together.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.trends.times.clock import DATE_ORDERS, DAY_S, HOUR_S, MINUTE_S

CharSpan = tuple[int, int]
TO_SHAPE = str.maketrans("123456789", "000000000")

_MAX_STAMP_CHARS = 80
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari января",
    "february februar février fevrier febrero febbraio fevereiro februari февраля",
    "march märz maerz mrz mär mars marzo março maart mrt марта",
    "april avril abril aprile апреля",
    "may mai mayo maggio maio mei maj мая май",
    "june juni juin junio giugno junho июня июнь",
    "july juli juillet julio luglio julho июля июль",
    "august août aout agosto augustus августа",
    "september septembre septiembre settembre setembro сентября",
    "october oktober octobre octubre ottobre outubro октября",
    "november novembre noviembre novembro ноября",
    "december dezember décembre decembre diciembre dicembre dezembro декабря",
)
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch "
_WEEKDAYS += "donnerstag freitag samstag sonntag"
_FILLER = re.compile(r"t|at|of|de|st|nd|rd|th|l?dtl?|tod|uhr|days?|[\u0433年月日时時分秒년월일]")
_MERIDIEM = re.compile(r"(?<![a-z])(?:([ap])\.? ?m\b\.?)|(上午|午前|오전)|(下午|午後|오후)")
_CLOCK = re.compile(r"(?<!0)(0{1,5}):(00?)(?::(00?))?(?:[.,:;](0+))?(?!0)")
_OFFSET = re.compile(r"\s*(?:utc|gmt)?\s*([+-])(00?)(?::?(00))?(?!0)(?:\s*[(\[].*[)\]])?")
_UTC = re.compile(r"(?<![a-z])(z|utc)\b")
_SUMMER = re.compile(r"\b([cew]est|mesz|bst|(ak|a[ec]|nz|[ecmpan])dt)\b")
_WINTER = re.compile(r"\b([cew]et|mez|gmt|msk|(ak|a[ecw]|nz|[ecmpanijk])st)\b")
_PACKED = {17: (4, 2, 2, 2, 2, 2, 3), 14: (4, 2, 2, 2, 2, 2), 8: (4, 2, 2), 6: (2, 2, 2)}


_BLOCK_STAMPS = 50_000
_FIRST_YEAR, _LAST_YEAR = 1899, 2200
_Digits = NDArray[np.uint32]


@dataclass
class Form:
    """Holds the position of each field in the time stamps of one shape."""

    date: list[CharSpan] = field(default_factory=list)
    """Three numbers as they are written, or two beside a month's name."""
    month: int | None = None
    orders: tuple[str, ...] = ()
    """The ways to read the date."""
    days: CharSpan | None = None
    """Of a duration, such as "2 days 03:00:00"."""
    clock: list[CharSpan] = field(default_factory=list)
    fraction: CharSpan | None = None
    is_pm: bool | None = None
    offset_sign: int | None = None
    offset: list[CharSpan] = field(default_factory=list)
    is_summer: bool | None = None


@lru_cache(maxsize=4096)
def form_of(shape: str) -> Form | None:
    if len(shape) > _MAX_STAMP_CHARS or "00" not in shape or len(shape.lower()) != len(shape):
        return None
    form, text = Form(), _Text(shape.lower())
    if meridiem := text.take(_MERIDIEM):
        form.is_pm = meridiem[1] == "p" or bool(meridiem[3])
    if clock := text.take(_CLOCK):
        form.clock = [clock.span(group) for group in (1, 2, 3) if clock[group]]
        form.fraction = clock.span(4) if clock[4] else None
        _take_offset(form, text, clock.end())
    _take_zone_name(form, text)
    return form if _take_words(form, text.left) and _take_numbers(form, text.left) else None


class _Text:
    """Blanks out each part of a stamp that is recognised, so that the rest keeps its position."""

    def __init__(self, text: str) -> None:
        self.left = text

    def take(self, pattern: re.Pattern[str], at: int | None = None) -> re.Match[str] | None:
        found = pattern.search(self.left) if at is None else pattern.match(self.left, at)
        if found:
            self.left = self.left[: found.start()] + " " * len(found[0]) + self.left[found.end() :]
        return found


def _take_offset(form: Form, text: _Text, at: int) -> None:
    if offset := text.take(_OFFSET, at):
        form.offset_sign = -1 if offset[1] == "-" else 1
        form.offset = [offset.span(group) for group in (2, 3) if offset[group]]


def _take_zone_name(form: Form, text: _Text) -> None:
    if text.take(_UTC) and form.offset_sign is None:
        form.offset_sign = 1
    if text.take(_SUMMER):
        form.is_summer = True
    elif text.take(_WINTER):
        form.is_summer = False


def _take_words(form: Form, text: str) -> bool:
    for word in re.findall(r"[^\W\d_]+", text):
        months = [n for n, names in enumerate(_MONTHS, start=1) if _begins_one(word, names, 3)]
        if len(months) == 1:
            form.month = months[0]
        elif not _FILLER.fullmatch(word) and not _begins_one(word, _WEEKDAYS, 2):
            return False
    return not re.search(r"[^\w\s.,/#'-]", text)


def _begins_one(word: str, names: str, min_letters: int) -> bool:
    return len(word) >= min_letters and any(name.startswith(word) for name in names.split())


def _take_numbers(form: Form, text: str) -> bool:
    numbers = _unpacked([found.span() for found in re.finditer("0+", text)], bool(form.clock))
    count = 2 if form.month else 3
    if not form.clock and len(numbers) - count in (2, 3, 4):  # As in 05.03.2024 10.00.05.
        form.clock = numbers[count : count + 3]
        form.fraction = next(iter(numbers[count + 3 :]), None)
        numbers = numbers[:count]
        if any(end - start > 2 for start, end in form.clock):
            return False
    if len(numbers) == count:
        form.date, form.orders = numbers, _orders(numbers, text)
        return bool(form.orders)
    if len(numbers) == 1 and re.match(r"\s*0+(\.\s*$| days?)", text):
        form.days = numbers.pop()
    return bool(form.clock) and not numbers and not form.month and "-" not in text


def _unpacked(numbers: list[CharSpan], has_clock: bool) -> list[CharSpan]:
    """Splits runs of digits, as in 20240305T100005, into their fields."""
    widths = [end - start for start, end in numbers]
    if not (widths[:2] == [8, 6] or widths in ([14], [17]) or (widths == [8] and has_clock)):
        return numbers
    fields = []
    for start, _ in numbers[:2]:
        for width in _PACKED[widths.pop(0)]:
            fields.append((start, start + width))
            start += width
    return fields + numbers[2:]


def _orders(date: list[CharSpan], text: str) -> tuple[str, ...]:
    first, *middle, last = (end - start for start, end in date)
    if max(middle, default=0) > 2 or min(first, last) > 2 or max(first, last) not in (2, 4):
        return ()
    if first == 4:
        return ("ymd",)
    if not middle:
        return ("dmy",)
    # No country that writes points puts the month first.
    orders = ("dmy",) if text[date[0][1]] == "." else ("dmy", "mdy")
    return orders if last == 4 else (*orders, "ymd")


class StampFields:
    """Holds the parsed parts of many stamps, with NaN where a stamp lacks a part."""

    def __init__(self, stamps: Iterator[str], count: int, given_order: str | None) -> None:
        self.days = {order: np.full(count, np.nan, np.float32) for order in DATE_ORDERS}
        self.clock_s = np.full(count, np.nan)
        self.offset_s = np.full(count, np.nan, np.float32)
        self._given_order = given_order
        self._padding_ms = np.zeros(count, np.int16)
        for start in range(0, count, _BLOCK_STAMPS):
            self._read_block(list(islice(stamps, _BLOCK_STAMPS)), start)
        self._pad_milliseconds()

    def _pad_milliseconds(self) -> None:
        """Reads .35 as 35 ms, as some loggers mean it, if time otherwise runs to and fro."""
        if not self._padding_ms.any():
            return
        padded_s = self.clock_s + self._padding_ms / 1e3
        if _count_turns(padded_s) < _count_turns(self.clock_s) / 2:
            self.clock_s = padded_s

    def _read_block(self, stamps: list[str], start: int) -> None:
        places = defaultdict(list)
        for at, shape in enumerate("\n".join(stamps).translate(TO_SHAPE).split("\n")):
            places[shape].append(at)
        for shape, alike in places.items():
            if form := form_of(shape):
                letters = np.array([stamps[at] for at in alike], f"U{len(shape)}")
                digits = letters.view(np.uint32).reshape(len(alike), -1) - np.uint32(ord("0"))
                self._read_form(form, digits, np.array(alike) + start)

    def _read_form(self, form: Form, digits: _Digits, rows: NDArray[np.intp]) -> None:
        self.clock_s[rows] = _clock_s(form, digits)
        if (
            form.fraction
            and len(form.clock) == 3
            and (n := form.fraction[1] - form.fraction[0]) < 3
        ):
            self._padding_ms[rows] = _number(digits, form.fraction) * (1 - 10 ** (3 - n))
        if form.offset_sign:
            self.offset_s[rows] = form.offset_sign * _sexagesimal_s(digits, form.offset)
        elif form.is_summer is not None:
            self.offset_s[rows] = HOUR_S * form.is_summer
        for order in DATE_ORDERS if form.date else ():
            if own := self._own_order(form, order):
                self.days[order][rows] = _days(form, digits, own)

    def _own_order(self, form: Form, order: str) -> str | None:
        """Returns the date order to use: a form's only one, unless the user gives another."""
        first, last = (end - start for start, end in (form.date[0], form.date[-1]))
        fits = first < 4 and not (order == "ymd" and last == 4)
        if order in form.orders or (order == self._given_order and fits):
            return order
        return form.orders[0] if len(form.orders) == 1 else None


def _count_turns(clock_s: Array) -> int:
    steps_s = np.diff(clock_s)
    return int(min(np.count_nonzero(steps_s < 0), np.count_nonzero(steps_s > 0)))


def _number(digits: _Digits, span: CharSpan) -> Array:
    powers = 10.0 ** np.arange(span[1] - span[0])[::-1]
    return np.asarray(digits[:, span[0] : span[1]] @ powers)


def _sexagesimal_s(digits: _Digits, spans: list[CharSpan]) -> Array:
    """Returns the seconds in fields of hours, minutes and seconds."""
    total_s = np.zeros(len(digits))
    for span, size_s in zip(spans, (HOUR_S, MINUTE_S, 1.0), strict=False):
        part = _number(digits, span)
        total_s += np.where((part > 60) & (size_s < HOUR_S), np.nan, part * size_s)
    return total_s


def _clock_s(form: Form, digits: _Digits) -> Array:
    clock_s = _sexagesimal_s(digits, form.clock)
    if form.fraction:
        start, end = form.fraction[0], min(form.fraction[1], form.fraction[0] + 9)
        of_s = 1.0 if len(form.clock) == 3 else MINUTE_S
        clock_s += of_s * _number(digits, (start, end)) / 10 ** (end - start)
    if form.is_pm is not None:
        clock_s = clock_s % (DAY_S / 2) + form.is_pm * DAY_S / 2
    if form.days:
        clock_s += DAY_S * _number(digits, form.days)
    return np.where(clock_s > DAY_S, np.nan, clock_s) if form.date else clock_s


def _days(form: Form, digits: _Digits, order: str) -> Array:
    """Returns the days since 1970, or NaN for an invalid date."""
    letters = order.replace("m", "") if form.month else order
    parts = {letter: _number(digits, span) for letter, span in zip(letters, form.date, strict=True)}
    year, month, day = parts["y"], parts.get("m", form.month or 0), parts["d"]
    year = np.where(year < 70, year + 2000, np.where(year < 100, year + 1900, year))
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    first, following = (m.astype("datetime64[D]").astype(np.int64) for m in (months, months + 1))
    is_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(is_date & (year >= _FIRST_YEAR) & (year <= _LAST_YEAR), first + day - 1, np.nan)
