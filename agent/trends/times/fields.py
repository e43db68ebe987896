"""Picks the digits out of many time stamps at once."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from agent.lti.arrays import Array
from agent.trends.flags import DATE_ORDERS
from agent.trends.times.forms import TO_SHAPE, Form, Span, form_of
from agent.trends.times.units import DAY_S, HOUR_S, MINUTE_S

_BLOCK = 50_000
_FIRST_YEAR, _LAST_YEAR = 1899, 2200
_Digits = NDArray[np.uint32]


class Fields:
    """Each array has a place for every stamp, with NaN where the stamp does not have that part."""

    def __init__(self, stamps: Iterator[str], count: int, given_order: str | None) -> None:
        self.days = {order: np.full(count, np.nan, np.float32) for order in DATE_ORDERS}
        self.clock_s = np.full(count, np.nan)
        self.offset_s = np.full(count, np.nan, np.float32)
        self._given_order = given_order
        self._padding_ms = np.zeros(count, np.int16)
        for start in range(0, count, _BLOCK):
            self._read_block(list(islice(stamps, _BLOCK)), start)
        self._pad_milliseconds()

    def _pad_milliseconds(self) -> None:
        """Some loggers write 35 ms as .35, which shows in that time then runs to and fro."""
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
        """A form that has one reading only keeps it, unless the user insists on another."""
        first, last = (end - start for start, end in (form.date[0], form.date[-1]))
        fits = first < 4 and not (order == "ymd" and last == 4)
        if order in form.orders or (order == self._given_order and fits):
            return order
        return form.orders[0] if len(form.orders) == 1 else None


def _count_turns(clock_s: Array) -> int:
    steps_s = np.diff(clock_s)
    return int(min(np.count_nonzero(steps_s < 0), np.count_nonzero(steps_s > 0)))


def _number(digits: _Digits, span: Span) -> Array:
    powers = 10.0 ** np.arange(span[1] - span[0])[::-1]
    return np.asarray(digits[:, span[0] : span[1]] @ powers)


def _sexagesimal_s(digits: _Digits, spans: list[Span]) -> Array:
    """Hours first."""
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
    """From 1970."""
    letters = order.replace("m", "") if form.month else order
    parts = {letter: _number(digits, span) for letter, span in zip(letters, form.date, strict=True)}
    year, month, day = parts["y"], parts.get("m", form.month or 0), parts["d"]
    year = np.where(year < 70, year + 2000, np.where(year < 100, year + 1900, year))
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    first, following = (m.astype("datetime64[D]").astype(np.int64) for m in (months, months + 1))
    is_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(is_date & (year >= _FIRST_YEAR) & (year <= _LAST_YEAR), first + day - 1, np.nan)
