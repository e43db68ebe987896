"""Finds where the fields of a time stamp stand.

A column of a million stamps has only a few shapes, once every digit is written as 0. Each shape is
parsed once, here, and the digits of all its stamps are then picked out together.
"""

import re
from dataclasses import dataclass, field
from functools import lru_cache

Span = tuple[int, int]
TO_SHAPE = str.maketrans("123456789", "000000000")

_LONGEST = 80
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


@dataclass
class Form:
    date: list[Span] = field(default_factory=list)
    """Three numbers as they are written, or two beside a month's name."""
    month: int | None = None
    orders: tuple[str, ...] = ()
    """The ways to read the date."""
    days: Span | None = None
    """Of a duration, such as "2 days 03:00:00"."""
    clock: list[Span] = field(default_factory=list)
    fraction: Span | None = None
    is_pm: bool | None = None
    offset_sign: int | None = None
    offset: list[Span] = field(default_factory=list)
    is_summer: bool | None = None


@lru_cache(maxsize=4096)
def form_of(shape: str) -> Form | None:
    if len(shape) > _LONGEST or "00" not in shape or len(shape.lower()) != len(shape):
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
    """What has been taken is blanked, so that the rest keeps its place."""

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


def _begins_one(word: str, names: str, fewest_letters: int) -> bool:
    return len(word) >= fewest_letters and any(name.startswith(word) for name in names.split())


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


def _unpacked(numbers: list[Span], has_clock: bool) -> list[Span]:
    """As in 20240305T100005."""
    widths = [end - start for start, end in numbers]
    if not (widths[:2] == [8, 6] or widths in ([14], [17]) or (widths == [8] and has_clock)):
        return numbers
    fields = []
    for start, _ in numbers[:2]:
        for width in _PACKED[widths.pop(0)]:
            fields.append((start, start + width))
            start += width
    return fields + numbers[2:]


def _orders(date: list[Span], text: str) -> tuple[str, ...]:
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
